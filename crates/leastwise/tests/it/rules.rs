use crate::support::*;

const TOKEN: &str = "ghp_0123456789abcdefghijklmnopqrstuvwxyz";

async fn with_rules(rules: &str) -> (TestApp, Agent) {
    let app = TestApp::with(&format!("rules:\n{rules}")).await;
    let agent = app.key("files", &["files:write"]).await;
    (app, agent)
}

fn event_stream(messages: &[Value]) -> ([(&'static str, &'static str); 1], String) {
    (
        [("content-type", "text/event-stream")],
        messages.iter().map(|message| format!("data: {message}\n\n")).collect(),
    )
}

#[tokio::test]
async fn a_rule_matches_on_server_tool_user_client_and_arguments() {
    let (app, agent) = with_rules(
        "- { id: other-server, action: deny, match: { server: plain } }\n\
         - { id: other-user, action: deny, match: { who: user:ada@example.com } }\n\
         - { id: other-client, action: deny, match: { client: some-id } }\n\
         - id: no-force\n  action: deny\n  match: { server: files, tool: 'write_*', who: domain:example.com }\n  \
           when: has(args.force) && args.force && args.files.exists(f, f.endsWith('.rs')) && user.startsWith('owner')\n  \
           message: Ask a person.\n\
         - { id: later, action: deny, when: 'has(args.force) && size(args.files) + 1 > 2' }",
    )
    .await;

    let forced =
        agent.call_with("write_file", json!({ "force": true, "files": ["a", "b.rs"] })).await;
    forced.assert_denied("denied_by_rule").assert_says("no-force: Ask a person.");
    agent
        .call_with("write_file", json!({ "Force": true, "files": ["b.rs"] }))
        .await
        .assert_status(400);
    app.key("plain", &["plain:write"])
        .await
        .call("read_file")
        .await
        .assert_denied("denied_by_rule");
    assert!(app.recorder.received().is_empty());
    app.logged(json!({ "action": "deny", "rule_id": "no-force" })).await;

    agent.call_with("write_file", json!({ "force": true, "files": ["a"] })).await.assert_ok();
    agent.call_with("read_file", json!({ "force": true, "files": ["b.rs"] })).await.assert_ok();
    agent.tools().await;
}

#[tokio::test]
async fn a_rule_that_fails_to_evaluate_denies() {
    let (app, agent) = with_rules(
        "- { id: big, action: require_approval, when: 'args.sizes.exists(n, n > 100)' }",
    )
    .await;
    for arguments in [json!({}), json!({ "sizes": ["secret"] }), json!({ "sizes": vec![1; 3000] })]
    {
        agent.call_with("read_file", arguments).await.assert_denied("denied_by_rule");
    }
    assert!(!app.logged(json!({ "rule_id": "big" })).await.to_string().contains("secret"));
    agent.call_with("read_file", json!({ "sizes": [100.5] })).await.assert_says("/approvals/");
    assert!(app.recorder.received().is_empty());
    app.logged(json!({ "action": "approval_required", "rule_id": "big" })).await;
    agent.call_with("read_file", json!({ "sizes": [100] })).await.assert_ok();
}

#[tokio::test]
async fn a_rate_limit_rule_counts_each_grants_matching_calls() {
    let (app, agent) = with_rules(
        "- { id: slow, action: rate_limit, calls_per_minute: 1, match: { tool: write_file } }",
    )
    .await;
    agent.call("write_file").await.assert_ok();

    assert_eq!(agent.call("write_file").await.assert_status(429).header("retry-after"), "60");
    assert_eq!(app.recorder.count("tools/call"), 1);
    app.logged(json!({ "action": "rate_limit_blocked", "rule_id": "slow" })).await;
    agent.call("read_file").await.assert_ok();
    app.key("files", &["files:write"]).await.call("write_file").await.assert_ok();
}

#[tokio::test]
async fn redaction_sees_through_escapes_and_leaves_valid_json() {
    let (app, agent) =
        with_rules("- { id: keys, action: redact, credentials: true, patterns: ['pin \"\\d+\"'] }")
            .await;
    let hidden = TOKEN.replace("ghp_0", "\\u0067hp_\\u0030");
    let arguments = format!(r#"{{"a":["x {hidden} y",{{"{TOKEN}":"pin \"123\"\n"}}],"n":1.10}}"#);
    let body = format!(
        r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"read_file","arguments":{arguments}}}}}"#
    );

    Reply::to(agent.post(body).header("mcp-param-a", TOKEN)).await.assert_ok();

    let received = app.recorder.last();
    assert!(
        received
            .text
            .contains(r#"{"a":["x [REDACTED] y",{"[REDACTED]":"[REDACTED]\n"}],"n":1.10}"#),
        "{}",
        received.text
    );
    assert!(!received.headers.contains_key("mcp-param-a"));
    app.logged(json!({ "action": "redact", "rule_id": "keys" })).await;

    let answer = json!({ "jsonrpc": "2.0", "id": 5, "result": { "content": { "key": TOKEN } } });
    Reply::to(agent.post(answer)).await.assert_status(202);
    assert_eq!(app.recorder.last().json["result"]["content"]["key"], "[REDACTED]");
}

