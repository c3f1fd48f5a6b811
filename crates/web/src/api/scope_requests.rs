use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use http::StatusCode;
use leastwise_oauth::ScopeRequest;
use serde_json::{Value, json};

use super::{ApiError, AsAdmin, items, read_json};
use crate::App;

pub async fn list(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
) -> Result<Json<Value>, ApiError> {
    let describe = |ScopeRequest { grant, user, server, scopes }| json!({ "grant_id": grant.id, "user": user, "client": grant.name, "server": server, "scopes": scopes });
    Ok(items(app.auth.scope_requests(&admin).await?.into_iter().map(describe)))
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Answer {
    approve: bool,
}

pub async fn answer(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path(grant): Path<String>,
    body: Bytes,
) -> Result<StatusCode, ApiError> {
    let Answer { approve } = read_json(&body)?;
    match app.auth.answer_scope_request(&admin, &grant, approve).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(ApiError::NotFound("no grant with this id waits for an admin".into())),
    }
}
