//! Access follows membership.

use crate::support::*;

const BOTH: &[&str] = &["files:read", "files:write"];
const RULES: &str =
    "servers: { files: { url: $RECORDER, scopes: {
  files:read: { tools: [read_file] }, files:write: { tools: [write_file], who: team:acme/writers } } } }";

struct Team {
    github: Github,
    app: TestApp,
    browser: Browser,
    grant: Approved,
    key: Agent,
}

impl Team {
    async fn start(github_state: Value) -> Self {
        let github = Github::start().await;
        github.set(github_state).await;
        github.user(1, "ada", &[acme()], &[team(7, "writers")]).await;
        let app = TestApp::configured(&format!(
            "tokens: {{ access_ttl: 1h }}\n{}{RULES}",
            github.config("org:acme")
        ))
        .await;
        let browser = github.sign_in(&app).await;
        let grant = app.client().await.approved_by(&browser, "files", BOTH).await;
        let key = app
            .create_key(json!({ "name": "job", "server": "files", "scopes": BOTH, "user": "ada" }))
            .await;
        let key = grant.agent.with_token(key.json()["key"].as_str().unwrap());
        for agent in [&grant.agent, &key] {
            agent.call("write_file").await.assert_ok();
        }
        Self { github, app, browser, grant, key }
    }

    async fn after(&self, time: std::time::Duration) {
        self.app.clock.advance(time);
        self.app.app.tidy().await;
    }

    async fn assert_all_ended(&self) {
        self.app.recorder.take();
        for agent in [&self.grant.agent, &self.key] {
            agent.call("read_file").await.assert_status(401);
        }
        self.grant
            .client
            .refresh(&self.grant.refresh_token, &[])
            .await
            .assert_oauth_error("invalid_grant");
        self.browser.me().await.assert_status(401);
        assert!(self.app.recorder.take().is_empty());
    }

    async fn assert_reads_only(&self) {
        self.app.recorder.take();
        for agent in [&self.grant.agent, &self.key] {
            assert!(agent.call("write_file").await.json()["error"].is_object());
            agent.call("read_file").await.assert_ok();
        }
        assert_eq!(self.app.recorder.take().len(), 2);
    }
}

fn removal() -> Value {
    json!({ "action": "member_removed", "membership": { "user": { "id": 1 } }, "organization": acme() })
}

#[tokio::test]
async fn the_timer_narrows_and_then_ends_grants_and_keys() {
    let team = Team::start(json!({})).await;
    team.github.user(1, "ada", &[acme()], &[]).await;
    team.after(10 * MINUTE).await;
    team.assert_reads_only().await;
    team.app.logged(json!({ "event": "memberships_changed", "lost": ["team:acme/writers"] })).await;
    team.github.user(1, "ada", &[], &[]).await;
    team.after(10 * MINUTE).await;
    team.assert_all_ended().await;
}

#[tokio::test]
async fn a_refresh_asks_again() {
    let mut team = Team::start(json!({})).await;
    team.github.user(1, "ada", &[acme()], &[]).await;
    assert_eq!(team.grant.refresh().await["scope"], "files:read");
    team.assert_reads_only().await;
}

#[tokio::test]
async fn a_signed_webhook_acts_at_once_and_a_forged_one_never() {
    let team = Team::start(json!({})).await;
    team.app.webhook("another secret", "organization", removal()).await.assert_status(401);
    team.key.call("write_file").await.assert_ok();

    team.github.set(json!({ "failure": { "status": 503 } })).await;
    let left = json!({ "action": "removed", "member": { "id": 1 }, "team": { "id": 7 }, "organization": acme() });
    team.app.webhook(WEBHOOK_SECRET, "membership", left).await.assert_status(200);
    team.assert_reads_only().await;
    team.app.webhook(WEBHOOK_SECRET, "organization", removal()).await.assert_status(200);
    team.assert_all_ended().await;
    team.app
        .logged(json!({ "event": "grant_revoked", "reason": "membership", "user": "ada" }))
        .await;
}

