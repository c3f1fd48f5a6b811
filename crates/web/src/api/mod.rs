//! The admin API, under `/api/v1`.

mod keys;
mod scope_requests;
mod tools;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use http::StatusCode;
use http::header::WWW_AUTHENTICATE;
use http::request::Parts;
use leastwise_base::Digest;
use leastwise_gateway::bearer_credential;
use leastwise_store::StoreError;
use serde_json::json;

use crate::App;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/keys", get(keys::list).post(keys::create))
        .route("/keys/{id}", delete(keys::revoke))
        .route("/servers/{server}/tools", get(tools::list))
        .route("/tool-changes", get(tools::changes))
        .route("/tool-changes/accept", post(tools::accept))
        .route("/scope-requests", get(scope_requests::list))
        .route("/scope-requests/{grant}", post(scope_requests::answer))
        .method_not_allowed_fallback(async || ApiError::MethodNotAllowed)
        .fallback(async || ApiError::NotFound("no such route".into()))
}

fn read_json<T: serde::de::DeserializeOwned>(body: &[u8]) -> Result<T, ApiError> {
    serde_json::from_slice(body).map_err(|error| ApiError::Invalid(error.to_string()))
}

/// How the log names whoever holds the operator's credential.
const OPERATOR: &str = "operator";

/// Proof that the request carries the operator's credential from the data directory.
struct Operator;

impl FromRequestParts<App> for Operator {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, app: &App) -> Result<Self, ApiError> {
        match bearer_credential(&head.headers) {
            Some(credential) if Digest::of(credential) == app.operator => Ok(Self),
            _ => Err(ApiError::Unauthorized),
        }
    }
}

enum ApiError {
    Unauthorized,
    Invalid(String),
    NotFound(String),
    MethodNotAllowed,
    Unavailable,
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::error!("{error}");
        Self::Unavailable
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code, message) = match &self {
            Self::Unauthorized => {
                (StatusCode::UNAUTHORIZED, "unauthorized", "this needs the operator's credential")
            }
            Self::Invalid(message) => {
                (StatusCode::BAD_REQUEST, "invalid_request", message.as_str())
            }
            Self::NotFound(message) => (StatusCode::NOT_FOUND, "not_found", message.as_str()),
            Self::MethodNotAllowed => (
                StatusCode::METHOD_NOT_ALLOWED,
                "method_not_allowed",
                "wrong method for this route",
            ),
            Self::Unavailable => {
                (StatusCode::SERVICE_UNAVAILABLE, "unavailable", "the store can't answer")
            }
        };
        let challenge =
            matches!(self, Self::Unauthorized).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, Json(json!({ "error": { "code": code, "message": message } })))
            .into_response()
    }
}
