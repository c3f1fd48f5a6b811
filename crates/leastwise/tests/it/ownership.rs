use reqwest::Method;

use crate::support::*;

#[tokio::test]
async fn one_grants_session_is_404_to_another_just_like_a_made_up_one() {
    let app = TestApp::start().await;
    for (server, scope, tool) in
        [("files", "files:read", "read_file"), ("local", "local:all", "pid")]
    {
        let first = app.approved(server, &[scope]).await;
        let second = first.client.approved_by(&app.owner().await, server, &[scope]).await;
        let session = first.in_session().await;
        let reached = || app.recorder.received().len() + app.json_lines("received.jsonl").len();
        let before = reached();

        let (intruder, mut guesser) = (session.with_token(&second.token), session.clone());
        guesser.session = Some("the-servers-session".into());
        assert_eq!(
            intruder.call(tool).await.assert_status(404).text,
            guesser.call(tool).await.text
        );
        Reply::to(intruder.http(Method::GET)).await.assert_status(404);
        Reply::to(intruder.http(Method::DELETE)).await.assert_status(404);

        assert_eq!(reached(), before);
        session.call(tool).await.assert_ok();
    }
}

#[tokio::test]
async fn a_session_survives_a_refresh_a_step_up_and_a_restart() {
    let app = TestApp::start().await;
    let mut reader = app.approved("files", &["files:read"]).await;
    let session = reader.in_session().await;

    reader.refresh().await;
    session.with_token(&reader.token).call("read_file").await.assert_ok();
    let writer = reader
        .client
        .approved_by(&app.owner().await, "files", &["files:read", "files:write"])
        .await;
    let app = app.restart(SERVERS).await;
    session.with_token(&writer.token).call("write_file").await.assert_ok();

    assert_eq!(app.recorder.last().headers["mcp-session-id"], "the-servers-session");
    writer.in_session().await.with_token(&reader.token).call("read_file").await.assert_status(404);
}

#[tokio::test]
async fn a_step_up_takes_the_process_along() {
    let app =
        TestApp::configured("servers: { local: { command: [python3, $STDIO_SERVER] } }").await;
    let reader = app.approved("local", &["local:read"]).await;
    let session = reader.in_session().await;
    let writer = reader
        .client
        .approved_by(&app.owner().await, "local", &["local:read", "local:write"])
        .await;
    let pid = session.with_token(&writer.token).call("pid").await.assert_ok();

    session.send("ping", json!({})).await.assert_status(404);
    reader.client.post("/oauth/revoke", &[("token", &reader.token)], &[]).await.assert_status(200);

    assert_eq!(session.with_token(&writer.token).call("pid").await.assert_ok(), pid);
}

#[tokio::test]
async fn request_state_is_taken_back_only_from_the_grant_that_got_it() {
    let app = TestApp::start().await;
    let (agent, other) =
        (app.key("files", &["files:read"]).await, app.key("files", &["files:read"]).await);
    app.recorder
        .answer_result(json!({ "resultType": "input_required", "requestState": "round \"1\"" }));
    let state = agent.call("read_file").await.assert_ok()["requestState"].take();
    let retry = |state: Value| json!({ "name": "read_file", "requestState": state });

    other.send("tools/call", retry(state.clone())).await.assert_status(404);
    agent.send("tools/call", retry("round \"1\"".into())).await.assert_status(404);
    assert_eq!(app.recorder.count("tools/call"), 1);

    agent.send("tools/call", retry(state)).await.assert_ok();
    assert_eq!(app.recorder.last().json["params"]["requestState"], "round \"1\"");
}

#[tokio::test]
async fn a_task_belongs_to_the_grant_that_started_it() {
    let app = TestApp::start().await;
    let (agent, other) =
        (app.key("files", &["files:read"]).await, app.key("files", &["files:read"]).await);
    let legacy = other.in_session().await;
    app.recorder.answer_result(json!({ "resultType": "task", "taskId": "t1" }));
    agent.call("read_file").await.assert_ok();
    app.recorder.answer_result(json!({ "task": { "taskId": "t2" } }));
    legacy.call("read_file").await.assert_ok();

    other.send("tasks/get", json!({ "taskId": "t1" })).await.assert_status(404);
    agent.send("tasks/cancel", json!({ "taskId": "t2" })).await.assert_status(404);
    other
        .send("subscriptions/listen", json!({ "notifications": { "taskIds": ["t1"] } }))
        .await
        .assert_status(404);
    assert_eq!(app.recorder.received().len(), 3);

    app.recorder.answer_result(json!({ "tasks": [{ "taskId": "t1" }, { "taskId": "t2" }] }));
    agent.send("tasks/get", json!({ "taskId": "t1" })).await.assert_ok();
    assert_eq!(legacy.list("tasks/list", "tasks", "taskId").await, ["t2"]);
}

#[tokio::test]
async fn a_stream_resumes_only_from_the_grants_own_event() {
    let app = TestApp::start().await;
    let agent = app.key("files", &["files:read"]).await.in_session().await;
    let other = app.key("files", &["files:read"]).await.in_session().await;
    app.recorder
        .answer(|_| ([("content-type", "text/event-stream")], "id: 41\nretry: 100\ndata:\n\n"));
    let primed = agent.call("read_file").await;
    primed.assert_says("retry: 100\ndata: \n\n");
    let id = primed.text.lines().find_map(|line| line.strip_prefix("id: ")).unwrap();

    Reply::to(other.http(Method::GET).header("last-event-id", id)).await.assert_status(404);
    Reply::to(agent.http(Method::GET).header("last-event-id", "40")).await.assert_status(404);
    assert_eq!(app.recorder.last().method, Method::POST);

    Reply::to(agent.http(Method::GET).header("last-event-id", id)).await.assert_status(200);
    assert_eq!(app.recorder.last().headers["last-event-id"], "41");
}