#[tokio::test]
async fn a_401_or_a_revoked_authorization_ends_everything() {
    let team = Team::start(json!({})).await;
    team.github.set(json!({ "tokens": {} })).await;
    team.after(10 * MINUTE).await;
    team.assert_all_ended().await;

    let team = Team::start(json!({})).await;
    let revoked = json!({ "action": "revoked", "sender": { "id": 1 } });
    team.app.webhook(WEBHOOK_SECRET, "github_app_authorization", revoked).await;
    team.assert_all_ended().await;
}

#[tokio::test]
async fn an_expiring_token_is_refreshed_in_time_and_once() {
    let team = Team::start(json!({ "expires_in": 1200 })).await;
    let tokens = async || team.github.state().await["tokens"].take();
    let first = tokens().await;
    team.app.clock.advance(10 * MINUTE);
    let refresh = || team.grant.client.refresh(&team.grant.refresh_token, &[]);
    tokio::join!(refresh(), refresh(), team.app.app.tidy());
    assert_ne!(tokens().await, first);
    team.after(10 * MINUTE).await;
    team.key.call("write_file").await.assert_ok();
}

#[tokio::test]
async fn in_an_outage_the_last_answer_holds_for_a_day_and_nothing_is_revoked() {
    let team = Team::start(json!({})).await;
    team.github
        .set(json!({ "failure": { "status": 429, "headers": { "retry-after": 1800 } } }))
        .await;
    team.after(10 * MINUTE).await;
    let asked = team.github.state().await["api_calls"].take();
    team.after(10 * MINUTE).await;
    assert_eq!(team.github.state().await["api_calls"], asked);
    team.browser.me().await.assert_status(200);

    team.after(23 * HOUR).await;
    team.key.call("write_file").await.assert_ok();
    team.after(HOUR).await;
    team.app.recorder.take();
    team.key.call("read_file").await.assert_status(503);
    team.grant.client.refresh(&team.grant.refresh_token, &[]).await.assert_status(503);
    assert!(team.app.recorder.take().is_empty());

    team.github.set(json!({ "failure": null })).await;
    team.after(HOUR).await;
    team.key.call("write_file").await.assert_ok();
}

#[tokio::test]
async fn disconnecting_ends_the_grants_and_keeps_the_browser() {
    let team = Team::start(json!({})).await;
    team.browser.post("/account/providers/github/disconnect", &[]).await.assert_status(303);
    team.key.call("read_file").await.assert_status(401);
    assert_eq!(team.browser.me().await.json()["orgs"], json!([]));
    team.browser.get(&team.grant.client.authorize_path("files", &[])).await.assert_status(404);
}

#[tokio::test]
async fn a_repo_bound_keeps_to_the_users_own_namespaces() {
    let github = Github::start().await;
    github
        .user(1, "Ada", &[acme(), json!({ "id": 5, "login": "later", "state": "pending" })], &[])
        .await;
    let server = "{ url: $RECORDER, bounds: { repo: { kind: repo, arguments: [repo], within: ['{namespace}/*'] } }, scopes: { git:all: { tools: ['*'] } } }";
    let app =
        TestApp::configured(&format!("{}servers: {{ git: {server} }}", github.config("org:acme")))
            .await;
    let agent = app
        .client()
        .await
        .approved_by(&github.sign_in(&app).await, "git", &["git:all"])
        .await
        .agent;
    for repo in ["later/site", "bob/site"] {
        agent.call_with("read_file", json!({ "repo": repo })).await.assert_denied("out_of_bounds");
    }
    assert!(app.recorder.take().is_empty());
    for repo in ["ada/notes", "ACME/site"] {
        agent.call_with("read_file", json!({ "repo": repo })).await.assert_ok();
    }
}

#[tokio::test]
async fn an_open_stream_carries_nothing_more_once_its_grant_is_narrowed() {
    let team = Team::start(json!({})).await;
    let events = team.app.recorder.answer_stream("text/event-stream");
    let mut stream =
        Stream::to(team.key.prepare("subscriptions/listen", json!({ "notifications": {} }))).await;
    let send = || {
        events.send(format!(
            "data: {}\n\n",
            json!({ "jsonrpc": "2.0", "method": "notifications/tools/list_changed" })
        ))
    };
    send().unwrap();
    assert!(stream.next().await.is_some());
    team.github.user(1, "ada", &[acme()], &[]).await;
    team.after(10 * MINUTE).await;
    send().unwrap();
    assert_eq!(stream.next().await, None);
}
