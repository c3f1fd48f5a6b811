use std::time::Duration;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use http::StatusCode;
use leastwise_base::config::FromSetting;
use leastwise_identity::IdentityError;
use leastwise_oauth::{KeyError, NewKey};
use leastwise_policy::Bounds;
use leastwise_store::grants::Grant;
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::{ApiError, AsAdmin, items, read_json};
use crate::App;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Create {
    name: String,
    server: String,
    scopes: Vec<String>,
    #[serde(default)]
    bounds: Bounds,
    /// A name, an address or an id. If absent, the admin who asks, or for the operator the owner.
    user: Option<String>,
    expires_in: Option<String>,
}

pub async fn create(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    body: Bytes,
) -> Result<(StatusCode, Json<Value>), ApiError> {
    let Create { name, server, scopes, bounds, user, expires_in } = read_json(&body)?;
    let lasts =
        expires_in.as_deref().map(Duration::from_setting).transpose().map_err(ApiError::Invalid)?;
    if lasts.is_some_and(|lasts| lasts.as_secs() == 0) {
        return Err(ApiError::Invalid("a key must last at least 1s".into()));
    }
    let person = match (app.identity.managed_person(&admin, user.as_deref()).await, user) {
        (Err(IdentityError::NotFound), Some(user)) => {
            return Err(ApiError::Invalid(format!("no user has the name or address {user}")));
        }
        (person, _) => person?,
    };

    let new = NewKey {
        person: &person,
        name: &name,
        server: &server,
        scopes: &scopes,
        bounds: &bounds,
        lasts,
    };
    let (grant, key) = app.auth.create_key(&admin, new).await.map_err(|error| match error {
        KeyError::Invalid(message) => ApiError::Invalid(message),
        KeyError::Store(error) => error.into(),
    })?;
    let mut created = describe(&app, &grant);
    created["key"] = key.expose_secret().into();
    Ok((StatusCode::CREATED, Json(created)))
}

pub async fn list(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
) -> Result<Json<Value>, ApiError> {
    Ok(items(app.auth.keys(&admin).await?.iter().map(|key| describe(&app, key))))
}

pub async fn revoke(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path(id): Path<String>,
) -> Result<StatusCode, ApiError> {
    match app.auth.revoke_key(&admin, &id).await? {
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
        "org": key.org_id,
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
