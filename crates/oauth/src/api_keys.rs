//! API keys: grants with a secret, written `lw_sk_<id>.<secret>`.

use std::time::Duration;

use leastwise_audit::Event;
use leastwise_base::config::unknown;
use leastwise_base::{Digest, random_id, random_secret};
use leastwise_identity::{Admin, Person, grant_actor};
use leastwise_policy::{Access, Bounds};
use leastwise_store::grants::{self, Grant};
use leastwise_store::{Json, StoreError, Time};
use secrecy::{ExposeSecret, SecretString};

use crate::register::display_name;
use crate::{AuthServer, ceiling};

pub(crate) const PREFIX: &str = "lw_sk_";

pub struct NewKey<'a> {
    pub person: &'a Person,
    pub name: &'a str,
    pub server: &'a str,
    pub scopes: &'a [String],
    pub bounds: &'a Bounds,
    pub lasts: Option<Duration>,
}

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl AuthServer {
    /// Returns the grant and its key, which can't be shown again.
    pub async fn create_key(
        &self,
        admin: &Admin,
        new: NewKey<'_>,
    ) -> Result<(Grant, SecretString), KeyError> {
        let invalid = KeyError::Invalid;
        let name = display_name(new.name).ok_or_else(|| invalid("a key needs a name".into()))?;
        let own = || self.policy.values().filter(|server| admin.of_org(&server.org).is_ok());
        let server = (own().find(|server| server.name == new.server)).ok_or_else(|| {
            invalid(unknown("server", new.server, own().map(|server| server.name.as_str())))
        })?;
        let outsider = || {
            invalid(format!(
                "{} is no active member of the org {}",
                new.person.user.name, server.org
            ))
        };
        let scopes: Vec<_> = new.scopes.iter().map(String::as_str).collect();
        let mut access = ceiling(server, new.person, None)
            .ok_or_else(outsider)?
            .grant(&scopes, new.bounds)
            .map_err(invalid)?;
        // Only an admin can make a key, so it needs no second one's approval.
        let approved = server
            .scopes
            .iter()
            .filter(|scope| scope.admin_approval && server.may_await_admin(&access));
        access.admin = approved.map(|scope| (scope.name.clone(), true)).collect();

        let (secret, now) = (random_secret(), self.clock.now());
        let secret = secret.expose_secret();
        let grant = Grant {
            id: random_id(),
            org_id: server.org.clone(),
            user_id: new.person.user.id.clone(),
            secret_hash: Some(Digest::of(secret).encode()),
            secret_hint: Some(secret[secret.len() - 4..].to_owned()),
            name,
            access: Json(Access::from([(server.name.clone(), access.clone())])),
            created_at: Time(now),
            expires_at: new.lasts.map(|lasts| Time(now + lasts)),
            ..Grant::default()
        };
        let mut change = self.identity.change(Some(admin.origin)).await?;
        // They may have been removed since they were read.
        let person = self.identity.person_by_id(&mut change.db, &grant.user_id).await?;
        person.role_in(&server.org).ok_or_else(outsider)?;
        change.admin = Some(admin.name().to_owned());
        grants::insert(&mut change.db, &grant).await?;
        let event = Event::KeyCreated {
            name: &grant.name,
            upstream: new.server,
            scopes: &access.scopes,
            bounds: &access.bounds,
        };
        let actor = grant_actor(&mut change.db, &grant).await?;
        change.record(event, actor).await?;
        change.commit().await?;

        let key = format!("{PREFIX}{}.{secret}", grant.id).into();
        Ok((grant, key))
    }

    /// Every key in the admin's orgs that still works, the newest first.
    pub async fn keys(&self, admin: &Admin) -> Result<Vec<Grant>, StoreError> {
        self.save_last_use().await?;
        let mut keys =
            grants::live_keys(&mut *self.store.connection().await?, self.clock.now()).await?;
        keys.retain(|key| admin.of_org(&key.org_id).is_ok());
        Ok(keys)
    }
}
