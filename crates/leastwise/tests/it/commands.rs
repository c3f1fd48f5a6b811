use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn serve_protects_a_url_with_no_file_and_keeps_its_data_in_the_users_directory() {
    let site = Site::new("").await;
    std::fs::remove_file(site.path("leastwise.yaml")).unwrap();
    let arguments = [
        "serve",
        "--name",
        "api",
        "--listen",
        "127.0.0.1:0",
        "--url",
        &site.recorder.url,
        "--header",
        "X-Key: k",
    ];
    let serving = Serving::start(&site.path(""), &mut site.command(&arguments)).await;
    let url = serving
        .output()
        .split_whitespace()
        .find(|word| word.ends_with("/mcp/api"))
        .unwrap()
        .to_owned();
    for command in [
        format!("claude mcp add --transport http api {url}"),
        format!("codex mcp add api --url {url}"),
        "code --add-mcp".into(),
    ] {
        assert!(serving.output().contains(&command));
    }

    let key = site
        .run(&["keys", "create", "--name", "x", "--server", "api", "--scope", "api:read"])
        .await;
    Agent::new(&url.replace("/mcp/api", ""), "api", key.stdout.trim())
        .call("read_file")
        .await
        .assert_ok();

    assert_eq!(site.recorder.last().headers["x-key"], "k");
    assert!(!serving.output().contains("/setup"), "the owner came from the environment");
    assert!(site.path("share/leastwise/audit.jsonl").exists());
}

#[tokio::test]
async fn serve_refuses_to_start_on_a_mistake() {
    let site = Site::new(SERVERS).await;
    let with = async |name, value| Finished::run(site.command(&["serve"]).env(name, value)).await;

    with("LEASTWISE_MASTER_KEY", "").await.assert_fails(78, "64 hex digits");
    with("LEASTWISE_OWNER_PASSWORD", "").await.assert_fails(78, "at least 8 characters");
    site.run(&["serve", "--", "no-such-program"])
        .await
        .assert_fails(78, "`no-such-program` was not found");
    site.run(&["serve", "--listen", "0.0.0.0:0", "--", "sh"])
        .await
        .assert_fails(78, "--public-url");
    site.run(&["serve", "--config", "missing.yaml"])
        .await
        .assert_fails(78, "can't read missing.yaml");
    site.run(&["serve", "--url", &site.recorder.url, "--", "sh"])
        .await
        .assert_fails(2, "cannot be used with");
}

#[tokio::test]
async fn sigterm_lets_a_call_finish_and_leaves_nothing_running_or_unlogged() {
    let site = Site::new(SERVERS).await;
    let mut serving = site.serve().await;
    let local = site.key("local", &["local:all"]).await.in_session().await;
    let pid = local.call("pid").await.assert_ok()["pid"].take();
    let mut listening = Stream::to(local.http(reqwest::Method::GET)).await;
    let agent = site.key("files", &["files:read"]).await;
    let server = site.recorder.answer_stream("text/event-stream");
    let mut calling = Stream::to(agent.prepare("tools/call", json!({ "name": "read_file" }))).await;

    let finish = async {
        assert_eq!(listening.next().await, None);
        server.send("data: {\"jsonrpc\":\"2.0\",\"id\":1,\"result\":{}}\n\n".into()).unwrap();
        drop(server);
        assert_eq!(calling.next().await.unwrap()["id"], 1);
    };
    let (status, ()) = tokio::join!(serving.stop(Signal::TERM), finish);

    assert!(status.success() && !is_running(&pid) && !site.path("data/operator.json").exists());
    assert!(site.json_lines("data/audit.jsonl").iter().any(|line| line["tool"] == "read_file"));
}
