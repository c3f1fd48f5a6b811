use std::os::unix::fs::PermissionsExt;

use leastwise::Bootstrap;
use leastwise_store::MasterKey;
use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn grants_and_revocations_survive_kill_9() {
    let site = Site::new(SERVERS).await;
    let mut serving = site.serve().await;
    let (owner, key) = (site.owner().await, site.key("files", &["files:read"]).await);
    let mut kept = site.approved("files", &["files:read"]).await;
    let revoked = site.approved("files", &["files:read"]).await;
    site.configure(SERVERS, &site.url().replace("http://", ""));

    owner.press("/grants/").await.assert_status(303);
    serving.stop(Signal::KILL).await;
    let _serving = site.serve().await;

    revoked.call("read_file").await.assert_status(401);
    revoked.client.refresh(&revoked.refresh_token, &[]).await.assert_oauth_error("invalid_grant");
    kept.call("read_file").await.assert_ok();
    kept.refresh().await;
    key.call("read_file").await.assert_ok();
    owner.get("/account").await.assert_status(200);
    site.logged(json!({ "event": "grant_revoked" })).await;
}

#[tokio::test]
async fn a_store_from_a_newer_release_is_refused_and_untouched() {
    let site = Site::new(SERVERS).await;
    site.start(Bootstrap::default()).await.unwrap().shut_down().await;
    site.sql(
        "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
         SELECT 9999, 'future', success, checksum, 0 FROM _sqlx_migrations WHERE version = 1",
    )
    .await;
    let before = site.dump().await;

    site.run(&["serve"]).await.assert_fails(1, "schema version 9999, which is newer");

    assert!(before.contains("future") && site.dump().await == before);
}

#[tokio::test]
async fn the_wrong_master_key_stops_the_start() {
    let site = Site::new(SERVERS).await;
    let with_key = |digit: &str| Bootstrap {
        master_key: MasterKey::from_hex(&digit.repeat(64)),
        ..Bootstrap::default()
    };
    site.start(with_key("a")).await.unwrap().shut_down().await;

    assert!(
        site.start(with_key("b"))
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("master key is not the one")
    );

    site.start(with_key("a")).await.unwrap().shut_down().await;
    assert!(!site.path("data/master.key").exists());
}

#[tokio::test]
async fn the_data_directory_is_private_and_serves_one_gateway() {
    let app = TestApp::start().await;
    let entries = std::fs::read_dir(app.path("data")).unwrap().map(|entry| entry.unwrap().path());
    for path in entries.chain([app.path("data")]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
    app.run(&["serve"]).await.assert_fails(1, "another gateway is using it");
    app.key("files", &["files:read"]).await;
}

#[tokio::test]
async fn expired_rows_are_swept_and_live_ones_stay() {
    let app = TestApp::start().await;
    let key = app.key("files", &["files:read"]).await;
    let agent = app.approved("files", &["files:read"]).await;
    agent.client.code_from(&app.owner().await, "files", &["files:read"], &[]).await;
    let rows = async || {
        [
            app.rows_in("grants").await,
            app.rows_in("codes").await,
            app.rows_in("browser_sessions").await,
        ]
    };
    assert_eq!(rows().await, [3, 2, 2]);

    app.clock.advance(2 * DAY);
    app.app.tidy().await;
    assert_eq!(rows().await, [2, 1, 0]);

    app.clock.advance(60 * DAY);
    app.app.tidy().await;
    assert_eq!(rows().await, [1, 0, 0]);
    key.call("read_file").await.assert_ok();
}

#[tokio::test]
async fn a_warm_call_needs_no_store_and_a_cold_one_is_503_without_it() {
    let app = TestApp::start().await;
    let (warm, cold) =
        (app.approved("files", &["files:read"]).await, app.key("files", &["files:read"]).await);
    warm.call("read_file").await.assert_ok();

    app.sql("ALTER TABLE grants RENAME TO gone; ALTER TABLE orgs RENAME TO gone_too").await;

    warm.call("read_file").await.assert_ok();
    cold.call("read_file").await.assert_status(503);
    warm.client.refresh(&warm.refresh_token, &[]).await.assert_status(503);
    app.get("/readyz").await.assert_status(503);
    app.get("/healthz").await.assert_status(200);
    assert_eq!(app.recorder.count("tools/call"), 2);
}
