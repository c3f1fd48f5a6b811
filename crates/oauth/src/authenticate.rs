//! From a bearer credential to the grant behind it. A warm credential costs one hash and one lookup.

use std::sync::Arc;

use leastwise_audit::{Actor, AuthResult};
use leastwise_base::{Digest, MINUTE, Timestamp};
use leastwise_policy::{Access, ServerAccess};
use leastwise_store::StoreError;
use leastwise_store::grants::{self, Grant};
use moka::sync::Cache;
use tokio_util::sync::CancellationToken;

use crate::grants::{actor, is_id};
use crate::liveness::Liveness;
use crate::{AuthServer, api_keys};

/// Whoever holds one genuine credential.
pub struct Caller {
    pub grant: Grant,
    pub actor: Actor,
    /// The grant's access, cut to what this credential carries.
    access: Access,
    token_expires_at: Option<Timestamp>,
    liveness: Arc<Liveness>,
}

impl Caller {
    /// What the credential carries for `server`: nothing, if it is for another.
    pub fn access(&self, server: &str) -> &ServerAccess {
        static NOTHING: ServerAccess = ServerAccess::NOTHING;
        self.access.get(server).unwrap_or(&NOTHING)
    }

    /// Cancelled at the moment that the grant is revoked.
    pub fn revoked(&self) -> &CancellationToken {
        &self.liveness.revoked
    }

    /// The grants whose sessions, tasks and request state this caller may use: its own first.
    pub fn lineage(&self) -> impl Iterator<Item = &str> {
        [&self.grant.id].into_iter().chain(self.grant.predecessors.iter()).map(String::as_str)
    }

    fn standing(&self, server: &str, now: Timestamp) -> AuthResult {
        if self.revoked().is_cancelled() {
            AuthResult::Revoked
        } else if self.grant.has_expired(now) || self.token_expires_at.is_some_and(|end| end <= now)
        {
            AuthResult::Expired
        } else if !self.access.contains_key(server) {
            AuthResult::BadAudience
        } else {
            AuthResult::Ok
        }
    }
}

pub enum AuthError {
    /// With the caller where the credential is genuine, so that the log can name it.
    Refused(AuthResult, Option<Arc<Caller>>),
    Store(StoreError),
}

impl From<StoreError> for AuthError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

const INVALID: AuthError = AuthError::Refused(AuthResult::Invalid, None);

/// Genuine credentials by their digest. A revocation needs no eviction: it shows in [`Liveness`].
pub(crate) struct Callers(Cache<Digest, Arc<Caller>>);

impl Default for Callers {
    fn default() -> Self {
        // The time limit is a backstop for changes made to the database from outside.
        Self(Cache::builder().max_capacity(100_000).time_to_live(MINUTE).build())
    }
}

impl AuthServer {
    pub async fn authenticate(
        &self,
        credential: &str,
        server: &str,
        now: Timestamp,
    ) -> Result<Arc<Caller>, AuthError> {
        let digest = Digest::of(credential);
        let caller = match self.callers.0.get(&digest) {
            Some(caller) => caller,
            None => {
                // Boxed, so that the warm path doesn't carry the cold one's state.
                let caller = Arc::new(Box::pin(self.verify(credential)).await?);
                self.callers.0.insert(digest, Arc::clone(&caller));
                caller
            }
        };
        match caller.standing(server, now) {
            AuthResult::Ok => caller.liveness.note_use(now),
            refusal => return Err(AuthError::Refused(refusal, Some(caller))),
        }
        Ok(caller)
    }

    async fn verify(&self, credential: &str) -> Result<Caller, AuthError> {
        match credential.strip_prefix(api_keys::PREFIX) {
            Some(key) => self.verify_key(key).await,
            None => self.verify_access_token(credential).await,
        }
    }

    async fn verify_key(&self, key: &str) -> Result<Caller, AuthError> {
        let (id, secret) = key.split_once('.').filter(|(id, _)| is_id(id)).ok_or(INVALID)?;
        let caller = self.load(id).await?;
        match &caller.grant.secret_hash {
            Some(hash) if Digest::of(secret).matches(hash) => Ok(caller),
            _ => Err(INVALID),
        }
    }

    /// RFC 9068 §4.
    async fn verify_access_token(&self, token: &str) -> Result<Caller, AuthError> {
        let claims = self.signing_key.verify(token).ok_or(INVALID)?;
        if claims.iss != self.issuer.as_str() {
            return Err(AuthError::Refused(AuthResult::BadIssuer, None));
        }
        let mut caller = self.load(&claims.grant_id).await?;
        caller.token_expires_at = Some(claims.exp.saturating_mul(1000).into());
        caller.access.retain(|server, access| {
            access.scopes.retain(|held| claims.scope.split(' ').any(|scope| scope == held));
            claims.aud == self.issuer.endpoint(server)
        });
        Ok(caller)
    }

    async fn load(&self, grant_id: &str) -> Result<Caller, AuthError> {
        let liveness = self.liveness.watch(grant_id);
        let mut db = self.store.connection().await?;
        let grant = grants::find(&mut db, grant_id).await?.ok_or(INVALID)?;
        if grant.revoked_at.is_some() {
            liveness.revoked.cancel();
        }
        let (actor, access) = (actor(&mut db, &grant).await?, grant.access.0.clone());
        Ok(Caller { grant, actor, access, token_expires_at: None, liveness })
    }
}
