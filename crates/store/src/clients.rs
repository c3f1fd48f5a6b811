//! Registered OAuth clients.

use leastwise_base::Timestamp;

use crate::{Connection, Json, Result, Time};

/// Anyone may register, so the clients that no user has approved are capped.
const MOST_UNUSED: i64 = 10_000;

#[derive(Clone, Debug, sqlx::FromRow)]
pub struct Client {
    pub id: String,
    /// Chosen by the client, so it proves nothing.
    pub name: String,
    pub redirect_uris: Json<Vec<String>>,
    /// Absent for a public client.
    pub secret_hash: Option<String>,
    pub created_at: Time,
    /// When a user first approved it. From then on it is kept.
    pub approved_at: Option<Time>,
}

/// Stores a client, and drops the oldest unused ones beyond the cap.
pub async fn insert(db: &mut Connection, client: &Client) -> Result<()> {
    sqlx::query(
        "INSERT INTO clients (id, name, redirect_uris, secret_hash, created_at)
         VALUES ($1, $2, $3, $4, $5)",
    )
    .bind(&client.id)
    .bind(&client.name)
    .bind(&client.redirect_uris)
    .bind(&client.secret_hash)
    .bind(client.created_at)
    .execute(&mut *db)
    .await?;
    sqlx::query(
        "DELETE FROM clients WHERE approved_at IS NULL AND created_at <= (
             SELECT created_at FROM clients WHERE approved_at IS NULL
             ORDER BY created_at DESC LIMIT 1 OFFSET $1)",
    )
    .bind(MOST_UNUSED)
    .execute(db)
    .await?;
    Ok(())
}

pub async fn find(db: &mut Connection, id: &str) -> Result<Option<Client>> {
    Ok(sqlx::query_as("SELECT * FROM clients WHERE id = $1").bind(id).fetch_optional(db).await?)
}

pub async fn mark_approved(db: &mut Connection, id: &str, now: Timestamp) -> Result<()> {
    sqlx::query("UPDATE clients SET approved_at = $2 WHERE id = $1 AND approved_at IS NULL")
        .bind(id)
        .bind(Time(now))
        .execute(db)
        .await?;
    Ok(())
}
