use reqwest::Method;

use crate::support::*;

#[tokio::test]
async fn a_bare_get_leads_from_the_challenge_to_the_authorization_server() {
    let app = TestApp::start().await;
    let url = app.url();

    let challenge = app.get("/mcp/plain").await;
    let metadata = format!("{url}/.well-known/oauth-protected-resource/mcp/plain");
    assert_eq!(
        challenge.assert_status(401).header("www-authenticate"),
        format!(r#"Bearer resource_metadata="{metadata}", scope="plain:read""#)
    );

    let resource = Reply::to(http().get(metadata)).await.json();
    assert_eq!(resource["resource"], format!("{url}/mcp/plain"));
    assert_eq!(resource["authorization_servers"], json!([url]));
    assert_eq!(resource["scopes_supported"], json!(["plain:read", "plain:write"]));

    for suffix in ["", "/mcp", "/mcp/plain"] {
        let server =
            app.get(&format!("/.well-known/oauth-authorization-server{suffix}")).await.json();
        assert_eq!(server["issuer"], url);
        assert_eq!(server["code_challenge_methods_supported"], json!(["S256"]));
    }
}

#[tokio::test]
async fn the_bare_resource_metadata_names_the_only_server() {
    let app = TestApp::configured("servers: { one: { url: $RECORDER } }").await;
    let resource = app.get("/.well-known/oauth-protected-resource").await.json();
    assert_eq!(resource["resource"], app.url() + "/mcp/one");
}

#[tokio::test]
async fn the_issuer_is_never_taken_from_a_header() {
    let app = TestApp::with("public_url: https://mcp.example.com/").await;
    let request = http().get(app.url() + "/.well-known/oauth-authorization-server");
    let reply = Reply::to(
        request.header("host", "evil.example").header("x-forwarded-host", "evil.example"),
    )
    .await;
    assert_eq!(reply.json()["issuer"], "https://mcp.example.com");
    assert!(!reply.text.contains("evil"));
}

#[tokio::test]
async fn other_paths_are_a_plain_404_and_every_answer_has_a_request_id() {
    let app = TestApp::start().await;
    for (path, status) in [
        ("/.well-known/oauth-protected-resource/mcp/nope", 404),
        ("/.well-known/openid-configuration", 404),
        ("/mcp/nope", 404),
        ("/mcp/files/more", 404),
        ("/healthz", 200),
        ("/readyz", 200),
    ] {
        assert_eq!(app.get(path).await.assert_status(status).header("x-request-id").len(), 32);
    }
}

#[tokio::test]
async fn any_page_may_call_the_oauth_endpoints_without_cookies() {
    let app = TestApp::start().await;
    for path in [
        "/oauth/token",
        "/oauth/register",
        "/oauth/revoke",
        "/.well-known/oauth-authorization-server",
    ] {
        let request = http()
            .request(Method::OPTIONS, app.url() + path)
            .header("origin", "https://app.example");
        let reply = Reply::to(request).await;
        assert_eq!(reply.assert_status(204).header("access-control-allow-origin"), "*");
        assert_eq!(reply.header("access-control-allow-credentials"), "");
    }
}

#[tokio::test]
async fn only_listed_origins_may_call_a_server() {
    let app = TestApp::with("allowed_origins: [https://app.example]").await;
    let agent = app.key("files", &["files:read"]).await;
    let from = |origin| Reply::to(agent.prepare("tools/list", json!({})).header("origin", origin));

    from("https://evil.example".to_owned()).await.assert_status(403);
    from("null".to_owned()).await.assert_status(403);
    assert!(app.recorder.received().is_empty());
    from(app.url()).await.assert_ok();
    from("https://app.example".to_owned()).await.assert_ok();

    let bare = |method| {
        Reply::to(http().request(method, &agent.url).header("origin", "https://app.example"))
    };
    assert_eq!(
        bare(Method::OPTIONS).await.assert_status(204).header("access-control-allow-origin"),
        "https://app.example"
    );
    assert!(
        bare(Method::GET)
            .await
            .assert_status(401)
            .header("access-control-expose-headers")
            .contains("WWW-Authenticate")
    );
}
