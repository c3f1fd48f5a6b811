//! Browser sessions. The cookie holds a random secret, and the store holds its digest.

use std::time::Duration;

use leastwise_audit::{Event, Origin};
use leastwise_base::{DAY, Digest, random_secret};
use leastwise_store::users::User;
use leastwise_store::{StoreError, browser_sessions};
use secrecy::{ExposeSecret, SecretString};

use crate::{Identity, actor};

pub const SESSION_TTL: Duration = DAY;

impl Identity {
    /// Signs `user` in, and returns the value for the cookie.
    pub async fn start_session(
        &self,
        user: &User,
        origin: Origin,
    ) -> Result<SecretString, StoreError> {
        let (secret, now) = (random_secret(), self.clock.now());
        let digest = Digest::of(secret.expose_secret());
        let mut transaction = self.store.begin().await?;
        browser_sessions::insert(&mut transaction, &digest, &user.id, now, now + SESSION_TTL)
            .await?;
        self.events.record(&mut transaction, &Event::SignedIn, Some(origin), &actor(user)).await?;
        self.events.commit(transaction).await?;
        Ok(secret)
    }

    pub async fn session_user(&self, cookie: &SecretString) -> Result<Option<User>, StoreError> {
        let mut db = self.store.connection().await?;
        browser_sessions::user(&mut db, &Digest::of(cookie.expose_secret()), self.clock.now()).await
    }

    pub async fn end_session(
        &self,
        cookie: &SecretString,
        user: &User,
        origin: Origin,
    ) -> Result<(), StoreError> {
        let mut transaction = self.store.begin().await?;
        browser_sessions::delete(&mut transaction, &Digest::of(cookie.expose_secret())).await?;
        self.events.record(&mut transaction, &Event::SignedOut, Some(origin), &actor(user)).await?;
        self.events.commit(transaction).await
    }
}
