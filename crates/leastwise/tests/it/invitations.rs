//! Invites, vouchers and passwords. Mail is tested in `tests/e2e`, with a real SMTP listener.

use futures_util::future::join_all;
use reqwest::Method;

use crate::support::*;

const VOUCHERS: &str = "sign_in: { require_voucher: true }";

async fn join(app: &Site, code: &str, email: &str, password: &str) -> Reply {
    let code = code.trim_start_matches("/join?code=");
    app.browser().post("/join", &[("code", code), ("email", email), ("password", password)]).await
}

async fn voucher(app: &Site, new: Value) -> (String, String) {
    let made = Reply::to(app.admin(Method::POST, "/orgs/default/vouchers").json(&new)).await;
    ["id", "code"]
        .map(|field| made.assert_status(201).json()[field].as_str().unwrap().to_owned())
        .into()
}

async fn switch(app: &Site, id: &str, enabled: bool) -> Reply {
    Reply::to(
        app.admin(Method::PUT, &format!("/invitations/{id}")).json(&json!({ "enabled": enabled })),
    )
    .await
}

#[tokio::test]
async fn an_invite_works_once_for_a_week_unless_revoked() {
    let app = TestApp::start().await;
    let revoked = app.invite("default", json!({})).await;
    let id = Reply::to(app.admin(Method::GET, "/orgs/default/invitations")).await.json()["items"]
        [0]["id"]
        .take();
    switch(&app, id.as_str().unwrap(), false).await.assert_status(204);
    switch(&app, id.as_str().unwrap(), true).await.assert_status(409);
    join(&app, &revoked, "eve@example.com", PASSWORD).await.assert_status(400);

    let (link, late) = (
        app.invite("default", json!({ "email": "Ada@example.com" })).await,
        app.invite("default", json!({})).await,
    );
    join(&app, &link, "eve@example.com", PASSWORD).await.assert_status(403);
    join(&app, &late, EMAIL, PASSWORD).await.assert_status(409);
    join(&app, &link, "ada@example.com", "1234567")
        .await
        .assert_status(400)
        .assert_says("8 characters");
    join(&app, &link, "ada@example.com", "aaaaaaaa").await.assert_status(303);
    app.get(&link).await.assert_status(400);
    app.clock.advance(7 * DAY);
    join(&app, &late, "eve@example.com", PASSWORD).await.assert_status(400);
    assert_eq!(app.rows_in("users").await, 2);
}

#[tokio::test]
async fn the_last_seat_goes_to_exactly_one_person() {
    let app = TestApp::with(VOUCHERS).await;
    let (_, code) = voucher(&app, json!({ "seats": 2, "label": "Workshop" })).await;
    let typed = format!(" {} ", code.to_lowercase().replace('-', "  "));
    join(&app, &typed, "first@example.com", PASSWORD).await.assert_status(303);
    let emails: Vec<_> = (0..5).map(|n| format!("{n}@example.com")).collect();
    let replies = join_all(emails.iter().map(|email| join(&app, &code, email, PASSWORD))).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 303).count(), 1);
    assert_eq!(app.rows_in("users").await, 3);
    app.owner().await.get("/admin/people").await.assert_says("2 of 2 used");
}

#[tokio::test]
async fn a_voucher_can_be_off_or_expired_and_guesses_are_ten_an_hour() {
    let app = TestApp::with(VOUCHERS).await;
    let (id, code) = voucher(&app, json!({ "expires_in": "1d" })).await;
    let status = async |code: &str| app.browser().post("/sign-up", &[("code", code)]).await.status;
    switch(&app, &id, false).await;
    assert_eq!(status(&code).await, 400);
    switch(&app, &id, true).await;
    assert_eq!(status(&code).await, 200);
    for _ in 0..9 {
        assert_eq!(status("wrong").await, 400);
    }
    assert_eq!(status(&code).await, 429);
    app.clock.advance(DAY);
    assert_eq!(status(&code).await, 400);
}

