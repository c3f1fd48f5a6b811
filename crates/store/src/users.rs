//! People.

use crate::{Connection, Result, Time};

#[derive(Clone, Default, sqlx::FromRow)]
pub struct User {
    pub id: String,
    /// An address or a login. It never changes, and no two accounts share one.
    pub name: String,
    /// Only for an account with a password.
    pub email: Option<String>,
    pub email_verified_at: Option<Time>,
    pub password_hash: Option<String>,
    pub admin_since: Option<Time>,
    pub suspended_at: Option<Time>,
    pub created_at: Time,
}

/// False if the name or the address is taken.
pub async fn insert(db: &mut Connection, user: &User) -> Result<bool> {
    let inserted = sqlx::query(
        "INSERT INTO users (id, name, email, email_verified_at, password_hash, admin_since, created_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING",
    )
    .bind(&user.id)
    .bind(&user.name)
    .bind(&user.email)
    .bind(user.email_verified_at)
    .bind(&user.password_hash)
    .bind(user.admin_since)
    .bind(user.created_at)
    .execute(db)
    .await?;
    Ok(inserted.rows_affected() == 1)
}

/// Saves the password, and whether the user is an instance admin or suspended.
pub async fn save(db: &mut Connection, user: &User) -> Result<()> {
    let query = sqlx::query(
        "UPDATE users SET password_hash = $2, admin_since = $3, suspended_at = $4 WHERE id = $1",
    );
    query
        .bind(&user.id)
        .bind(&user.password_hash)
        .bind(user.admin_since)
        .bind(user.suspended_at)
        .execute(db)
        .await?;
    Ok(())
}

/// Takes along everything that is theirs.
pub async fn delete(db: &mut Connection, id: &str) -> Result<()> {
    sqlx::query("DELETE FROM users WHERE id = $1").bind(id).execute(db).await?;
    Ok(())
}

/// A user whom another row refers to.
pub async fn get(db: &mut Connection, id: &str) -> Result<User> {
    Ok(sqlx::query_as("SELECT * FROM users WHERE id = $1").bind(id).fetch_one(db).await?)
}

/// By id, by name, or by the address of a password.
pub async fn find(db: &mut Connection, key: &str) -> Result<Option<User>> {
    let query = sqlx::query_as(
        "SELECT * FROM users WHERE id = $1 OR name = $1 OR email = $1
         ORDER BY CASE WHEN id = $1 THEN 0 WHEN name = $1 THEN 1 ELSE 2 END LIMIT 1",
    );
    Ok(query.bind(key).fetch_optional(db).await?)
}

pub async fn find_by_email(db: &mut Connection, email: &str) -> Result<Option<User>> {
    Ok(sqlx::query_as("SELECT * FROM users WHERE email = $1")
        .bind(email)
        .fetch_optional(db)
        .await?)
}

/// Those who were made instance admins come first, and the oldest first among them.
pub async fn all(db: &mut Connection) -> Result<Vec<User>> {
    let query = "SELECT * FROM users ORDER BY CASE WHEN admin_since IS NULL THEN 1 ELSE 0 END, created_at, id";
    Ok(sqlx::query_as(query).fetch_all(db).await?)
}

pub async fn any(db: &mut Connection) -> Result<bool> {
    Ok(sqlx::query("SELECT 1 FROM users LIMIT 1").fetch_optional(db).await?.is_some())
}
