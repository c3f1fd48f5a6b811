use reqwest::Method;

use crate::support::*;

#[tokio::test]
async fn the_revoke_button_ends_one_grant_at_once() {
    let app = TestApp::start().await;
    let (older, newer) =
        (app.key("files", &["files:read"]).await, app.approved("files", &["files:read"]).await);
    newer.call("read_file").await.assert_ok();

    app.owner().await.press("/grants/").await.assert_status(303);

    newer.call("read_file").await.assert_status(401);
    newer.client.refresh(&newer.refresh_token, &[]).await.assert_oauth_error("invalid_grant");
    assert_eq!(app.recorder.count("tools/call"), 1);
    older.call("read_file").await.assert_ok();
    app.logged(json!({ "event": "grant_revoked", "reason": "user", "user": EMAIL })).await;
    app.logged(json!({ "auth_result": "revoked", "oauth_client_id": newer.client.id })).await;
}

#[tokio::test]
async fn revoke_all_ends_grants_keys_and_codes_not_yet_redeemed() {
    let app = TestApp::start().await;
    let (key, agent) =
        (app.key("files", &["files:read"]).await, app.approved("files", &["files:read"]).await);
    let owner = app.owner().await;
    let code = agent.client.code_from(&owner, "files", &["files:read"], &[]).await;

    owner.press("/revoke-all").await.assert_status(303);

    key.call("read_file").await.assert_status(401);
    agent.call("read_file").await.assert_status(401);
    agent.client.redeem(&code, &[]).await.assert_oauth_error("invalid_grant");
    owner.get("/account").await.assert_says("Nothing has access");
}

#[tokio::test]
async fn a_client_can_revoke_its_own_grant_with_either_token() {
    let app = TestApp::start().await;
    for use_refresh_token in [true, false] {
        let agent = app.approved("files", &["files:read"]).await;
        let token =
            [("token", if use_refresh_token { &*agent.refresh_token } else { &*agent.token })];

        app.client()
            .await
            .post("/oauth/revoke", &token, &[])
            .await
            .assert_oauth_error("invalid_grant");
        agent.client.post("/oauth/revoke", &[("token", "unknown")], &[]).await.assert_status(200);
        agent.call("read_file").await.assert_ok();

        agent.client.post("/oauth/revoke", &token, &[]).await.assert_status(200);
        agent.call("read_file").await.assert_status(401);
    }
}

#[tokio::test]
async fn revoking_closes_an_open_stream_on_both_sides() {
    let app = TestApp::start().await;
    let agent = app.key("files", &["files:read"]).await.in_session().await;
    let server = app.recorder.answer_stream("text/event-stream");
    let mut stream = Stream::to(agent.http(Method::GET)).await;

    app.owner().await.press("/revoke-all").await;

    assert_eq!(stream.next().await, None);
    server.closed().await;
}

#[tokio::test]
async fn revoking_ends_a_call_in_flight_and_stops_its_process() {
    let app = TestApp::start().await;
    let agent = app.key("local", &["local:all"]).await.in_session().await;
    let pid = agent.call("pid").await.assert_ok()["pid"].take();
    let owner = app.owner().await;

    let revoke = async {
        let reached = || {
            app.json_lines("received.jsonl")
                .into_iter()
                .find(|line| line["params"]["name"] == "hang")
        };
        eventually("the call", reached).await;
        owner.press("/revoke-all").await
    };
    let (call, _) = tokio::join!(agent.call("hang"), revoke);

    call.assert_status(401);
    assert_ends(&pid).await;
}

#[tokio::test]
async fn a_stream_ends_when_its_grant_expires() {
    let app = TestApp::start().await;
    let key =
        json!({ "name": "brief", "server": "files", "scopes": ["files:read"], "expires_in": "1h" });
    let agent =
        Agent::new(&app.url(), "files", app.create_key(key).await.json()["key"].as_str().unwrap());
    let server = app.recorder.answer_stream("text/event-stream");
    let mut stream = Stream::to(agent.prepare("subscriptions/listen", json!({}))).await;

    app.clock.advance(HOUR);
    server
        .send("data: {\"jsonrpc\":\"2.0\",\"method\":\"notifications/message\"}\n\n".into())
        .unwrap();

    assert_eq!(stream.next().await, None);
}

#[tokio::test]
async fn revoking_a_grant_also_revokes_the_one_that_it_stepped_up_from() {
    let app = TestApp::start().await;
    let (reader, owner) = (app.approved("files", &["files:read"]).await, app.owner().await);
    reader.client.approved_by(&owner, "files", &["files:read", "files:write"]).await;

    owner.press("/grants/").await.assert_status(303);

    reader.call("read_file").await.assert_status(401);
}
