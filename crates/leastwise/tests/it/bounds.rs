use std::os::unix::fs::symlink;

use crate::support::*;

const CONFIG: &str = r#"
servers:
  one:
    url: $RECORDER
    scopes:
      read: { tools: ["*"], read_only: true, resources: ["*"], prompts: ["*"] }
      write: { tools: ["*"], implies: [read], risk: high }
    bounds:
      folder:
        kind: path
        arguments: [path, paths, edits.file, output]
        optional: [output]
        within: [/srv/projects]
        never: ["**/.env", /srv/projects/site/keys]
        recursive: [search]
"#;

fn tool(name: &str, read_only: bool, arguments: &[&str]) -> Value {
    let properties: serde_json::Map<_, _> =
        arguments.iter().map(|name| (name.to_string(), json!({}))).collect();
    json!({ "name": name, "annotations": { "readOnlyHint": read_only }, "inputSchema": { "properties": properties } })
}

async fn start(config: &str) -> TestApp {
    let app = TestApp::configured(config).await;
    app.recorder.set_tools(json!([
        tool("read", true, &["path", "output"]),
        tool("read_many", true, &["paths"]),
        tool("search", true, &["path"]),
        tool("time", true, &[]),
        tool("edit", false, &["edits"]),
        tool("write", false, &["path"]),
    ]));
    app
}

#[tokio::test]
async fn a_grant_for_one_folder_reaches_nothing_else() {
    let app = start(CONFIG).await;
    let agent =
        app.bounded_key("one", &["write"], json!({ "folder": ["/srv/projects/site"] })).await;

    for path in [
        "/srv/projects/site-admin/a",
        "/srv/projects",
        "/etc/passwd",
        "/srv/projects/site/../other",
        "/srv/projects/site/%2e%2E/x",
        "/srv/projects/site/%252e%252e%252fx",
        "/srv/projects/site/．．/x",
        "/srv/projects/site/..\\x",
        "/srv/projects/site/a\0",
        "~/a",
        "a",
        "",
        "/srv/projects/site/.env",
        "/srv/projects/site/a/.ENV",
        "/srv/projects/site/%2eenv",
        "/srv/projects/site/.env/",
        "/srv/projects/site//keys/./a",
    ] {
        agent.call_with("read", json!({ "path": path })).await.assert_denied("out_of_bounds");
    }
    let good = "/srv/projects/site/a";
    for (tool, arguments) in [
        ("read", json!({})),
        ("read", json!({ "output": good })),
        ("read", json!({ "path": null })),
        ("read", json!({ "path": 7 })),
        ("read", json!({ "path": { "to": good } })),
        ("read", json!({ "path": good, "output": "/tmp/x" })),
        ("read_many", json!({ "paths": [] })),
        ("read_many", json!({ "paths": [good, "/etc/passwd"] })),
        ("read_many", json!({ "paths": [good, [null]] })),
        ("edit", json!({ "edits": [{ "file": good }, { "file": "/etc/passwd" }] })),
        ("edit", json!({ "edits": [{ "file": good }, {}] })),
        ("edit", json!({ "edits": json!([{ "file": "/etc/passwd" }]).to_string() })),
        ("search", json!({ "path": "/srv/projects/site" })),
        ("time", json!({ "path": "/etc" })),
        ("unlisted", json!({})),
    ] {
        agent.call_with(tool, arguments).await.assert_denied("out_of_bounds");
    }
    agent
        .call_with("read", json!({ "path": good, "Path": "/etc/passwd" }))
        .await
        .assert_status(400);
    agent.call_with("read", json!([good])).await.assert_status(400);
    assert!(app.recorder.received().is_empty());

    for (tool, arguments) in [
        ("read", json!({ "path": "/srv/projects/site" })),
        ("read", json!({ "path": "/srv/projects/site/./100%/..a/.environment" })),
        ("read_many", json!({ "paths": [good, good] })),
        ("edit", json!({ "edits": [{ "file": good }] })),
        ("search", json!({ "path": good })),
        ("time", json!({})),
    ] {
        agent.call_with(tool, arguments).await.assert_ok();
    }
}

