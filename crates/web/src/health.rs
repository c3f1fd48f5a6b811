use axum::extract::State;
use http::StatusCode;

use crate::{App, Routes};

pub fn routes() -> Routes {
    Routes::default().get("/healthz", "ok\n").get("/readyz", ready)
}

/// Servers aren't asked: one that is down is no reason to take the gateway out of service.
async fn ready(State(app): State<App>) -> (StatusCode, &'static str) {
    if app.log.check().is_err() {
        (StatusCode::SERVICE_UNAVAILABLE, "the audit log can't be written\n")
    } else if app.store.ping().await.is_err() {
        (StatusCode::SERVICE_UNAVAILABLE, "the store can't answer\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}
