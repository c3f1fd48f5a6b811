//! Orgs, roles, and taking access back.

use futures_util::future::join_all;

use crate::support::*;

const TWO_ORGS: &str =
    "servers: { ours: { url: $RECORDER }, theirs: { url: $RECORDER, org: beta } }";

async fn set_role(by: &Browser, org: &str, user: &str, role: &str) -> Reply {
    by.api("PUT", &format!("/orgs/{org}/members/{user}"), json!({ "role": role })).await
}

#[tokio::test]
async fn another_orgs_servers_and_keys_are_not_there() {
    let app = TestApp::configured(TWO_ORGS).await;
    let (bea, client) =
        (app.add_user("bea@example.com", "admin", "beta").await, app.client().await);
    app.key("ours", &["ours:read"]).await;
    assert!(!bea.get("/account").await.assert_says("/mcp/theirs").text.contains("/mcp/ours"));
    bea.get(&client.authorize_path("ours", &[])).await.assert_status(404);
    assert_eq!(bea.api("GET", "/keys", json!({})).await.json()["items"], json!([]));
    bea.api("POST", "/keys", json!({ "name": "x", "server": "ours", "scopes": ["ours:read"] }))
        .await
        .assert_status(400);
    app.create_key(json!({ "name": "x", "server": "ours", "scopes": ["ours:read"], "user": "bea@example.com" })).await.assert_status(400);

    let agent = client.approved_by(&bea, "theirs", &["theirs:read"]).await.agent;
    agent.call("read_file").await.assert_ok();
    app.logged(json!({ "tool": "read_file", "org": "beta" })).await;
    // A grant doesn't follow its server into another org, even one that its user is in.
    bea.submit(&bea.get(&app.invite("default", json!({})).await).await, "/join", &[])
        .await
        .assert_status(303);
    let _app = app.restart(&TWO_ORGS.replace(", org: beta", "")).await;
    agent.call("read_file").await.assert_status(401);
}

#[tokio::test]
async fn no_one_gives_or_takes_a_role_above_their_own() {
    let app = TestApp::start().await;
    let ada = app.add_user("ada@example.com", "admin", "default").await;
    let bob = app.add_user("bob@example.com", "member", "default").await;
    set_role(&ada, "default", "ada@example.com", "owner").await.assert_status(403);
    set_role(&ada, "default", EMAIL, "member").await.assert_status(403);
    ada.api("POST", "/orgs/default/invites", json!({ "role": "owner" })).await.assert_status(403);
    ada.api("POST", "/reset-links", json!({ "user": EMAIL })).await.assert_status(403);
    ada.api("POST", &format!("/users/{EMAIL}/suspend"), json!({})).await.assert_status(403);
    ada.api("POST", "/users/bob@example.com/promote", json!({})).await.assert_status(404);
    assert_eq!(ada.me().await.json()["orgs"][0]["role"], "admin");

    set_role(&ada, "default", "bob@example.com", "admin").await.assert_status(204);
    app.logged(
        json!({ "event": "role_set", "user": "bob@example.com", "admin": "ada@example.com" }),
    )
    .await;
    // An invite is worth no more than its maker.
    let link =
        bob.api("POST", "/orgs/default/invites", json!({ "role": "admin" })).await.json()["link"]
            .take();
    set_role(&ada, "default", "bob@example.com", "member").await;
    let code = link.as_str().unwrap().split_once("code=").unwrap().1;
    app.browser()
        .post("/join", &[("code", code), ("email", "eve@example.com"), ("password", PASSWORD)])
        .await
        .assert_status(400);
    assert_eq!(app.rows_in("users").await, 3);
    assert_eq!(bob.me().await.json()["orgs"][0]["role"], "member");
}

#[tokio::test]
async fn the_last_owner_and_the_last_instance_admin_stay_even_in_a_race() {
    let app = TestApp::configured(TWO_ORGS).await;
    let call = async |method: &str, path: String| {
        Reply::to(app.admin(method.parse().unwrap(), &path)).await.status
    };
    let users = ["a@example.com", "b@example.com"];
    for user in users {
        app.add_user(user, "owner", "beta").await;
    }
    let mut statuses =
        join_all(users.map(|user| call("DELETE", format!("/orgs/beta/members/{user}")))).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [204, 409]);

    for action in ["demote", "suspend", "erase"] {
        assert_eq!(call("POST", format!("/users/{EMAIL}/{action}")).await, 409);
    }
    app.add_user("c@example.com", "owner", "default").await;
    assert_eq!(call("POST", "/users/c@example.com/promote".into()).await, 204);
    let mut statuses = join_all(
        [EMAIL, "c@example.com"].map(|user| call("POST", format!("/users/{user}/demote"))),
    )
    .await;
    statuses.sort_unstable();
    assert_eq!(statuses, [204, 409]);
}

