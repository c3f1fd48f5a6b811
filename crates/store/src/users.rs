//! People, and the orgs that they belong to.

use leastwise_base::Timestamp;

use crate::{Connection, Result, Time};

/// The org that comes into being with the owner.
pub const DEFAULT_ORG: &str = "default";

#[derive(Clone, sqlx::FromRow)]
pub struct User {
    pub id: String,
    pub email: String,
    pub password_hash: String,
}

/// Creates the default org with `user` as its owner. False if it already has one.
pub async fn insert_owner(db: &mut Connection, user: &User, now: Timestamp) -> Result<bool> {
    let org = sqlx::query(
        "INSERT INTO orgs (id, name, created_at) VALUES ($1, $1, $2) ON CONFLICT DO NOTHING",
    )
    .bind(DEFAULT_ORG)
    .bind(Time(now))
    .execute(&mut *db)
    .await?;
    if org.rows_affected() == 0 {
        return Ok(false);
    }
    sqlx::query("INSERT INTO users (id, email, password_hash, created_at) VALUES ($1, $2, $3, $4)")
        .bind(&user.id)
        .bind(&user.email)
        .bind(&user.password_hash)
        .bind(Time(now))
        .execute(&mut *db)
        .await?;
    sqlx::query(
        "INSERT INTO members (org_id, user_id, role, created_at) VALUES ($1, $2, 'owner', $3)",
    )
    .bind(DEFAULT_ORG)
    .bind(&user.id)
    .bind(Time(now))
    .execute(db)
    .await?;
    Ok(true)
}

/// A user whom another row refers to.
pub async fn get(db: &mut Connection, id: &str) -> Result<User> {
    Ok(sqlx::query_as("SELECT * FROM users WHERE id = $1").bind(id).fetch_one(db).await?)
}

pub async fn role(db: &mut Connection, org_id: &str, user_id: &str) -> Result<Option<String>> {
    let query = sqlx::query_scalar("SELECT role FROM members WHERE org_id = $1 AND user_id = $2");
    Ok(query.bind(org_id).bind(user_id).fetch_optional(db).await?)
}

pub async fn find_by_email(db: &mut Connection, email: &str) -> Result<Option<User>> {
    let query = sqlx::query_as("SELECT * FROM users WHERE email = $1");
    Ok(query.bind(email).fetch_optional(db).await?)
}

/// The first owner of the default org.
pub async fn owner(db: &mut Connection) -> Result<Option<User>> {
    let query = sqlx::query_as(
        "SELECT users.* FROM users JOIN members ON members.user_id = users.id
         WHERE org_id = $1 AND role = 'owner' ORDER BY members.created_at LIMIT 1",
    );
    Ok(query.bind(DEFAULT_ORG).fetch_optional(db).await?)
}
