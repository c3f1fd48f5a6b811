use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use http::StatusCode;
use leastwise_gateway::Tool;
use serde_json::{Value, json};

use super::{ApiError, AsAdmin, items, read_json};
use crate::App;

pub async fn list(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path(server): Path<String>,
) -> Result<Json<Value>, ApiError> {
    let is_own = app.policy.get(&server).is_some_and(|server| admin.of_org(&server.org).is_ok());
    let tools = if is_own { app.gateway.tools(&server).await } else { None };
    let tools = tools.ok_or_else(|| {
        ApiError::NotFound("no such server, or it hasn't listed its tools".into())
    })?;
    let describe = |Tool { definition, changed, .. }: &Tool| json!({ "name": definition.name, "definition": definition.canonical.parse::<Value>().ok(), "changed": changed });
    Ok(items(tools.iter().map(describe)))
}

pub async fn changes(AsAdmin(admin): AsAdmin, State(app): State<App>) -> Json<Value> {
    items(app.gateway.changes(&admin, true).await)
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Accept {
    server: String,
    tool: String,
    digest: String,
}

pub async fn accept(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    body: Bytes,
) -> Result<StatusCode, ApiError> {
    let Accept { server, tool, digest } = read_json(&body)?;
    match app.gateway.accept(&admin, &server, &tool, &digest).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(ApiError::NotFound("no such change; the tool may have changed again".into())),
    }
}
