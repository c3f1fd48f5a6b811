//! Links that set a new password.

use leastwise_base::{Digest, Timestamp};

use crate::{Connection, Result, Time};

pub async fn insert(
    db: &mut Connection,
    secret: &Digest,
    user_id: &str,
    expires_at: Timestamp,
) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO password_resets (secret_hash, user_id, expires_at) VALUES ($1, $2, $3)",
    );
    query.bind(secret.encode()).bind(user_id).bind(Time(expires_at)).execute(db).await?;
    Ok(())
}

pub async fn is_valid(db: &mut Connection, secret: &Digest, now: Timestamp) -> Result<bool> {
    let query =
        sqlx::query("SELECT 1 FROM password_resets WHERE secret_hash = $1 AND expires_at > $2");
    Ok(query.bind(secret.encode()).bind(Time(now)).fetch_optional(db).await?.is_some())
}

/// The user's id, for exactly one caller.
pub async fn consume(
    db: &mut Connection,
    secret: &Digest,
    now: Timestamp,
) -> Result<Option<String>> {
    let query = sqlx::query_scalar(
        "DELETE FROM password_resets WHERE secret_hash = $1 AND expires_at > $2 RETURNING user_id",
    );
    Ok(query.bind(secret.encode()).bind(Time(now)).fetch_optional(db).await?)
}

pub async fn delete_all(db: &mut Connection, user_id: &str) -> Result<()> {
    sqlx::query("DELETE FROM password_resets WHERE user_id = $1").bind(user_id).execute(db).await?;
    Ok(())
}
