//! Signing in with GitHub.

use crate::support::*;

async fn start(allow: &str, more: &str) -> (Github, TestApp) {
    let github = Github::start().await;
    github.user(1, "Ada", &[acme()], &[]).await;
    let app = TestApp::with(&(github.config(allow) + more)).await;
    (github, app)
}

#[tokio::test]
async fn a_member_signs_in_and_the_token_stays_sealed() {
    let (github, app) = start("org:ACME", "").await;
    let ada = github.sign_in(&app).await;
    let me = ada.me().await;
    assert!(holds(&me.json()["user"], &json!({ "name": "ada", "is_instance_admin": false })));
    assert_eq!(me.json()["orgs"], json!([{ "id": "default", "role": "member" }]));
    assert!(me.json()["expires_at"].is_string());
    app.logged(json!({ "event": "signed_in", "user": "ada", "via": "github" })).await;

    let pages = me.text
        + &ada.get("/account/security").await.text
        + &json!(app.json_lines("data/audit.jsonl")).to_string();
    let app = app.restart(SERVERS).await;
    assert!(!(pages + &app.dump().await).contains("ghu_"));
}

#[tokio::test]
async fn outsiders_and_pending_members_are_told_why_and_get_no_account() {
    let (github, app) = start("org:acme", "").await;
    let browser = app.browser();
    github.user(2, "bob", &[json!({ "id": 100, "login": "Acme", "state": "pending" })], &[]).await;
    github.try_sign_in(&browser).await.assert_status(403).assert_says("Acme is still pending");
    github.user(3, "eve", &[json!({ "id": 101, "login": "acme-fans" })], &[]).await;
    github.try_sign_in(&browser).await.assert_status(403).assert_says("in an org or team");
    browser.me().await.assert_status(401);
    assert_eq!(app.rows_in("users").await, 1);
}

#[tokio::test]
async fn an_empty_list_lets_no_one_in() {
    let (github, app) = start("", "").await;
    github.try_sign_in(&app.browser()).await.assert_status(403);
    assert_eq!(app.rows_in("identities").await, 0);
}

#[tokio::test]
async fn a_state_works_once_for_ten_minutes_in_its_own_browser() {
    let (github, app) = start("org:acme", "").await;
    let (browser, other) = (app.browser(), app.browser());
    let late = github.way_back(&browser.get("/sign-in/github").await).await;
    app.clock.advance(10 * MINUTE);
    browser.get(&late).await.assert_status(400);

    let back = github.way_back(&browser.get("/sign-in/github?return_to=//example.com").await).await;
    other.get("/sign-in/github").await;
    other.get(&back).await.assert_status(400);
    assert_eq!(app.rows_in("identities").await, 0);
    *other.cookie.lock().unwrap() = browser.cookie.lock().unwrap().clone();
    assert_eq!(browser.get(&back).await.header("location"), "/account");
    other.get(&back).await.assert_status(400);
    other.me().await.assert_status(401);
}

#[tokio::test]
async fn the_last_of_250_teams_counts() {
    let (github, app) = start("team:acme/T249", "").await;
    let teams: Vec<_> = (0..250).map(|n| team(1000 + n, &format!("t{n}"))).collect();
    github.user(1, "ada", &[acme()], &teams[..249]).await;
    github.try_sign_in(&app.browser()).await.assert_status(403);
    github.user(1, "ada", &[acme()], &teams).await;
    let agent = app
        .client()
        .await
        .approved_by(&github.sign_in(&app).await, "files", &["files:read"])
        .await
        .agent;

    // Part of a list would look like having left.
    github.set(json!({ "failure": { "status": 500, "page": 3 } })).await;
    app.clock.advance(10 * MINUTE);
    app.app.tidy().await;
    agent.call("read_file").await.assert_ok();
}

#[tokio::test]
async fn a_renamed_login_keeps_its_account_and_whoever_takes_the_name_gets_nothing() {
    let (github, app) = start("user:ada, user:bob", "admins: [user:ada]").await;
    let before = github.sign_in(&app).await.me().await.json()["user"].take();
    assert_eq!(before["is_instance_admin"], true);

    github.user(1, "lovelace", &[], &[]).await;
    assert_eq!(github.sign_in(&app).await.me().await.json()["user"], before);
    github.user(2, "ada", &[], &[]).await;
    github.try_sign_in(&app.browser()).await.assert_status(403);

    let app =
        app.restart(&format!("{}admins: [user:ada]{SERVERS}", github.config("org:acme"))).await;
    github.user(2, "ada", &[acme()], &[]).await;
    let newcomer = github.sign_in(&app).await.me().await.json()["user"].take();
    assert!(
        newcomer["id"] != before["id"]
            && newcomer["name"] != "ada"
            && newcomer["is_instance_admin"] == false
    );
    github.user(3, "eve", &[json!({ "id": 666, "login": "acme" })], &[]).await;
    github.try_sign_in(&app.browser()).await.assert_status(403);
}

