use leastwise::Bootstrap;
use secrecy::ExposeSecret;

use crate::support::*;

#[tokio::test]
async fn the_setup_link_creates_the_owner_once() {
    let site = Site::new(SERVERS).await;
    let earlier = site.start(Bootstrap::default()).await.unwrap();
    let path = |app: &leastwise::App| {
        app.setup_link.as_ref().unwrap().expose_secret().replace(&site.url(), "")
    };
    let stale = path(&earlier);
    earlier.shut_down().await;
    let app = site.start(Bootstrap::default()).await.unwrap();
    let (link, browser) = (path(&app), site.browser());

    for wrong in ["/setup", "/setup?token=guess", &stale] {
        browser.get(wrong).await.assert_status(404);
    }
    browser.get("/sign-in").await.assert_says("no account yet");
    let page = browser.get(&link).await;
    let submit = async |email, password| {
        browser.submit(&page, "/setup", &[("email", email), ("password", password)]).await
    };
    submit(EMAIL, "short").await.assert_status(400).assert_says("at least 8");
    submit("nonsense", PASSWORD).await.assert_status(400);

    let (first, second) =
        tokio::join!(submit(EMAIL, PASSWORD), submit("rival@example.com", PASSWORD));
    assert_eq!((first.status.min(second.status), first.status.max(second.status)), (303, 404));
    assert_eq!(site.rows_in("users").await, 1);
    browser.get("/account").await.assert_status(200);
    site.get(&link).await.assert_status(404);
}

#[tokio::test]
async fn an_unknown_account_looks_like_a_wrong_password() {
    let app = TestApp::start().await;
    let browser = app.browser();

    let wrong = browser.sign_in(EMAIL, "wrong password").await;
    let unknown = browser.sign_in("nobody@example.com", PASSWORD).await;

    assert_eq!(
        wrong.assert_status(401).text,
        unknown.assert_status(401).text.replace("nobody@example.com", EMAIL)
    );
    browser.get("/account").await.assert_status(303);
    browser.sign_in(" Owner@Example.com ", PASSWORD).await.assert_status(303);
}

#[tokio::test]
async fn guessing_passwords_is_rate_limited_even_all_at_once() {
    let app = TestApp::start().await;
    let guess = async |_| app.browser().sign_in(EMAIL, "a guess").await.status;

    let statuses = futures_util::future::join_all((0..20).map(guess)).await;

    assert_eq!(statuses.iter().filter(|status| **status == 401).count(), 10);
    assert!(
        !app.browser()
            .sign_in(EMAIL, PASSWORD)
            .await
            .assert_status(429)
            .header("retry-after")
            .is_empty()
    );
    app.clock.advance(2 * MINUTE);
    app.owner().await;
}

#[tokio::test]
async fn the_cookie_is_locked_down_and_changes_at_sign_in() {
    for (yaml, name, secure) in [
        ("", "leastwise=", false),
        ("public_url: https://mcp.example.com", "__Host-leastwise=", true),
    ] {
        let app = TestApp::with(yaml).await;
        let (browser, planted) = (app.browser(), app.browser());
        browser.get("/sign-in").await;
        *planted.cookie.lock().unwrap() = browser.cookie.lock().unwrap().clone();

        let signed_in = browser.sign_in(EMAIL, PASSWORD).await;

        let cookie = signed_in.header("set-cookie");
        assert!(cookie.starts_with(name) && cookie.contains("HttpOnly; SameSite=Lax"), "{cookie}");
        assert_eq!(cookie.contains("Secure"), secure);
        planted.get("/account").await.assert_status(303);
    }
}

#[tokio::test]
async fn a_session_ends_at_sign_out_and_after_a_day() {
    let app = TestApp::start().await;
    let (leaving, staying, copy) = (app.owner().await, app.owner().await, app.browser());
    *copy.cookie.lock().unwrap() = leaving.cookie.lock().unwrap().clone();

    leaving.press("/sign-out").await.assert_status(303);
    copy.get("/account").await.assert_status(303);

    staying.get("/account").await.assert_status(200);
    app.clock.advance(DAY);
    staying.get("/account").await.assert_status(303);
}

