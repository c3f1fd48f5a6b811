use leastwise_base::MacKey;

use crate::support::*;

const WRITE: &[&str] = &["files:write"];

async fn with_approval(kind: &str) -> TestApp {
    TestApp::configured(&SERVERS.replace("risk: high", &format!("approval: {kind}"))).await
}

/// The path of the link in a reply that waits for approval.
#[track_caller]
fn link(reply: &Reply) -> String {
    let start =
        reply.assert_status(200).text.find("/approvals/").unwrap_or_else(|| panic!("{reply:#?}"));
    reply.text[start..start + 35].to_owned()
}

async fn answer(user: &Browser, link: &str, decision: &str) {
    user.submit(&user.get(link).await, "/approvals/", &[("decision", decision)])
        .await
        .assert_status(303);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_approval_covers_those_arguments_and_works_once() {
    let app = with_approval("always").await;
    let (agent, owner) = (app.approved("files", WRITE).await, app.owner().await);
    let arguments = json!({ "path": "a<b>\u{202e}", "size": 1 });
    let waiting = agent.call_with("write_file", arguments.clone()).await;
    assert!(holds(&waiting.assert_ok(), &json!({ "isError": true, "resultType": "complete" })));
    let link = link(&waiting);

    owner.get("/account").await.assert_says(&link);
    owner
        .get(&link)
        .await
        .assert_says("write_file")
        .assert_says("Unnamed client")
        .assert_says("a&#60;b&#62;\\u{202e}");
    assert!(!app.dump().await.contains("a<b>"));
    answer(&owner, &link, "approve").await;
    assert_ne!(
        self::link(&agent.call_with("write_file", json!({ "path": "other", "size": 1 })).await),
        link
    );
    assert_eq!(app.recorder.count("tools/call"), 0);

    let reordered = json!({ "size": 1, "path": arguments["path"] });
    futures_util::future::join_all(
        (0..20).map(|_| agent.call_with("write_file", reordered.clone())),
    )
    .await;

    assert_eq!(app.recorder.count("tools/call"), 1);
    owner.get(&link).await.assert_says("the call has been made");
    let id = link.rsplit('/').next().unwrap();
    app.logged(json!({ "action": "approval_required", "approval_id": id })).await;
    app.logged(json!({ "event": "approval_decided", "approval_id": id, "approved": true })).await;
    app.logged(json!({ "action": "allow", "approval_id": id })).await;
    app.logged(json!({ "event": "request_started", "tool": "write_file" })).await;
    agent.call("read_file").await.assert_ok();
}

#[tokio::test]
async fn a_denied_or_expired_approval_runs_nothing() {
    let app = with_approval("always").await;
    let (agent, owner) = (app.key("files", WRITE).await, app.owner().await);
    let denied = link(&agent.call("write_file").await);
    let page = owner.get(&denied).await;
    answer(&owner, &denied, "deny").await;
    owner.submit(&page, "/approvals/", &[("decision", "approve")]).await;
    agent.call("write_file").await.assert_denied("approval_denied");

    app.clock.advance(10 * MINUTE);
    let lapsed = link(&agent.call("write_file").await);
    answer(&owner, &lapsed, "approve").await;
    app.clock.advance(10 * MINUTE);

    owner.get(&lapsed).await.assert_says("has expired");
    assert_ne!(link(&agent.call("write_file").await), lapsed);
    assert_eq!(app.recorder.count("tools/call"), 0);
}

#[tokio::test]
async fn only_the_grants_own_user_can_approve_and_only_for_that_grant() {
    let app = with_approval("always").await;
    app.add_user("other@example.com", "member", "default").await;
    let (agent, twin, owner, other) = (
        app.approved("files", WRITE).await,
        app.key("files", WRITE).await,
        app.owner().await,
        app.browser(),
    );
    other.sign_in("other@example.com", PASSWORD).await.assert_status(303);
    let link = link(&agent.call("write_file").await);
    let yes = [("decision".to_owned(), "approve".to_owned())];

    Reply::to(http().get(app.url() + &link).bearer_auth(&agent.token)).await.assert_status(303);
    Reply::to(other.prepare(&link, &yes).bearer_auth(&agent.token)).await.assert_status(403);
    other.get(&link).await.assert_status(404);
    let (_, form) = form_of(&other.get("/account").await, "/sign-out");
    other.send(other.prepare(&link, &[form, yes.to_vec()].concat())).await.assert_status(404);
    assert_eq!(self::link(&agent.call("write_file").await), link);

    answer(&owner, &link, "approve").await;
    assert_ne!(self::link(&twin.call("write_file").await), link);
    assert_eq!(app.recorder.count("tools/call"), 0);
}

#[tokio::test]
async fn first_use_asks_once_for_each_tool_and_is_remembered() {
    let config = SERVERS
        .replace("  plain:\n", "  plain:\n    tools: { '*_file': { approval: first_use } }\n");
    let app = TestApp::configured(&config).await;
    let agent = app.key("plain", &["plain:write"]).await;
    answer(&app.owner().await, &link(&agent.call("write_file").await), "approve").await;
    link(&agent.call_with("write_file", json!({ "other": 1 })).await);

    agent.call("write_file").await.assert_ok();
    let app = app.restart(&config).await;
    agent.call_with("write_file", json!({ "other": 1 })).await.assert_ok();

    link(&agent.call("read_file").await);
    assert_eq!(app.recorder.count("tools/call"), 2);
}

#[tokio::test]
async fn destructive_tools_ask_where_the_operator_says_so() {
    let keys = "destructive_approval: always, tools: { trusted: { approval: never } }";
    let app =
        TestApp::configured(&format!("servers: {{ one: {{ url: $RECORDER, {keys} }} }}")).await;
    let hinted = |name, hints| json!({ "name": name, "annotations": hints });
    app.recorder.set_tools(json!([
        hinted("drop", json!({ "destructiveHint": true })),
        hinted("unmarked", json!({})),
        hinted("trusted", json!({ "destructiveHint": true })),
        hinted("append", json!({ "destructiveHint": false })),
        hinted("look", json!({ "readOnlyHint": true })),
    ]));
    let agent = app.key("one", &["one:write"]).await;

    for (tool, asks) in
        [("drop", true), ("unmarked", true), ("trusted", false), ("append", false), ("look", false)]
    {
        assert_eq!(agent.call(tool).await.text.contains("/approvals/"), asks, "{tool}");
    }
    assert_eq!(app.recorder.count("tools/call"), 3);
}

#[tokio::test]
async fn a_client_that_can_open_links_gets_a_url_elicitation_in_its_own_era() {
    let app = with_approval("always").await;
    let (mut agent, owner) = (app.key("files", WRITE).await, app.owner().await);
    let capabilities = json!({ "elicitation": { "url": {} } });
    let mut params = json!({ "name": "write_file", "_meta": { "io.modelcontextprotocol/clientCapabilities": capabilities } });

    let asked = agent.send("tools/call", params.clone()).await;
    assert_eq!(asked.assert_ok()["inputRequests"]["leastwise_approval"]["params"]["mode"], "url");
    params["inputResponses"] = json!({ "leastwise_approval": { "action": "decline" } });
    assert_eq!(agent.send("tools/call", params.clone()).await.assert_ok()["isError"], true);
    params["inputResponses"]["leastwise_approval"]["action"] = "accept".into();
    let link = link(&asked);
    let (held, ()) =
        tokio::join!(agent.send("tools/call", params), answer(&owner, &link, "approve"));
    assert_eq!(held.assert_ok(), json!({ "content": [] }));
    assert!(!app.recorder.last().text.contains("inputResponses"));

    let opened =
        Reply::to(agent.post(rpc("initialize", json!({ "capabilities": capabilities })))).await;
    agent.session = Some(opened.header("mcp-session-id").to_owned());
    let error = agent.call("write_file").await.json()["error"].take();
    assert_eq!(
        (&error["code"], &error["data"]["elicitations"][0]["mode"]),
        (&json!(-32042), &json!("url"))
    );
}

#[tokio::test]
async fn an_approved_call_may_answer_its_servers_question_but_not_run_again() {
    let app = with_approval("always").await;
    let agent = app.key("files", WRITE).await;
    answer(&app.owner().await, &link(&agent.call("write_file").await), "approve").await;
    app.recorder.answer_result(json!({ "resultType": "input_required", "requestState": "sure?" }));
    let state = agent.call("write_file").await.assert_ok()["requestState"].take();
    app.recorder.answer_result(json!({ "content": [] }));
    let retry =
        |arguments| json!({ "name": "write_file", "arguments": arguments, "requestState": state });

    link(&agent.send("tools/call", retry(json!({ "swapped": true }))).await);
    assert_eq!(
        agent.send("tools/call", retry(json!({}))).await.assert_ok(),
        json!({ "content": [] })
    );
    link(&agent.send("tools/call", retry(json!({}))).await);

    assert_eq!(app.recorder.count("tools/call"), 2);
}

#[tokio::test]
async fn waiting_calls_are_capped_and_announced_by_a_signed_webhook_without_arguments() {
    let slack = Recorder::start().await;
    let webhook = format!(
        "approval_webhook: {{ url: '{}', secret: hush }}",
        slack.url.replace("/mcp", "/hook")
    );
    let app =
        TestApp::configured(&(webhook + &SERVERS.replace("risk: high", "approval: always"))).await;
    let new = json!({ "name": "<!channel>", "server": "files", "scopes": WRITE });
    let agent =
        Agent::new(&app.url(), "files", app.create_key(new).await.json()["key"].as_str().unwrap());

    let first = link(&agent.call_with("write_file", json!({ "content": "private" })).await);
    let sent = eventually("the webhook", || slack.received().pop()).await;

    let signature = format!("sha256={}", MacKey::new(b"hush").sign_body(sent.text.as_bytes()));
    assert_eq!(sent.headers["x-leastwise-signature-256"], signature);
    let text = sent.json["text"].as_str().unwrap();
    assert!(
        text.contains(&first)
            && text.contains("&lt;!channel&gt;")
            && !sent.text.contains("private"),
        "{text}"
    );
    for n in 1..20 {
        link(&agent.call_with("write_file", json!({ "n": n })).await);
    }
    agent.call("write_file").await.assert_denied("approval_unavailable");
}

#[tokio::test(flavor = "multi_thread")]
async fn max_calls_holds_under_concurrency_and_across_a_restart() {
    let config = SERVERS.replace("risk: high", "max_calls: 60");
    let app = TestApp::configured(&config).await;
    let agent = app.key("files", WRITE).await;
    agent.call("write_file").await.assert_ok();
    let app = app.restart(&config).await;

    futures_util::future::join_all((0..50).map(|_| agent.call("write_file"))).await;
    for _ in 0..9 {
        agent.call("write_file").await.assert_ok();
    }

    agent.call("write_file").await.assert_denied("max_calls_reached");
    assert_eq!(app.recorder.count("tools/call"), 60);
    agent.call("read_file").await.assert_ok();
    app.key("files", WRITE).await.call("write_file").await.assert_ok();
}