#[tokio::test]
async fn trouble_at_github_is_a_502_that_says_to_retry() {
    let (github, app) = start("org:acme", "").await;
    let limited = json!({ "status": 403, "headers": { "x-ratelimit-remaining": 0 } });
    for trouble in [
        json!({ "failure": { "status": 503 } }),
        json!({ "failure": limited }),
        json!({ "failure": null, "token_error": "incorrect_client_credentials" }),
    ] {
        github.set(trouble).await;
        github.try_sign_in(&app.browser()).await.assert_status(502).assert_says("try again");
    }
    assert_eq!(app.rows_in("identities").await, 0);
}

#[tokio::test]
async fn a_signed_in_user_links_github_and_disconnecting_drops_what_it_gave() {
    let (github, app) = start("org:acme", "orgs: { acme: { github: acme } }").await;
    let (bob, stale) =
        (app.add_user("bob@example.com", "member", "default").await, app.owner().await);
    let link = async |browser: &Browser| {
        github.way_back(&browser.post("/account/providers/github/link", &[]).await).await
    };
    bob.get(&link(&bob).await).await.assert_status(303);
    assert_eq!(
        github.sign_in(&app).await.me().await.json()["user"]["roles"],
        json!({ "acme": "member", "default": "member" })
    );
    stale.get(&link(&stale).await).await.assert_status(409);

    bob.post("/account/providers/github/disconnect", &[]).await.assert_status(303);
    assert_eq!(bob.me().await.json()["user"]["roles"], json!({ "default": "member" }));

    github.user(2, "eve", &[], &[]).await;
    let back = link(&stale).await;
    app.owner().await.post("/account/sign-out-everywhere", &[]).await;
    stale.get(&back).await.assert_status(400);
    app.clock.advance(15 * MINUTE);
    assert_eq!(
        bob.post("/account/providers/github/link", &[]).await.redirected("again").unwrap(),
        "1"
    );
    assert_eq!(app.rows_in("identities").await, 1);
}

#[tokio::test]
async fn an_admin_makes_the_app_from_a_manifest() {
    let github = Github::start().await;
    github.user(1, "ada", &[acme()], &[]).await;
    let yaml =
        format!("sign_in: {{ github: {{ web_url: '{}', allow: org:acme }} }}{SERVERS}", github.url);
    let app = TestApp::configured(&yaml).await;
    app.get("/sign-in/github").await.assert_status(404);
    app.webhook("", "ping", json!({})).await.assert_status(403);

    let owner = app.owner().await;
    let (action, mut form) = form_of(
        &owner.get("/admin/github?org=acme").await,
        "/organizations/acme/settings/apps/new",
    );
    form[0].1 = form[0].1.replace("&#34;", "\"");
    let back =
        Reply::to(http().post(action).form(&form)).await.header("location").replace(&app.url(), "");
    app.owner().await.get(&back).await.assert_status(400);
    assert!(owner.get(&back).await.header("location").ends_with("/leastwise/installations/new"));

    let app = app.restart(&yaml).await;
    github.sign_in(&app).await;
    app.webhook("the-apps-webhook-secret", "ping", json!({})).await.assert_status(200);
    assert!(!app.dump().await.contains("the-client-secret"));
}

#[tokio::test]
async fn the_flags_refuse_a_missing_or_empty_secret_and_a_wrong_list() {
    let site = Site::new("").await;
    let flags = [
        "serve",
        "--data-dir",
        "data",
        "--github-client-id",
        "id",
        "--github-web-url",
        &site.recorder.url,
        "--url",
        &site.recorder.url,
    ];
    for (more, secrets, says) in [
        ("org:acme", ["", "hook"], "LEASTWISE_GITHUB_CLIENT_SECRET"),
        ("org:acme", ["secret", ""], "LEASTWISE_GITHUB_WEBHOOK_SECRET"),
        ("domain:example.com", ["secret", "hook"], "org:NAME"),
    ] {
        let mut command = site.command(&[&flags[..], &["--allow", more]].concat());
        command
            .env("LEASTWISE_GITHUB_CLIENT_SECRET", secrets[0])
            .env("LEASTWISE_GITHUB_WEBHOOK_SECRET", secrets[1]);
        Finished::run(&mut command).await.assert_fails(78, says);
    }
}
