use crate::support::*;

#[tokio::test]
async fn a_missing_scope_is_a_403_that_names_the_held_and_the_needed() {
    let app = TestApp::start().await;
    let agent = app.key("files", &["files:read"]).await;

    let reply = agent.call("write_file").await;

    let challenge = reply.assert_status(403).header("www-authenticate");
    assert!(
        challenge.contains(r#"error="insufficient_scope", scope="files:read files:write""#),
        "{challenge}"
    );
    assert_eq!(reply.json()["error"]["data"]["needed_scopes"], json!(["files:write"]));
    assert!(app.recorder.received().is_empty());
}

#[tokio::test]
async fn a_tool_in_no_scope_and_an_unknown_method_are_denied() {
    let app = TestApp::start().await;
    let agent = app.key("files", &["files:write"]).await;

    agent.call("format_disk").await.assert_denied("not_in_scope");
    agent.call("Write_File").await.assert_denied("not_in_scope");
    assert_eq!(
        agent.send("admin/shutdown", json!({})).await.assert_status(404).json()["error"]["code"],
        -32601
    );
    let legacy = Reply::to(agent.post(rpc("admin/shutdown", json!({})))).await;
    assert_eq!(legacy.assert_status(200).json()["error"]["code"], -32601);
    let notification =
        json!({ "jsonrpc": "2.0", "method": "tools/call", "params": { "name": "format_disk" } });
    Reply::to(agent.post(notification)).await.assert_status(400);
    assert!(app.recorder.received().is_empty());

    agent.call("read_file").await.assert_ok();
}

#[tokio::test]
async fn resources_prompts_completions_and_subscriptions_are_checked() {
    let app = TestApp::start().await;
    let modern = app.key("files", &["files:read"]).await;
    let legacy = modern.in_session().await;
    let requests = |uri: &str, prompt: &str| {
        [
            (&modern, "resources/read", json!({ "uri": uri })),
            (&legacy, "resources/subscribe", json!({ "uri": uri })),
            (
                &modern,
                "subscriptions/listen",
                json!({ "notifications": { "resourceSubscriptions": ["file:///public/a", uri] } }),
            ),
            (
                &modern,
                "completion/complete",
                json!({ "ref": { "type": "ref/resource", "uri": uri } }),
            ),
            (
                &modern,
                "completion/complete",
                json!({ "ref": { "type": "ref/prompt", "name": prompt } }),
            ),
            (&modern, "prompts/get", json!({ "name": prompt })),
        ]
    };

    for uri in [
        "file:///etc/passwd",
        "file:///public/../etc",
        "file:///public/%2E%2e%2fetc",
        "file:///public/%252e%252e/x",
    ] {
        for (agent, method, params) in requests(uri, "secret") {
            agent.send(method, params).await.assert_denied("not_in_scope");
        }
    }
    modern.send("resources/read", json!({ "uri": "file:///private/b" })).await.assert_status(403);
    assert_eq!(app.recorder.received().len(), 1, "only initialize got through");

    for (agent, method, params) in requests("file:///public/a%20b", "summarize") {
        agent.send(method, params).await.assert_ok();
    }
}

#[tokio::test]
async fn lists_show_only_what_the_grant_may_use() {
    let app = TestApp::start().await;
    let (reader, writer) =
        (app.key("files", &["files:read"]).await, app.key("files", &["files:write"]).await);

    assert_eq!(reader.tools().await, ["read_file"]);
    assert_eq!(writer.tools().await, ["read_file", "write_file"]);
    assert_eq!(reader.list("prompts/list", "prompts", "name").await, ["summarize"]);
    assert_eq!(reader.list("resources/list", "resources", "uri").await, ["file:///public/a"]);
    let templates =
        reader.list("resources/templates/list", "resourceTemplates", "uriTemplate").await;
    assert_eq!(templates, ["file:///public/{name}"]);
    let list = reader.send("tools/list", json!({})).await.assert_ok();
    assert!(holds(&list, &json!({ "cacheScope": "private", "ttlMs": 5 })));
}

#[tokio::test]
async fn a_replayed_list_and_news_of_other_resources_are_filtered_on_a_stream() {
    let app = TestApp::start().await;
    let agent = app.key("files", &["files:read"]).await.in_session().await;
    let server = app.recorder.answer_stream("text/event-stream");
    let updated = |uri| json!({ "jsonrpc": "2.0", "method": "notifications/resources/updated", "params": { "uri": uri } });
    let list = json!({ "jsonrpc": "2.0", "id": 7, "result": { "tools": usual_tools() } });
    let lines: String = format!("{list:#}").lines().map(|line| format!("data:{line}\r")).collect();
    let text = format!(
        "{lines}\rdata: {{\"result\":{{\"tools\":[\"format_disk\"\n\ndata: {}\r\n\r\ndata: {}\n\n",
        updated("file:///private/b"),
        updated("file:///public/a"),
    );
    text.chars().for_each(|c| server.send(c.into()).unwrap());
    drop(server);

    let mut stream = Stream::to(agent.http(reqwest::Method::GET)).await;

    assert_eq!(stream.next().await.unwrap()["result"]["tools"], json!([usual_tools()[0]]));
    assert_eq!(stream.next().await.unwrap(), updated("file:///public/a"));
    assert_eq!(stream.next().await, None);
}

#[tokio::test]
async fn with_no_scopes_configured_read_is_what_the_server_marks_read_only() {
    let app = TestApp::start().await;
    let (reader, writer) =
        (app.key("plain", &["plain:read"]).await, app.key("plain", &["plain:write"]).await);

    reader.call("read_file").await.assert_ok();
    for tool in ["write_file", "format_disk"] {
        reader.call(tool).await.assert_status(403);
    }
    for _ in 0..3 {
        reader.call("never_listed").await.assert_denied("unknown_tool");
    }
    assert_eq!(app.recorder.count("tools/call"), 1);
    assert_eq!(app.recorder.probes(), 2, "one unknown tool can't make us ask again and again");
    assert_eq!(reader.tools().await, ["read_file"]);
    writer.call("format_disk").await.assert_ok();
}

#[tokio::test]
async fn a_server_that_is_down_is_no_reason_to_ask_for_write() {
    let app = TestApp::start().await;
    app.recorder.answer_probes_too();
    app.recorder.answer(|_| reqwest::StatusCode::SERVICE_UNAVAILABLE);
    app.key("plain", &["plain:read"]).await.call("read_file").await.assert_status(502);
}

#[tokio::test]
async fn the_tools_of_a_modern_only_server_are_learned_page_by_page() {
    let app = TestApp::start().await;
    app.recorder.answer_probes_too();
    app.recorder.answer(|request| {
        let modern = request
            .headers
            .get("mcp-protocol-version")
            .is_some_and(|version| version == "2026-07-28");
        match (modern, request.json["params"]["cursor"].as_str()) {
            (false, _) => Err((reqwest::StatusCode::BAD_REQUEST, "modern only")),
            (true, None) => Ok(respond(request, json!({ "tools": [], "nextCursor": "2" }))),
            (true, Some(_)) => Ok(respond(request, json!({ "tools": usual_tools() }))),
        }
    });
    app.key("plain", &["plain:read"]).await.call("read_file").await.assert_ok();
}

#[tokio::test]
async fn a_clients_roots_never_reach_a_server() {
    let app = TestApp::start().await;
    let modern = app.key("files", &["files:read"]).await;
    let legacy = modern.in_session().await;
    assert_eq!(app.recorder.last().json["params"]["capabilities"], json!({ "sampling": {} }));
    let roots = json!({ "roots": [{ "uri": "file:///" }] });

    let changed = json!({ "jsonrpc": "2.0", "method": "notifications/roots/list_changed" });
    Reply::to(legacy.post(changed)).await.assert_status(202);
    Reply::to(legacy.post(json!({ "jsonrpc": "2.0", "id": 0, "result": roots })))
        .await
        .assert_status(202);
    let meta = json!({ "io.modelcontextprotocol/clientCapabilities": { "roots": { "listChanged": true } } });
    let params = json!({ "name": "read_file", "_meta": meta, "inputResponses": { "a": roots, "b": { "action": "accept" } } });
    modern.send("tools/call", params).await.assert_ok();

    assert_eq!(app.recorder.last().json["params"]["inputResponses"]["b"]["action"], "accept");
    for request in app.recorder.received() {
        assert!(
            !["file:///", "listChanged", "list_changed"]
                .iter()
                .any(|text| request.text.contains(text))
        );
    }
}

#[tokio::test]
async fn a_query_or_fragment_cannot_supply_the_end_of_a_pattern() {
    let app = TestApp::configured(&SERVERS.replace("public/*", "public/*.md")).await;
    let agent = app.key("files", &["files:read"]).await;
    let read = async |name| {
        agent.send("resources/read", json!({ "uri": format!("file:///public/{name}") })).await
    };

    for name in ["key#.md", "key?.md", "key%00.md"] {
        read(name).await.assert_denied("not_in_scope");
    }
    assert!(app.recorder.received().is_empty());
    read("a.md?version=2").await.assert_ok();
}