#[tokio::test]
async fn replies_are_redacted_as_json_as_events_when_long_and_when_resumed() {
    let (app, agent) = with_rules(
        "- { id: leaks, action: redact, direction: server_to_client, match: { tool: read_file } }",
    )
    .await;
    let agent = agent.in_session().await;
    let leak = |padding: usize| json!({ "jsonrpc": "2.0", "id": 1, "result": { "text": "x ".repeat(padding) + TOKEN } });
    let assert_clean =
        |reply: Reply| assert!(reply.text.contains("[REDACTED]") && !reply.text.contains(TOKEN));

    for padding in [0, 1 << 20] {
        app.recorder.answer(move |_| axum::Json(leak(padding)));
        assert_clean(agent.call("read_file").await);
    }
    agent.call("write_file").await.assert_says(TOKEN);
    app.recorder.answer(move |_| {
        (
            [("content-type", "application/json")],
            leak(0).to_string().replace(TOKEN, &format!("\\ud800{TOKEN}")),
        )
    });
    assert_clean(agent.call("read_file").await);
    app.recorder.answer(|_| (reqwest::StatusCode::BAD_REQUEST, TOKEN));
    assert_clean(agent.call("read_file").await);
    let log =
        json!({ "jsonrpc": "2.0", "method": "notifications/message", "params": { "data": TOKEN } });
    app.recorder.answer(move |_| event_stream(&[log.clone(), leak(0)]));
    assert_clean(agent.call("read_file").await);
    assert_clean(Reply::to(agent.http(reqwest::Method::GET)).await);

    for action in ["redact", "redact_frame"] {
        app.logged(
            json!({ "action": action, "rule_id": "leaks", "direction": "server_to_client" }),
        )
        .await;
    }
}

#[tokio::test]
async fn a_sampling_request_is_dropped_in_either_era_and_the_server_is_told() {
    let (app, modern) = with_rules("- { id: no-sampling, action: deny, direction: server_to_client, match: { method: sampling/* } }").await;
    let legacy = modern.in_session().await;
    let sample = json!({ "jsonrpc": "2.0", "id": "s", "method": "sampling/createMessage" });
    let inside = json!({ "resultType": "input_required", "inputRequests": { "s": sample } });
    app.recorder.answer(move |request| {
        event_stream(&[
            sample.clone(),
            json!({ "jsonrpc": "2.0", "id": request.json["id"], "result": {} }),
        ])
    });

    let reply = legacy.call("read_file").await;

    assert!(reply.assert_ok().is_object() && !reply.text.contains("sampling"));
    let told = eventually("the refusal", || {
        app.recorder.received().into_iter().find(|request| request.json["id"] == "s")
    })
    .await;
    assert_eq!(
        (&told.json["error"]["code"], told.headers["mcp-session-id"].to_str().unwrap()),
        (&json!(-31000), "the-servers-session")
    );
    app.logged(json!({ "action": "deny_frame", "rule_id": "no-sampling" })).await;

    app.recorder.answer_result(inside);
    modern.call("read_file").await.assert_denied("denied_by_rule");
}

#[tokio::test]
async fn strip_app_takes_out_interfaces_and_leaves_the_text() {
    let (app, agent) = with_rules("- { id: no-ui, action: strip_app }").await;
    let (text, meta) = (
        json!({ "type": "text", "text": "Hi" }),
        json!({ "ui": { "resourceUri": "ui://a" }, "other": 1 }),
    );
    app.recorder.set_tools(json!([{ "name": "read_file", "_meta": meta }]));
    assert_eq!(
        agent.send("tools/list", json!({})).await.assert_ok()["tools"][0]["_meta"],
        json!({ "other": 1 })
    );

    let embedded = json!({ "type": "resource", "resource": { "uri": "x://a", "mimeType": "text/html;profile=mcp-app" } });
    app.recorder.answer_result(json!({ "content": [embedded, text, { "type": "resource_link", "uri": "UI://a" }], "_meta": meta }));

    assert_eq!(
        agent.call("read_file").await.assert_ok(),
        json!({ "content": [text], "_meta": { "other": 1 } })
    );
    app.logged(json!({ "action": "strip_app", "rule_id": "no-ui", "stripped": 3 })).await;
}

#[tokio::test]
async fn answers_to_a_task_are_redacted() {
    let (app, agent) = with_rules("- { id: keys, action: redact }").await;
    app.recorder.answer_result(json!({ "resultType": "task", "taskId": "t1" }));
    agent.call("read_file").await.assert_ok();

    let answers = json!({ "taskId": "t1", "inputResponses": { "q": { "key": TOKEN } } });
    agent.send("tasks/update", answers).await.assert_ok();

    assert_eq!(app.recorder.last().json["params"]["inputResponses"]["q"]["key"], "[REDACTED]");
}

#[tokio::test]
async fn a_rule_that_fits_no_tool_of_any_server_or_no_method_is_a_warning_at_start() {
    let site = Site::new(
        "servers: { a: { url: $RECORDER }, b: { command: [python3, $STDIO_SERVER] } }\n\
         rules:\n\
         - { id: tools, action: deny, match: { tool: [ecko, format_disk] } }\n\
         - { id: methods, action: deny, direction: server_to_client, match: { method: [roots/*, sample/*] } }",
    )
    .await;
    let serving = site.serve().await;

    serving.printed("`ecko` matches no tool of a or b").await;
    serving.printed("`sample/*` matches no method").await;
    assert_eq!(serving.output().matches("warning: leastwise.yaml:").count(), 2);
}