#[tokio::test]
async fn an_admins_action_needs_a_recent_sign_in_and_our_own_origin() {
    let app = TestApp::start().await;
    let (bob, owner) =
        (app.add_user("bob@example.com", "member", "default").await, app.owner().await);
    let path = "/users/bob@example.com/suspend";
    owner.send(http().post(format!("{}/api/v1{path}", app.url()))).await.assert_status(403);
    app.clock.advance(15 * MINUTE);
    owner.api("POST", path, json!({})).await.assert_status(403).assert_says("recent");
    let refused = owner.post("/admin/users/bob@example.com", &[("action", "suspend")]).await;
    bob.me().await.assert_status(200);

    let page = owner.get(refused.assert_status(303).header("location")).await;
    owner
        .submit(&page, "/sign-in", &[("email", EMAIL), ("password", PASSWORD)])
        .await
        .assert_status(303);
    owner.api("POST", path, json!({})).await.assert_status(204);
}

#[tokio::test]
async fn removing_suspending_and_erasing_end_everything() {
    let app = TestApp::start().await;
    let owner = app.owner().await;
    for (user, path, field, sign_in) in [
        ("a@example.com", "/admin/orgs/default/members", ("role", "none"), 303),
        ("b@example.com", "/admin/users", ("action", "suspend"), 403),
        ("c@example.com", "/admin/users", ("action", "erase"), 401),
    ] {
        let browser = app.add_user(user, "member", "default").await;
        let agent = app.client().await.approved_by(&browser, "files", &["files:read"]).await.agent;
        agent.call("read_file").await.assert_ok();
        owner.post(&format!("{path}/{user}"), &[field, ("sure", "on")]).await.assert_status(303);
        agent.call("read_file").await.assert_status(401);
        browser.me().await.assert_status(401);
        browser.sign_in(user, PASSWORD).await.assert_status(sign_in);
    }
    assert_eq!(app.recorder.take().len(), 3);
    app.logged(json!({ "event": "user_erased", "user": "c@example.com", "admin": EMAIL })).await;
    owner.post("/admin/users/b@example.com", &[("action", "restore")]).await;
    app.browser().sign_in("b@example.com", PASSWORD).await.assert_status(303);
}

#[tokio::test]
async fn a_user_ends_one_browser_or_everything() {
    let app = TestApp::start().await;
    let (laptop, key) = (app.owner().await, app.key("files", &["files:read"]).await);
    let (end_laptop, _) = form_of(&laptop.get("/account/security").await, "/end");
    let (phone, bob) =
        (app.owner().await, app.add_user("bob@example.com", "member", "default").await);
    bob.post(&end_laptop, &[]).await.assert_status(404);
    phone.post(&end_laptop, &[]).await.assert_status(303);
    laptop.me().await.assert_status(401);
    key.call("read_file").await.assert_ok();

    app.owner().await.post("/account/sign-out-everywhere", &[]).await.assert_status(303);
    phone.me().await.assert_status(401);
    key.call("read_file").await.assert_status(401);
    bob.me().await.assert_status(200);
}

#[tokio::test]
async fn a_forwarded_address_counts_only_behind_a_trusted_proxy() {
    for (yaml, forwarded, client) in [
        ("", "192.0.2.1", "127.0.0.1"),
        ("trusted_proxies: 10.0.0.0/8", "192.0.2.1", "127.0.0.1"),
        (
            "trusted_proxies: [127.0.0.1, 10.0.0.0/8]",
            "10.1.1.1, 192.0.2.9, 192.0.2.1:55, 10.0.0.2",
            "192.0.2.1",
        ),
        ("trusted_proxies: 127.0.0.1", "192.0.2.1, unknown", "127.0.0.1"),
    ] {
        let app = TestApp::with(yaml).await;
        let call = app
            .key("files", &["files:read"])
            .await
            .prepare("tools/call", json!({ "name": "read_file" }));
        Reply::to(call.header("x-forwarded-for", forwarded)).await.assert_ok();
        assert_eq!(app.logged(json!({ "tool": "read_file" })).await["client_ip"], client);
    }
}

#[tokio::test]
async fn an_instance_admin_makes_an_org_and_the_commands_manage_its_people() {
    let app = TestApp::start().await;
    let (owner, ada) = (app.owner().await, app.browser());
    for (id, status) in [("beta", 201), ("beta", 409), ("No good", 400)] {
        owner.api("POST", "/orgs", json!({ "id": id })).await.assert_status(status);
    }
    let link = app.run(&["users", "invite", "--org", "beta", "--role", "admin"]).await.stdout;
    let page = ada.get(&link.trim().replace(&app.url(), "")).await;
    ada.submit(&page, "/join", &[("email", "ada@example.com"), ("password", PASSWORD)]).await;
    assert_eq!(ada.me().await.json()["orgs"], json!([{ "id": "beta", "role": "admin" }]));
    for (action, status) in [("suspend", 403), ("restore", 303), ("erase", 401)] {
        assert_eq!(app.run(&["users", action, "ada@example.com"]).await.code, 0);
        app.browser().sign_in("ada@example.com", PASSWORD).await.assert_status(status);
    }
}
