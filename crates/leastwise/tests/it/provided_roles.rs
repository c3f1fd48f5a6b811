//! Where roles from a provider meet roles that were given here.

use reqwest::Method;

use crate::support::*;

const ORGS: &str = "orgs: { acme: { github: acme }, ops: {} }";

async fn start(more: &str) -> (Github, TestApp) {
    let github = Github::start().await;
    github.user(1, "ada", &[acme()], &[]).await;
    let app = TestApp::with(&format!("{}{more}", github.config("org:acme"))).await;
    (github, app)
}

async fn operator(app: &Site, method: Method, path: &str, body: Value) -> Reply {
    Reply::to(app.admin(method, path).json(&body)).await
}

async fn roles_after(app: &TestApp, github: &Github, orgs: &[Value]) -> Value {
    github.user(1, "ada", orgs, &[]).await;
    app.clock.advance(10 * MINUTE);
    app.app.tidy().await;
    let users = operator(app, Method::GET, "/users", json!({})).await.json();
    users["items"].as_array().unwrap().iter().find(|user| user["name"] == "ada").unwrap()["roles"]
        .clone()
}

fn as_owner() -> Value {
    json!({ "id": 100, "login": "acme", "role": "admin" })
}

#[tokio::test]
async fn a_named_admin_stays_beyond_an_orgs_admin_when_suspended_or_disconnected() {
    let (github, app) = start("admins: [user:ada]").await;
    let (ada, bob) = (
        app.add_user("ada@example.com", "member", "default").await,
        app.add_user("bob@example.com", "admin", "default").await,
    );
    ada.get(&github.way_back(&ada.post("/account/providers/github/link", &[]).await).await).await;
    let assert_beyond = async || {
        bob.api("POST", "/reset-links", json!({ "user": "ada@example.com" }))
            .await
            .assert_status(403);
        bob.api("POST", "/users/ada@example.com/restore", json!({})).await.assert_status(403);
    };
    operator(&app, Method::POST, "/users/ada@example.com/suspend", json!({}))
        .await
        .assert_status(204);
    assert_beyond().await;
    operator(&app, Method::POST, "/users/ada@example.com/restore", json!({})).await;
    github
        .sign_in(&app)
        .await
        .post("/account/providers/github/disconnect", &[])
        .await
        .assert_status(303);
    assert_beyond().await;
    assert_eq!(app.rows_in("password_resets").await, 0);
}

#[tokio::test]
async fn disconnecting_is_no_escape_from_being_suspended() {
    let (github, app) = start("").await;
    github.sign_in(&app).await.post("/account/providers/github/disconnect", &[]).await;
    let bob = app.add_user("bob@example.com", "admin", "default").await;
    bob.api("POST", "/users/ada/suspend", json!({})).await.assert_status(204);
    github.try_sign_in(&app.browser()).await.assert_status(403).assert_says("suspended");
}

#[tokio::test]
async fn a_voucher_through_a_provider_ends_with_the_membership() {
    let (github, app) = start(&format!("  require_voucher: true\n{ORGS}")).await;
    let (voucher, browser) =
        (operator(&app, Method::POST, "/orgs/ops/vouchers", json!({})).await.json(), app.browser());
    let departure = browser
        .post("/join", &[("code", voucher["code"].as_str().unwrap()), ("provider", "github")])
        .await;
    browser.get(&github.way_back(&departure).await).await.assert_status(303);
    assert_eq!(roles_after(&app, &github, &[acme()]).await["ops"], "member");
    assert_eq!(roles_after(&app, &github, &[]).await, json!({}));
    github.try_sign_in(&browser).await.assert_status(403);
}

#[tokio::test]
async fn an_invite_does_not_make_a_mirrored_role_last() {
    let (github, app) = start(ORGS).await;
    github.user(1, "ada", &[as_owner()], &[]).await;
    let ada = github.sign_in(&app).await;
    let accept = async |link: &str| {
        ada.post("/join", &[("code", link.split_once("code=").unwrap().1)]).await
    };
    let own = ada.api("POST", "/orgs/acme/invites", json!({})).await.json();
    accept(own["link"].as_str().unwrap()).await.assert_status(403);
    accept(&app.invite("acme", json!({})).await).await.assert_status(303);
    assert_eq!(roles_after(&app, &github, &[acme()]).await["acme"], "member");

    operator(&app, Method::DELETE, "/orgs/acme/members/ada", json!({}))
        .await
        .assert_status(409)
        .assert_says("taken back");
    assert_eq!(roles_after(&app, &github, &[]).await, json!({}));
}

#[tokio::test]
async fn whoever_leaves_comes_back_as_a_plain_member() {
    let (github, app) = start("").await;
    github.sign_in(&app).await;
    operator(&app, Method::PUT, "/orgs/default/members/ada", json!({ "role": "admin" }))
        .await
        .assert_status(204);
    operator(&app, Method::POST, "/users/ada/promote", json!({})).await.assert_status(204);
    assert_eq!(roles_after(&app, &github, &[acme()]).await["default"], "admin");
    roles_after(&app, &github, &[]).await;
    assert_eq!(roles_after(&app, &github, &[acme()]).await["default"], "member");
    assert_eq!(github.sign_in(&app).await.me().await.json()["user"]["is_instance_admin"], false);
}

#[tokio::test]
async fn an_admin_whom_github_has_not_confirmed_in_time_changes_nothing() {
    let (github, app) = start(&format!("  recheck: 1m\n  hold: 2m\n{ORGS}")).await;
    github.user(1, "ada", &[as_owner()], &[]).await;
    let ada = github.sign_in(&app).await;
    github.set(json!({ "failure": { "status": 503 } })).await;
    app.clock.advance(2 * MINUTE);
    ada.api("POST", "/orgs/acme/invites", json!({ "role": "admin" })).await.assert_status(502);
    assert_eq!(app.rows_in("invitations").await, 0);
}