#[tokio::test]
async fn a_refusal_tells_the_agent_what_is_allowed_and_the_log_what_was_tried() {
    let app = start(CONFIG).await;
    let agent = app.bounded_key("one", &["read"], json!({ "folder": ["site"] })).await;

    let reply = agent.call_with("read", json!({ "path": "/etc/passwd", "other": "private" })).await;

    assert_eq!(reply.json()["error"]["data"]["allowed"], json!(["/srv/projects/site"]));
    let fields = json!({ "action": "deny", "bounded": { "path": ["/etc/passwd"] }, "grant_bounds": { "folder": ["/srv/projects/site"] } });
    assert!(!app.logged(fields).await.to_string().contains("private"));
}

#[tokio::test]
async fn bounds_reach_resources_prompts_and_lists() {
    let app = start(CONFIG).await;
    let agent =
        app.bounded_key("one", &["read"], json!({ "folder": ["/srv/projects/site"] })).await;
    for uri in [
        "file:///etc/passwd",
        "FILE:///etc/passwd",
        "file:/etc/passwd",
        "file://host/srv/projects/site/a",
        "/etc/passwd",
        "file:///srv/projects/site/%2e%2e/x",
    ] {
        agent.send("resources/read", json!({ "uri": uri })).await.assert_denied("out_of_bounds");
        let wanted = json!({ "notifications": { "resourceSubscriptions": [uri] } });
        agent.send("subscriptions/listen", wanted).await.assert_denied("out_of_bounds");
    }
    agent
        .send("prompts/get", json!({ "name": "p", "arguments": { "path": "/etc" } }))
        .await
        .assert_denied("out_of_bounds");
    assert!(app.recorder.received().is_empty());

    let inside = "file:///srv/projects/site/a%20b";
    agent.send("resources/read", json!({ "uri": inside })).await.assert_ok();
    app.recorder.answer_result(json!({ "resources": [{ "uri": inside }, { "uri": "file:///srv/projects/other" }, { "uri": "memo://1" }] }));
    assert_eq!(agent.list("resources/list", "resources", "uri").await, [inside, "memo://1"]);
}

#[tokio::test]
async fn a_bound_can_differ_by_scope() {
    let app = start(
        &CONFIG.replace("risk: high", "bounds: { folder: { never: [/srv/projects/site/live] } }"),
    )
    .await;
    let bounds = json!({ "folder": ["site", "docs"], "folder.write": ["site"] });
    let agent = app.bounded_key("one", &["write"], bounds).await;
    let call = async |tool, path| {
        agent.call_with(tool, json!({ "path": format!("/srv/projects/{path}") })).await
    };

    call("write", "docs/a").await.assert_denied("out_of_bounds");
    call("write", "site/live/a").await.assert_denied("out_of_bounds");
    assert!(app.recorder.received().is_empty());
    for (tool, path) in [("read", "docs/a"), ("read", "site/live/a"), ("write", "site/a")] {
        call(tool, path).await.assert_ok();
    }
}

