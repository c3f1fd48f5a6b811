//! Browsers that are away at a provider.

use leastwise_base::{Digest, Timestamp};

use crate::{Connection, Result, Time};

/// Anyone can start a sign-in, so they are capped.
const MOST: i64 = 20_000;

/// `errand` is what to do when the browser is back.
pub async fn insert(
    db: &mut Connection,
    secret: &Digest,
    errand: &str,
    expires_at: Timestamp,
) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO sign_in_states (secret_hash, errand, expires_at) VALUES ($1, $2, $3)",
    );
    query.bind(secret.encode()).bind(errand).bind(Time(expires_at)).execute(&mut *db).await?;
    let query = sqlx::query(
        "DELETE FROM sign_in_states WHERE expires_at <= (
             SELECT expires_at FROM sign_in_states ORDER BY expires_at DESC LIMIT 1 OFFSET $1)",
    );
    query.bind(MOST).execute(db).await?;
    Ok(())
}

/// The errand, for exactly one caller.
pub async fn consume(
    db: &mut Connection,
    secret: &Digest,
    now: Timestamp,
) -> Result<Option<String>> {
    let query = sqlx::query_scalar(
        "DELETE FROM sign_in_states WHERE secret_hash = $1 AND expires_at > $2 RETURNING errand",
    );
    Ok(query.bind(secret.encode()).bind(Time(now)).fetch_optional(db).await?)
}