#[tokio::test]
async fn a_voucher_is_needed_besides_allow_and_not_in_its_place() {
    let github = Github::start().await;
    let app = TestApp::with(&(github.config("org:acme") + "  require_voucher: true")).await;
    let (browser, (_, code)) = (app.browser(), voucher(&app, json!({})).await);
    let with_code = async || {
        browser
            .get(
                &github
                    .way_back(
                        &browser.post("/join", &[("code", &code), ("provider", "github")]).await,
                    )
                    .await,
            )
            .await
    };
    github.user(2, "eve", &[], &[]).await;
    with_code().await.assert_status(403);
    github.user(1, "ada", &[acme()], &[]).await;
    assert_eq!(
        github.try_sign_in(&browser).await.header("location"),
        "/sign-up?return_to=%2Faccount"
    );
    assert_eq!(app.rows_in("users").await, 1);
    with_code().await.assert_status(303);
    let (_, spare) = voucher(&app, json!({ "seats": 3 })).await;
    github.sign_in(&app).await.post("/join", &[("code", &spare)]).await.assert_status(403);
    app.owner().await.get("/admin/people").await.assert_says("0 of 3 used");
}

#[tokio::test]
async fn changing_a_password_needs_the_old_one_and_ends_other_sign_ins() {
    let app = TestApp::start().await;
    let (here, there) = (app.owner().await, app.owner().await);
    let change = async |old| {
        here.post("/account/password", &[("old", old), ("password", "a new password")]).await
    };
    change("not the password").await.assert_status(400).assert_says("current password");
    there.me().await.assert_status(200);
    change(PASSWORD).await.assert_status(303);
    here.me().await.assert_status(200);
    there.me().await.assert_status(401);
    there.sign_in(EMAIL, PASSWORD).await.assert_status(401);
    there.sign_in(EMAIL, "a new password").await.assert_status(303);
}

#[tokio::test]
async fn the_operator_recovers_the_owner_with_a_link_that_works_once_for_an_hour() {
    let app = TestApp::start().await;
    let (old, browser) = (app.owner().await, app.browser());
    let link =
        async || app.run(&["users", "reset-password"]).await.stdout.trim().replace(&app.url(), "");
    let late = link().await;
    app.clock.advance(HOUR);
    browser.get(&late).await.assert_status(400);

    let page = browser.get(&link().await).await;
    let (action, mut form) = form_of(&page, "/reset");
    browser.submit(&page, "/reset", &[("password", "short")]).await.assert_status(400);
    browser.submit(&page, "/reset", &[("password", "a new password")]).await.assert_status(303);
    let token = form.pop().unwrap().1;
    app.browser()
        .post(&action, &[("token", &token), ("password", "a third password")])
        .await
        .assert_status(400);
    old.me().await.assert_status(401);
    old.sign_in(EMAIL, "a new password").await.assert_status(303);
    assert!(app.run(&["users", "list"]).await.stdout.contains("owner of default"));
}

#[tokio::test]
async fn an_address_of_ones_own_choosing_opens_no_scope() {
    let scopes = "{ files:read: { tools: [read_file] }, files:write: { tools: ['*'], who: [user:boss@example.com, domain:example.com] } }";
    let app = TestApp::configured(&format!(
        "servers: {{ files: {{ url: $RECORDER, scopes: {scopes} }} }}"
    ))
    .await;
    join(&app, &app.invite("default", json!({})).await, "Boss@example.com", PASSWORD)
        .await
        .assert_status(403);
    app.add_user("eve@example.com", "member", "default").await;
    let link = app.invite("default", json!({ "email": "boss@example.com" })).await;
    join(&app, &link, "boss@example.com", PASSWORD).await.assert_status(303);
    for (user, status) in [("eve@example.com", 400), ("boss@example.com", 201)] {
        let new =
            json!({ "name": "x", "server": "files", "scopes": ["files:write"], "user": user });
        app.create_key(new).await.assert_status(status);
    }
}
