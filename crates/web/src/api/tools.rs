use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::{Extension, Json};
use http::StatusCode;
use leastwise_audit::Origin;
use leastwise_gateway::Tool;
use serde_json::{Value, json};

use super::{ApiError, OPERATOR, Operator, read_json};
use crate::App;

pub async fn list(
    _: Operator,
    State(app): State<App>,
    Path(server): Path<String>,
) -> Result<Json<Value>, ApiError> {
    let tools = app.gateway.tools(&server).await;
    let tools = tools.ok_or_else(|| {
        ApiError::NotFound("no such server, or it hasn't listed its tools".into())
    })?;
    let describe = |Tool { definition, changed, .. }: &Tool| json!({ "name": definition.name, "definition": definition.canonical.parse::<Value>().ok(), "changed": changed });
    Ok(Json(json!({ "items": tools.iter().map(describe).collect::<Vec<_>>() })))
}

pub async fn changes(_: Operator, State(app): State<App>) -> Json<Value> {
    Json(json!({ "items": app.gateway.changes(true).await }))
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Accept {
    server: String,
    tool: String,
    digest: String,
}

pub async fn accept(
    _: Operator,
    State(app): State<App>,
    Extension(origin): Extension<Origin>,
    body: Bytes,
) -> Result<StatusCode, ApiError> {
    let Accept { server, tool, digest } = read_json(&body)?;
    match app.gateway.accept(&server, &tool, &digest, OPERATOR, origin).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(ApiError::NotFound("no such change; the tool may have changed again".into())),
    }
}
