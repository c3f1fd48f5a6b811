//! What each user approved for each client. An API key is a grant with a secret.

use leastwise_base::Timestamp;
use leastwise_policy::Access;

use crate::{Connection, Json, Result, Time};

#[derive(Clone, Debug, Default, sqlx::FromRow)]
pub struct Grant {
    pub id: String,
    pub org_id: String,
    pub user_id: String,
    /// Absent for an API key.
    pub client_id: Option<String>,
    pub secret_hash: Option<String>,
    /// The last four characters of an API key.
    pub secret_hint: Option<String>,
    /// The client's name, or the key's.
    pub name: String,
    pub access: Json<Access>,
    /// The grants that this one stepped up from, whose sessions and tasks it may use.
    pub predecessors: Json<Vec<String>>,
    /// The number of the current refresh token; 0 before the first.
    pub generation: i64,
    /// When the latest refresh tokens were issued, in milliseconds, the current one first.
    pub issued_at: Json<Vec<i64>>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub last_used_at: Option<Time>,
    pub revoked_at: Option<Time>,
}

impl Grant {
    pub fn is_key(&self) -> bool {
        self.secret_hash.is_some()
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|Time(end)| end <= now)
    }

    pub fn is_live(&self, now: Timestamp) -> bool {
        self.revoked_at.is_none() && !self.has_expired(now)
    }
}

pub async fn insert(db: &mut Connection, grant: &Grant) -> Result<()> {
    sqlx::query(
        "INSERT INTO grants (id, org_id, user_id, client_id, secret_hash, secret_hint, name, access,
                             predecessors, generation, issued_at, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)",
    )
    .bind(&grant.id)
    .bind(&grant.org_id)
    .bind(&grant.user_id)
    .bind(&grant.client_id)
    .bind(&grant.secret_hash)
    .bind(&grant.secret_hint)
    .bind(&grant.name)
    .bind(&grant.access)
    .bind(&grant.predecessors)
    .bind(grant.generation)
    .bind(&grant.issued_at)
    .bind(grant.created_at)
    .bind(grant.expires_at)
    .execute(db)
    .await?;
    Ok(())
}

pub async fn find(db: &mut Connection, id: &str) -> Result<Option<Grant>> {
    Ok(sqlx::query_as("SELECT * FROM grants WHERE id = $1").bind(id).fetch_optional(db).await?)
}

/// Reads a grant, and holds off other changes to it until the transaction ends.
pub async fn lock(db: &mut Connection, id: &str) -> Result<Option<Grant>> {
    let query =
        sqlx::query_as("UPDATE grants SET generation = generation WHERE id = $1 RETURNING *");
    Ok(query.bind(id).fetch_optional(db).await?)
}

/// A user's grants and keys that still work, the newest first.
pub async fn live_of_user(
    db: &mut Connection,
    user_id: &str,
    now: Timestamp,
) -> Result<Vec<Grant>> {
    let query = sqlx::query_as(
        "SELECT * FROM grants
         WHERE user_id = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)
         ORDER BY created_at DESC",
    );
    Ok(query.bind(user_id).bind(Time(now)).fetch_all(db).await?)
}

/// Every grant and key that still works, the newest first.
pub async fn live(db: &mut Connection, now: Timestamp) -> Result<Vec<Grant>> {
    let query = sqlx::query_as(
        "SELECT * FROM grants WHERE revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $1)
         ORDER BY created_at DESC",
    );
    Ok(query.bind(Time(now)).fetch_all(db).await?)
}

pub async fn save_access(db: &mut Connection, grant: &Grant) -> Result<()> {
    let query = sqlx::query("UPDATE grants SET access = $2 WHERE id = $1");
    query.bind(&grant.id).bind(&grant.access).execute(db).await?;
    Ok(())
}

/// Every API key that still works, the newest first.
pub async fn live_keys(db: &mut Connection, now: Timestamp) -> Result<Vec<Grant>> {
    let query = sqlx::query_as(
        "SELECT * FROM grants
         WHERE secret_hash IS NOT NULL AND revoked_at IS NULL
           AND (expires_at IS NULL OR expires_at > $1)
         ORDER BY created_at DESC",
    );
    Ok(query.bind(Time(now)).fetch_all(db).await?)
}

/// Saves `generation` and `issued_at`.
pub async fn save_rotation(db: &mut Connection, grant: &Grant) -> Result<()> {
    sqlx::query("UPDATE grants SET generation = $2, issued_at = $3 WHERE id = $1")
        .bind(&grant.id)
        .bind(grant.generation)
        .bind(&grant.issued_at)
        .execute(db)
        .await?;
    Ok(())
}

/// False if it was already revoked.
pub async fn revoke(db: &mut Connection, id: &str, now: Timestamp) -> Result<bool> {
    let updated =
        sqlx::query("UPDATE grants SET revoked_at = $2 WHERE id = $1 AND revoked_at IS NULL")
            .bind(id)
            .bind(Time(now))
            .execute(db)
            .await?;
    Ok(updated.rows_affected() == 1)
}

pub async fn mark_used(db: &mut Connection, id: &str, at: Timestamp) -> Result<()> {
    let query = sqlx::query("UPDATE grants SET last_used_at = $2 WHERE id = $1");
    query.bind(id).bind(Time(at)).execute(db).await?;
    Ok(())
}