#[tokio::test]
async fn the_user_narrows_a_bound_at_consent_and_never_past_the_ceiling() {
    let app = start(CONFIG).await;
    let (client, owner) = (app.client().await, app.owner().await);
    let page = owner.get(&client.authorize_path("one", &[])).await;
    page.assert_says("Left empty, it is all of <code>/srv/projects</code>")
        .assert_says("Not held by it: <code>time</code>");
    page.assert_says("“never”: <code>search</code>");

    for (typed, why) in [
        ("/srv", "outside what may be chosen"),
        ("site/../..", "holds `..`"),
        ("site/keys", "off limits"),
    ] {
        owner
            .approve(&page, &["read"], &[("bound.folder", typed)])
            .await
            .assert_status(400)
            .assert_says(why);
    }
    owner.approve(&page, &["read"], &[("bound.other", "x")]).await.assert_status(400);
    assert_eq!(app.rows_in("grants").await, 0);

    let code = owner
        .approve(&page, &["read"], &[("bound.folder", "site\r\n /srv/projects/docs/ ")])
        .await
        .redirected("code")
        .unwrap();
    let agent = client.approved_with(code, "one").await;
    agent.call_with("read", json!({ "path": "/srv/projects/docs/a" })).await.assert_ok();
    agent
        .call_with("read", json!({ "path": "/srv/projects/other" }))
        .await
        .assert_denied("out_of_bounds");
    owner.get("/account").await.assert_says("/srv/projects/docs, /srv/projects/site");
    owner
        .get(&client.authorize_path("one", &[("scope", "write")]))
        .await
        .assert_says(">/srv/projects/docs\n/srv/projects/site</textarea>");
}

#[tokio::test]
async fn a_client_may_propose_bounds_which_the_page_shows() {
    let app = start(CONFIG).await;
    let (client, owner) = (app.client().await, app.owner().await);
    let propose = async |details: Value| {
        owner
            .get(&client.authorize_path("one", &[("authorization_details", &details.to_string())]))
            .await
    };
    let details = json!([{ "type": "leastwise_bounds", "actions": ["read"], "bounds": { "folder": ["/srv/projects/<b>"] } }]);

    let page = propose(details.clone()).await;
    page.assert_says("Proposed by the app")
        .assert_says("<details open>")
        .assert_says(">/srv/projects/&#60;b&#62;</textarea>");
    let code = owner
        .approve(&page, &["read"], &[("bound.folder.read", "/srv/projects/<b>")])
        .await
        .redirected("code")
        .unwrap();
    assert_eq!(client.redeem(&code, &[]).await.json()["authorization_details"], details);

    for wrong in [
        json!({}),
        json!([{ "type": "other", "bounds": {} }]),
        json!([{ "type": "leastwise_bounds", "bounds": { "x": ["y"] } }]),
    ] {
        assert_eq!(
            propose(wrong).await.redirected("error").unwrap(),
            "invalid_authorization_details"
        );
    }
}

#[tokio::test]
async fn a_required_bound_must_be_chosen_and_a_renamed_one_widens_nothing() {
    let app = start(CONFIG).await;
    let (whole, narrow) = (
        app.key("one", &["read"]).await,
        app.bounded_key("one", &["read"], json!({ "folder": ["site"] })).await,
    );
    let read = async |agent: &Agent| {
        agent.call_with("read", json!({ "path": "/srv/projects/site/a" })).await
    };

    let app =
        app.restart(&CONFIG.replace("kind: path", "kind: path\n        required: true")).await;
    app.create_key(json!({ "name": "x", "server": "one", "scopes": ["read"] }))
        .await
        .assert_status(400)
        .assert_says("needs at least one value");
    read(&whole).await.assert_denied("out_of_bounds");
    read(&narrow).await.assert_ok();

    let app = app.restart(&CONFIG.replace("folder:", "place:")).await;
    read(&narrow).await.assert_status(403);
    assert_eq!(app.recorder.count("tools/call"), 1);
}

#[tokio::test]
async fn links_are_followed_and_the_gateways_own_files_are_outside_every_bound() {
    let config = "servers:\n  one:\n    command: [python3, $STDIO_SERVER]\n    bounds: { folder: { kind: path, arguments: path, within: [.] } }";
    let app = TestApp::configured(config).await;
    ["site", "other"].iter().for_each(|name| std::fs::create_dir(app.path(name)).unwrap());
    for (link, target) in [
        ("out", "../other"),
        ("dangling", "../other/new"),
        ("loop", "loop"),
        ("in", "a"),
        ("e\u{301}", "../other"),
        ("keys", "../data"),
    ] {
        symlink(target, app.path("site").join(link)).unwrap();
    }
    let (whole, agent) = (
        app.key("one", &["one:write"]).await,
        app.bounded_key("one", &["one:write"], json!({ "folder": ["site"] })).await,
    );
    let call =
        async |agent: &Agent, path| agent.call_with("pid", json!({ "path": app.path(path) })).await;

    for path in ["site/out", "site/out/new/file", "site/dangling", "site/loop", "site/é/x"] {
        call(&agent, path).await.assert_denied("out_of_bounds");
    }
    for path in ["data/master.key", "leastwise.yaml", "site/keys/master.key"] {
        call(&whole, path).await.assert_denied("out_of_bounds");
    }
    call(&agent, "site/in").await.assert_ok();
    call(&whole, "site/out").await.assert_ok();
}

