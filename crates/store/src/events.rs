//! Security events. Each commits with the change that it describes, and is then copied to the log.

use leastwise_base::Timestamp;

use crate::{Connection, Result, Time};

#[derive(Debug, sqlx::FromRow)]
pub struct Event {
    pub id: String,
    /// The line for the audit log.
    pub line: String,
    pub created_at: Time,
}

pub async fn insert(db: &mut Connection, event: &Event) -> Result<()> {
    sqlx::query("INSERT INTO events (id, line, created_at) VALUES ($1, $2, $3)")
        .bind(&event.id)
        .bind(&event.line)
        .bind(event.created_at)
        .execute(db)
        .await?;
    Ok(())
}

/// The next batch of events that aren't in the log yet, the oldest first.
pub async fn unlogged(db: &mut Connection) -> Result<Vec<Event>> {
    let query = "SELECT * FROM events WHERE logged_at IS NULL ORDER BY created_at, id LIMIT 500";
    Ok(sqlx::query_as(query).fetch_all(db).await?)
}

pub async fn mark_logged(db: &mut Connection, id: &str, now: Timestamp) -> Result<()> {
    let query = sqlx::query("UPDATE events SET logged_at = $2 WHERE id = $1");
    query.bind(id).bind(Time(now)).execute(db).await?;
    Ok(())
}
