//! The gateway's own keys.

use leastwise_base::Timestamp;
use secrecy::SecretString;

use crate::{Connection, MasterKey, Result, Time};

/// The key named `id`, made on first use. If two processes race to make it, both get the winner's.
pub async fn get_or_create(
    db: &mut Connection,
    master: &MasterKey,
    id: &str,
    make: impl FnOnce() -> SecretString,
    now: Timestamp,
) -> Result<SecretString> {
    let row = format!("sealed_keys/{id}");
    let find = || sqlx::query_scalar("SELECT sealed FROM sealed_keys WHERE id = $1").bind(id);
    if find().fetch_optional(&mut *db).await?.is_none() {
        sqlx::query(
            "INSERT INTO sealed_keys (id, sealed, created_at) VALUES ($1, $2, $3)
             ON CONFLICT DO NOTHING",
        )
        .bind(id)
        .bind(master.seal(&row, &make()))
        .bind(Time(now))
        .execute(&mut *db)
        .await?;
    }
    let sealed: String = find().fetch_one(db).await?;
    master.open(&row, &sealed)
}
