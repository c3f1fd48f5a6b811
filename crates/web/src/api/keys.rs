use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::{Extension, Json};
use http::StatusCode;
use leastwise_audit::Origin;
use leastwise_base::config::FromSetting;
use leastwise_oauth::{KeyError, NewKey, Revocation};
use leastwise_policy::Bounds;
use leastwise_store::grants::Grant;
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::{ApiError, Operator, read_json};
use crate::App;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Create {
    name: String,
    server: String,
    scopes: Vec<String>,
    #[serde(default)]
    bounds: Bounds,
    /// An e-mail address; the owner's if absent.
    user: Option<String>,
    expires_in: Option<String>,
}

pub async fn create(
    _: Operator,
    State(app): State<App>,
    Extension(origin): Extension<Origin>,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), ApiError> {
    let Create { name, server, scopes, bounds, user, expires_in } = read_json(&body)?;
    let lasts =
        expires_in.as_deref().map(Duration::from_setting).transpose().map_err(ApiError::Invalid)?;
    if lasts.is_some_and(|lasts| lasts.as_secs() == 0) {
        return Err(ApiError::Invalid("a key must last at least 1s".into()));
    }
    let user = app.identity.user_or_owner(user.as_deref()).await?.ok_or_else(|| match user {
        Some(email) => ApiError::Invalid(format!("no user has the address {email}")),
        None => {
            ApiError::Invalid("there is no owner yet; open the link that `serve` printed".into())
        }
    })?;

    let new = NewKey {
        user: &user,
        name: &name,
        server: &server,
        scopes: &scopes,
        bounds: &bounds,
        lasts,
    };
    let (grant, key) = app.auth.create_key(new, origin).await.map_err(|error| match error {
        KeyError::Invalid(message) => ApiError::Invalid(message),
        KeyError::Store(error) => error.into(),
    })?;
    let mut created = describe(&app, &grant);
    created["key"] = key.expose_secret().into();
    Ok((StatusCode::CREATED, Json(created)))
}

pub async fn list(_: Operator, State(app): State<App>) -> Result<Json<Value>, ApiError> {
    let keys: Vec<_> = app.auth.keys().await?.iter().map(|key| describe(&app, key)).collect();
    Ok(Json(json!({ "items": keys })))
}

pub async fn revoke(
    _: Operator,
    State(app): State<App>,
    Extension(origin): Extension<Origin>,
    Path(id): Path<String>,
) -> Result<StatusCode, ApiError> {
    match app.auth.revoke_grant(&id, Grant::is_key, Revocation::ByOperator, origin).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(ApiError::NotFound("no key has this id".into())),
    }
}

fn describe(app: &App, key: &Grant) -> Value {
    let (server, access) = key.access.first_key_value().unzip();
    json!({
        "id": key.id,
        "name": key.name,
        "user_id": key.user_id,
        "server": server,
        "url": server.map(|server| app.public_url.endpoint(server)),
        "scopes": access.map(|access| &access.scopes),
        "bounds": access.map(|access| &access.bounds),
        "last_four": key.secret_hint,
        "created_at": key.created_at,
        "expires_at": key.expires_at,
        "last_used_at": key.last_used_at,
    })
}
