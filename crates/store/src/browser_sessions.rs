//! Who is signed in, by the digest of their cookie.

use leastwise_base::{Digest, Timestamp};

use crate::{Connection, Result, Time};

const MOST_PER_USER: i64 = 100;

#[derive(Clone, Debug, sqlx::FromRow)]
pub struct Session {
    pub id: String,
    pub user_id: String,
    /// Such as "Firefox on Linux".
    pub device: String,
    pub created_at: Time,
    pub expires_at: Time,
}

/// Stores a session, and ends that user's oldest beyond the limit.
pub async fn insert(db: &mut Connection, secret: &Digest, session: &Session) -> Result<()> {
    sqlx::query(
        "INSERT INTO browser_sessions (secret_hash, id, user_id, device, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6)",
    )
    .bind(secret.encode())
    .bind(&session.id)
    .bind(&session.user_id)
    .bind(&session.device)
    .bind(session.created_at)
    .bind(session.expires_at)
    .execute(&mut *db)
    .await?;
    sqlx::query(
        "DELETE FROM browser_sessions WHERE user_id = $1 AND created_at <= (
             SELECT created_at FROM browser_sessions WHERE user_id = $1
             ORDER BY created_at DESC LIMIT 1 OFFSET $2)",
    )
    .bind(&session.user_id)
    .bind(MOST_PER_USER)
    .execute(db)
    .await?;
    Ok(())
}

pub async fn find(db: &mut Connection, secret: &Digest, now: Timestamp) -> Result<Option<Session>> {
    let query =
        sqlx::query_as("SELECT * FROM browser_sessions WHERE secret_hash = $1 AND expires_at > $2");
    Ok(query.bind(secret.encode()).bind(Time(now)).fetch_optional(db).await?)
}

/// The newest first.
pub async fn of_user(db: &mut Connection, user_id: &str, now: Timestamp) -> Result<Vec<Session>> {
    let query = sqlx::query_as(
        "SELECT * FROM browser_sessions WHERE user_id = $1 AND expires_at > $2 ORDER BY created_at DESC",
    );
    Ok(query.bind(user_id).bind(Time(now)).fetch_all(db).await?)
}

/// False if the user has no such session.
pub async fn delete(db: &mut Connection, user_id: &str, id: &str) -> Result<bool> {
    let query = sqlx::query("DELETE FROM browser_sessions WHERE user_id = $1 AND id = $2");
    Ok(query.bind(user_id).bind(id).execute(db).await?.rows_affected() == 1)
}

pub async fn delete_all(db: &mut Connection, user_id: &str, except: Option<&str>) -> Result<()> {
    let query = sqlx::query("DELETE FROM browser_sessions WHERE user_id = $1 AND id <> $2");
    query.bind(user_id).bind(except.unwrap_or_default()).execute(db).await?;
    Ok(())
}
