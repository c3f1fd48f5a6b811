//! Where GitHub tells us that someone has left.

use axum::Extension;
use axum::body::Bytes;
use axum::extract::State;
use http::{HeaderMap, StatusCode};
use leastwise_audit::Origin;
use leastwise_identity::WebhookError;

use crate::App;

pub const PATH: &str = "/webhooks/github";

/// The events that we act on are a few kilobytes.
pub const REQUEST_BYTES: usize = 1 << 20;

pub async fn receive(
    State(app): State<App>,
    Extension(origin): Extension<Origin>,
    headers: HeaderMap,
    body: Bytes,
) -> (StatusCode, String) {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let (event, delivery, signature) =
        (header("x-github-event"), header("x-github-delivery"), header("x-hub-signature-256"));
    let Err(error) = app.identity.github_webhook(event, delivery, signature, &body, origin).await
    else {
        return (StatusCode::OK, "ok\n".to_owned());
    };
    let status = match &error {
        WebhookError::NoSecret => StatusCode::FORBIDDEN,
        WebhookError::BadSignature => StatusCode::UNAUTHORIZED,
        WebhookError::BadPayload => StatusCode::BAD_REQUEST,
        WebhookError::Store(cause) => {
            tracing::error!("{cause}");
            StatusCode::SERVICE_UNAVAILABLE
        }
    };
    (status, format!("{error}\n"))
}