#[tokio::test]
async fn a_form_needs_its_token_and_our_origin() {
    let app = TestApp::start().await;
    let (agent, owner) = (app.key("files", &["files:read"]).await, app.owner().await);
    let (action, form) = form_of(&owner.get("/account").await, "/revoke-all");

    owner.send(owner.prepare(&action, &[])).await.assert_status(403);
    for origin in ["https://evil.example", "http://127.0.0.1:1", "null"] {
        owner.send(owner.prepare(&action, &form).header("origin", origin)).await.assert_status(403);
    }
    let credentials = [("email".into(), EMAIL.into()), ("password".into(), PASSWORD.into())];
    Reply::to(owner.prepare("/sign-in", &credentials)).await.assert_status(403);
    agent.call("read_file").await.assert_ok();

    owner.send(owner.prepare(&action, &form).header("origin", app.url())).await.assert_status(303);
}

#[tokio::test]
async fn return_to_stays_on_this_origin() {
    let app = TestApp::start().await;
    let owner = app.owner().await;
    for target in [
        "https://evil.example",
        "//evil.example",
        "/%5Cevil.example",
        "/%09/evil.example",
        "javascript:1",
    ] {
        assert_eq!(
            owner.get(&format!("/sign-in?return_to={target}")).await.header("location"),
            "/account"
        );
    }
    assert_eq!(owner.get("/sign-in?return_to=/healthz").await.header("location"), "/healthz");
}

#[tokio::test]
async fn pages_cannot_be_framed_or_run_scripts_and_a_clients_name_stays_text() {
    let app = TestApp::start().await;
    let metadata = json!({ "client_name": "<script>x</script>\u{202e}\0\"", "token_endpoint_auth_method": "none" });
    let (client, owner) = (Client::register(app.url(), metadata).await, app.owner().await);
    client.approved_by(&owner, "files", &["files:read"]).await;

    for path in
        [client.authorize_path("files", &[]), client.authorize_path("", &[]), "/account".to_owned()]
    {
        let page = owner.get(&path).await;
        page.assert_says("<bdi>&#60;script&#62;x&#60;/script&#62;&#34;</bdi>");
        let policy = page.header("content-security-policy");
        assert!(policy.contains("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
        assert!(!policy.contains("form-action"));
        assert_eq!(
            (page.header("x-frame-options"), page.header("referrer-policy")),
            ("DENY", "same-origin")
        );
        assert_eq!(
            (page.header("cache-control"), page.header("cross-origin-opener-policy")),
            ("no-store", "")
        );
    }
}

#[tokio::test]
async fn the_account_page_shows_when_a_grant_was_last_used() {
    let app = TestApp::start().await;
    let (agent, owner) = (app.approved("files", &["files:read"]).await, app.owner().await);
    owner.get("/account").await.assert_says("Last used</dt><dd>never").assert_says("in 30 days");

    agent.call("read_file").await.assert_ok();
    app.clock.advance(5 * MINUTE);

    owner.get("/account").await.assert_says("Last used</dt><dd>5 minutes ago");
}

#[tokio::test]
async fn another_users_grant_is_neither_shown_nor_revocable() {
    let app = TestApp::start().await;
    app.add_user("other@example.com", "member", "default").await;
    let new = json!({ "name": "theirs", "server": "files", "scopes": ["files:read"], "user": "other@example.com" });
    let key = app.create_key(new).await.json();
    let owner = app.owner().await;
    let page = owner.get("/account").await;

    let (_, form) = form_of(&page, "/sign-out");
    let action = format!("/account/grants/{}/revoke", key["id"].as_str().unwrap());
    owner.send(owner.prepare(&action, &form)).await.assert_status(404);
    owner.send(owner.prepare("/account/revoke-all", &form)).await.assert_status(303);

    assert!(!page.text.contains("theirs"));
    Agent::new(&app.url(), "files", key["key"].as_str().unwrap())
        .call("read_file")
        .await
        .assert_ok();
}