#[tokio::test]
async fn a_clients_roots_are_cut_to_the_grant() {
    let app = start(CONFIG).await;
    let agent = app
        .bounded_key("one", &["read"], json!({ "folder": ["site", "docs"] }))
        .await
        .in_session()
        .await;
    assert!(app.recorder.last().json["params"]["capabilities"].get("roots").is_some());

    for (offered, kept) in [
        (
            "file:///",
            json!([{ "uri": "file:///srv/projects/docs" }, { "uri": "file:///srv/projects/site" }]),
        ),
        ("file:///srv/projects/site/src", json!([{ "uri": "file:///srv/projects/site/src" }])),
        ("file:///srv/projects/site/../../../etc", json!([])),
    ] {
        let answer =
            json!({ "jsonrpc": "2.0", "id": 0, "result": { "roots": [{ "uri": offered }] } });
        Reply::to(agent.post(answer)).await.assert_status(202);
        assert_eq!(app.recorder.last().json["result"]["roots"], kept);
    }
}

#[tokio::test]
async fn the_github_preset_holds_repositories_and_withholds_what_would_get_around_them() {
    let app = TestApp::configured("servers: { gh: { url: $RECORDER, preset: github } }").await;
    app.recorder.set_tools(json!([
        tool("get_file_contents", true, &["owner", "repo", "path"]),
        tool("get_me", true, &[]),
        tool("list_gists", true, &["username"]),
        tool("search_issues", true, &["owner", "repo", "query"]),
    ]));
    let key = app
        .run(&[
            "keys",
            "create",
            "--name",
            "x",
            "--server",
            "gh",
            "--scope",
            "gh:read",
            "--bound",
            "repository=Acme/Site",
        ])
        .await;
    let agent = Agent::new(&app.url(), "gh", key.stdout.trim());

    assert_eq!(agent.tools().await, ["get_file_contents", "get_me"]);
    assert_eq!(app.key("gh", &["gh:read"]).await.tools().await.len(), 4);
    for arguments in [
        json!({ "owner": "acme", "repo": "site-admin" }),
        json!({ "owner": "acme/site" }),
        json!({ "owner": "acme", "repo": "site/../secret" }),
        json!({ "owner": "acme", "repo": "site", "path": "../../secret/contents/x" }),
    ] {
        agent.call_with("get_file_contents", arguments).await.assert_denied("out_of_bounds");
    }
    agent
        .call_with("search_issues", json!({ "owner": "acme", "repo": "site" }))
        .await
        .assert_denied("out_of_bounds");
    agent
        .send("resources/read", json!({ "uri": "repo://acme/secret/contents/x" }))
        .await
        .assert_denied("out_of_bounds");
    assert_eq!(app.recorder.count("tools/call") + app.recorder.count("resources/read"), 0);

    agent
        .call_with("get_file_contents", json!({ "owner": "ACME", "repo": "site", "path": "a" }))
        .await
        .assert_ok();
    agent.send("resources/read", json!({ "uri": "repo://acme/site/contents/x" })).await.assert_ok();
}

