//! A provider that lies, which the real one in `tests/e2e` won't do.

use axum::Json;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::KeyPair;

use crate::support::*;

struct Provider {
    server: Recorder,
    issuer: String,
    key: KeyPair,
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

impl Provider {
    async fn start() -> Self {
        let server = Recorder::start().await;
        Self { issuer: server.url.replace("/mcp", ""), server, key: new_key() }
    }

    fn config(&self, allow: &str) -> String {
        format!(
            "{{ issuer: '{}', client_id: us, client_secret: secret, allow: [{allow}] }}",
            self.issuer
        )
    }

    /// With an ID token that is right but for `changes`, and is signed with `key`.
    async fn sign_in(&self, browser: &Browser, name: &str, changes: Value, key: &KeyPair) -> Reply {
        let (issuer, point) = (&self.issuer, self.key.public_key_raw());
        let [x, y] = [&point[1..33], &point[33..]].map(|half| URL_SAFE_NO_PAD.encode(half));
        let mut everything = json!({
            "issuer": issuer, "authorization_endpoint": issuer, "token_endpoint": issuer, "jwks_uri": issuer,
            "keys": [{ "kty": "EC", "crv": "P-256", "x": x, "y": y }], "access_token": "token",
        });
        let answer = |document: Value| self.server.answer(move |_| Json(document.clone()));
        answer(everything.clone());
        let departure = browser.get(&format!("/sign-in/{name}")).await;

        let mut claims = json!({
            "iss": issuer, "aud": "us", "sub": "1", "exp": 4_000_000_000u32, "nonce": departure.redirected("nonce"),
            "email": "Ada@example.com", "email_verified": true,
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let key = EncodingKey::from_ec_pem(key.serialize_pem().as_bytes()).unwrap();
        everything["id_token"] =
            jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &key).unwrap().into();
        answer(everything);
        browser
            .get(&format!(
                "/sign-in/{name}/callback?code=1&state={}",
                departure.redirected("state").unwrap()
            ))
            .await
    }
}

#[tokio::test]
async fn a_wrong_id_token_or_an_unverified_address_lets_no_one_in() {
    let idp = Provider::start().await;
    let app = TestApp::with(&format!(
        "sign_in: {{ oidc: {{ corp: {} }} }}",
        idp.config("domain:example.com")
    ))
    .await;
    let browser = app.browser();
    for (status, changes) in [
        (502, json!({ "nonce": "another" })),
        (502, json!({ "aud": "them" })),
        (502, json!({ "aud": ["us", "them"], "azp": "them" })),
        (502, json!({ "iss": "https://example.com" })),
        (502, json!({ "exp": 1 })),
        (403, json!({ "email_verified": false })),
        (403, json!({ "email": "ada@not-example.com" })),
        (403, json!({ "email": "ada@example.com.example.org" })),
    ] {
        idp.sign_in(&browser, "corp", changes, &idp.key).await.assert_status(status);
    }
    idp.sign_in(&browser, "corp", json!({}), &new_key()).await.assert_status(502);
    assert_eq!(app.rows_in("identities").await, 0);
    idp.sign_in(&browser, "corp", json!({}), &idp.key).await.assert_status(303);
    assert_eq!(browser.me().await.json()["user"]["name"], "ada@example.com");
}

#[tokio::test]
async fn accounts_are_never_merged_by_address_and_groups_are_a_providers_own() {
    let (one, two) = (Provider::start().await, Provider::start().await);
    let (first, second) = (one.config("group:Staff"), two.config("domain:example.com"));
    let app = TestApp::with(&format!(
        "admins: [group:one/staff]\nsign_in: {{ oidc: {{ one: {first}, two: {second} }} }}"
    ))
    .await;
    let mut ids = vec![app.owner().await.me().await.json()["user"]["id"].take()];
    for (name, idp, is_admin) in [("one", &one, true), ("two", &two, false)] {
        let browser = app.browser();
        idp.sign_in(&browser, name, json!({ "email": EMAIL, "groups": ["staff"] }), &idp.key)
            .await
            .assert_status(303);
        let user = browser.me().await.json()["user"].take();
        assert!(!ids.contains(&user["id"]) && user["is_instance_admin"] == is_admin, "{user}");
        ids.push(user["id"].clone());
    }
}

#[tokio::test]
async fn claims_that_cannot_be_checked_again_last_a_week() {
    let idp = Provider::start().await;
    let app = TestApp::with(&format!(
        "sign_in: {{ oidc: {{ corp: {} }} }}",
        idp.config("email:ada@example.com")
    ))
    .await;
    idp.sign_in(&app.browser(), "corp", json!({}), &idp.key).await;
    let key = app.create_key(json!({ "name": "job", "server": "files", "scopes": ["files:read"], "user": "ada@example.com" })).await;
    let agent = Agent::new(&app.url(), "files", key.json()["key"].as_str().unwrap());
    agent.call("read_file").await.assert_ok();
    app.clock.advance(7 * DAY);
    agent.call("read_file").await.assert_status(401);
    idp.sign_in(&app.browser(), "corp", json!({}), &idp.key).await;
    agent.call("read_file").await.assert_ok();
}
