//! Who is signed in, by the digest of their cookie.

use leastwise_base::{Digest, Timestamp};

use crate::users::User;
use crate::{Connection, Result, Time};

const MOST_PER_USER: i64 = 100;

/// Stores a session, and ends that user's oldest beyond the limit.
pub async fn insert(
    db: &mut Connection,
    secret: &Digest,
    user_id: &str,
    now: Timestamp,
    expires_at: Timestamp,
) -> Result<()> {
    sqlx::query(
        "INSERT INTO browser_sessions (secret_hash, user_id, created_at, expires_at)
         VALUES ($1, $2, $3, $4)",
    )
    .bind(secret.encode())
    .bind(user_id)
    .bind(Time(now))
    .bind(Time(expires_at))
    .execute(&mut *db)
    .await?;
    sqlx::query(
        "DELETE FROM browser_sessions WHERE user_id = $1 AND created_at <= (
             SELECT created_at FROM browser_sessions WHERE user_id = $1
             ORDER BY created_at DESC LIMIT 1 OFFSET $2)",
    )
    .bind(user_id)
    .bind(MOST_PER_USER)
    .execute(db)
    .await?;
    Ok(())
}

pub async fn user(db: &mut Connection, secret: &Digest, now: Timestamp) -> Result<Option<User>> {
    let query = sqlx::query_as(
        "SELECT users.* FROM browser_sessions JOIN users ON users.id = user_id
         WHERE secret_hash = $1 AND expires_at > $2",
    );
    Ok(query.bind(secret.encode()).bind(Time(now)).fetch_optional(db).await?)
}

pub async fn delete(db: &mut Connection, secret: &Digest) -> Result<()> {
    let query = sqlx::query("DELETE FROM browser_sessions WHERE secret_hash = $1");
    query.bind(secret.encode()).execute(db).await?;
    Ok(())
}