#[tokio::test]
async fn the_fetch_preset_holds_the_tool_and_the_prompt_to_hosts_and_logs_no_more_of_a_url() {
    let app = TestApp::configured("servers: { web: { url: $RECORDER, preset: fetch } }").await;
    app.recorder.set_tools(json!([tool("fetch", true, &["url"])]));
    let agent = app.bounded_key("web", &["web:read"], json!({ "host": ["docs.example"] })).await;

    for method in ["tools/call", "prompts/get"] {
        let fetch = async |url| {
            agent.send(method, json!({ "name": "fetch", "arguments": { "url": url } })).await
        };
        fetch("https://evil.example/").await.assert_denied("out_of_bounds");
        fetch("https://docs.example/a?token=secret").await.assert_ok();
        assert_eq!(app.recorder.count(method), 1);
    }
    app.logged(json!({ "bounded": { "url": ["https://docs.example:443"] } })).await;
}

#[tokio::test]
async fn a_pattern_or_argument_that_fits_no_tool_is_a_warning_at_start() {
    let site =
        Site::new(&CONFIG.replace("tools: [\"*\"], implies", "tools: [wirte_*], implies")).await;
    site.recorder.set_tools(json!([tool("search", true, &["path", "paths", "edits"])]));
    let serving = site.serve().await;

    serving.printed("`wirte_*` matches no tool of one").await;
    serving.printed("no tool of one has the argument `output`").await;
    assert_eq!(serving.output().matches("warning: leastwise.yaml:").count(), 2);
}

#[tokio::test]
async fn the_limits_on_a_scope_hold_under_one_that_implies_it() {
    let limits = "read_only: true, max_calls: 1, bounds: { folder: { never: ['*.pem'] } }";
    let app = start(&CONFIG.replace("read_only: true", limits)).await;
    let agent = app.bounded_key("one", &["write"], json!({ "folder.read": ["site"] })).await;
    let read = async |path| {
        agent.call_with("read", json!({ "path": format!("/srv/projects/{path}") })).await
    };

    for path in ["other/a", "site/k.pem", "site/k.pem/"] {
        read(path).await.assert_denied("out_of_bounds");
    }
    agent
        .send("resources/read", json!({ "uri": "file:///srv/projects/other/a" }))
        .await
        .assert_denied("out_of_bounds");
    assert!(app.recorder.received().is_empty());
    read("site/a").await.assert_ok();
    read("site/a").await.assert_denied("max_calls_reached");

    let app = app
        .restart(&CONFIG.replace("read_only: true", "read_only: true, admin_approval: true"))
        .await;
    read("site/a").await.assert_denied("admin_approval_pending");
    assert_eq!(app.recorder.count("tools/call"), 1);
}

#[tokio::test]
async fn a_proposal_neither_blanks_nor_hides_the_bounds_that_a_client_has() {
    let app = start(CONFIG).await;
    let (client, owner) = (app.client().await, app.owner().await);
    let page = owner.get(&client.authorize_path("one", &[])).await;
    let approved = owner.approve(&page, &["read"], &[("bound.folder", "site")]).await;
    client.redeem(&approved.redirected("code").unwrap(), &[]).await.assert_status(200);
    let propose = async |values: Value| {
        let details = json!([{ "type": "leastwise_bounds", "bounds": { "folder": values } }]);
        owner
            .get(&client.authorize_path("one", &[("authorization_details", &details.to_string())]))
            .await
    };

    for blank in [json!([]), json!(["", " \n"])] {
        let page = propose(blank).await;
        page.assert_says(">/srv/projects/site</textarea>");
        assert!(!page.text.contains("Proposed by the app"));
    }
    propose(json!(["/srv/projects"]))
        .await
        .assert_says("The app now has <code>/srv/projects/site</code>");
}

#[tokio::test]
async fn a_repository_that_holds_the_gateways_files_is_a_warning() {
    let site =
        Site::new("servers: { git: { preset: git, command: [mcp-server-git, -r, .] } }").await;
    let checked = site.run(&["check"]).await;
    assert!(checked.stderr.contains("calls on that folder will be refused"), "{checked:?}");
}
