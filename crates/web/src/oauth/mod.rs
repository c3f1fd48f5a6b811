//! The endpoints that OAuth clients call. They take no cookies, so any origin may call them.

mod cors;
mod limit;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::handler::Handler;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, middleware};
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use leastwise_audit::Origin;
use leastwise_base::Clock;
use leastwise_oauth::{ErrorCode, OAuthError, Params};
use serde_json::{Value, json};

use self::limit::Limit;
use crate::{App, Routes};

pub fn routes(clock: &Clock) -> Routes {
    let tokens = middleware::from_fn_with_state(Limit::tokens(clock), limit::apply);
    let registrations = middleware::from_fn_with_state(Limit::registrations(clock), limit::apply);
    let (token, register) = (token.layer(tokens.clone()), register.layer(registrations));
    Routes::default()
        .get("/.well-known/oauth-authorization-server", metadata)
        .get("/.well-known/oauth-authorization-server/{*path}", metadata)
        .get("/.well-known/oauth-protected-resource", resource_metadata)
        .get("/.well-known/oauth-protected-resource/{*path}", resource_metadata)
        .get("/oauth/jwks", jwks)
        .post("/oauth/register", register.clone())
        .post("/oauth/token", token.clone())
        .post("/oauth/revoke", revoke.layer(tokens))
        // Clients that miss the metadata guess these.
        .post("/register", register)
        .post("/token", token)
        .wrap(|router| router.layer(middleware::from_fn(cors::open_to_all)))
}

/// RFC 8414 §3. Some clients append the server's path, and get the same document.
async fn metadata(
    State(app): State<App>,
    path: Option<Path<String>>,
) -> Result<Json<Value>, StatusCode> {
    server_in(&app, &path)?;
    Ok(Json(app.auth.metadata()))
}

/// RFC 9728 §3.
async fn resource_metadata(
    State(app): State<App>,
    path: Option<Path<String>>,
) -> Result<Json<Value>, StatusCode> {
    app.auth.resource_metadata(server_in(&app, &path)?).map(Json).ok_or(StatusCode::NOT_FOUND)
}

/// The server that the suffix of a well-known path names, if it names one.
fn server_in<'a>(app: &App, path: &'a Option<Path<String>>) -> Result<Option<&'a str>, StatusCode> {
    match path.as_ref().map(|path| path.trim_end_matches('/')) {
        None | Some("mcp") => Ok(None),
        Some(path) => {
            let name = path.strip_prefix("mcp/").filter(|name| app.policy.contains_key(*name));
            name.map(Some).ok_or(StatusCode::NOT_FOUND)
        }
    }
}

async fn jwks(State(app): State<App>) -> Json<Value> {
    Json(app.auth.jwks())
}

async fn register(
    State(app): State<App>,
    Extension(origin): Extension<Origin>,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), Refusal> {
    Ok((StatusCode::CREATED, Json(app.auth.register(&body, origin).await?)))
}

async fn token(
    State(app): State<App>,
    Extension(origin): Extension<Origin>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<Value>, Refusal> {
    Ok(Json(app.auth.token(&Params::parse(&body)?, authorization(&headers), origin).await?))
}

async fn revoke(
    State(app): State<App>,
    Extension(origin): Extension<Origin>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(), Refusal> {
    Ok(app.auth.revoke_token(&Params::parse(&body)?, authorization(&headers), origin).await?)
}

fn authorization(headers: &HeaderMap) -> Option<&str> {
    headers.get(AUTHORIZATION)?.to_str().ok()
}

struct Refusal(OAuthError);

impl From<OAuthError> for Refusal {
    fn from(error: OAuthError) -> Self {
        Self(error)
    }
}

/// RFC 6749 §5.2.
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let OAuthError { code, hint, detail } = self.0;
        tracing::info!(
            "refused an OAuth request with {}: {}",
            code.as_str(),
            detail.as_deref().unwrap_or(&hint)
        );
        let body = Json(json!({ "error": code.as_str(), "error_description": hint }));
        match code {
            ErrorCode::InvalidClient => {
                let challenge =
                    (WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Leastwise\""));
                (StatusCode::UNAUTHORIZED, [challenge], body).into_response()
            }
            ErrorCode::TemporarilyUnavailable => {
                (StatusCode::SERVICE_UNAVAILABLE, body).into_response()
            }
            _ => (StatusCode::BAD_REQUEST, body).into_response(),
        }
    }
}
