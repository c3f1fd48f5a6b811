//! From a bearer credential to the grant behind it. A warm credential costs one hash and one lookup.

use std::collections::BTreeMap;
use std::sync::Arc;

use leastwise_audit::{Actor, AuthResult};
use leastwise_base::{Address, Digest, MINUTE, Timestamp, is_id};
use leastwise_identity::{Liveness, grant_actor};
use leastwise_policy::{Access, Authority, Ceiling, ServerAccess, ServerPolicy, Subject};
use leastwise_store::StoreError;
use leastwise_store::grants::{self, Grant};
use moka::sync::Cache;
use tokio_util::sync::CancellationToken;

use crate::subject::ceiling_of;
use crate::{AuthServer, api_keys};

/// Whoever holds one genuine credential, or calls from one address with none.
pub struct Caller {
    pub grant: Grant,
    pub actor: Actor,
    /// By server: just those that the credential is for.
    standings: BTreeMap<String, Arc<Standing>>,
    token_expires_at: Option<Timestamp>,
    liveness: Arc<Liveness>,
    /// Of the liveness, from before the store was read.
    version: u64,
    /// When what a sign-in provider last said of the user runs out.
    known_until: Option<Timestamp>,
    is_unknown: bool,
}

/// What a caller has at one server.
pub struct Standing {
    /// What the credential says.
    pub access: ServerAccess,
    /// What that comes to today.
    pub authority: Authority,
}

impl Caller {
    pub fn standing(&self, server: &str) -> Option<&Arc<Standing>> {
        self.standings.get(server)
    }

    /// Cancelled at the moment that the grant is revoked.
    pub fn revoked(&self) -> &CancellationToken {
        &self.liveness.revoked
    }

    /// False once the grant, or where its user stands, may have changed.
    pub fn is_current(&self, now: Timestamp) -> bool {
        self.version == self.liveness.version()
            && !self.is_unknown
            && self.known_until.is_none_or(|end| now < end)
    }

    /// The grants whose sessions, tasks and request state this caller may use: its own first.
    pub fn lineage(&self) -> impl Iterator<Item = &str> {
        [&self.grant.id].into_iter().chain(self.grant.predecessors.iter()).map(String::as_str)
    }

    fn check(&self, now: Timestamp) -> Result<(), AuthResult> {
        let expired =
            self.grant.has_expired(now) || self.token_expires_at.is_some_and(|end| end <= now);
        match (self.revoked().is_cancelled(), expired) {
            (true, _) => Err(AuthResult::Revoked),
            (_, true) => Err(AuthResult::Expired),
            _ => Ok(()),
        }
    }
}

pub enum AuthError {
    /// With the caller where the credential is genuine, so that the log can name it.
    Refused(AuthResult, Option<Arc<Caller>>),
    /// The user's sign-in provider has been out of reach for longer than `hold`.
    Unknown(Arc<Caller>),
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
        now: Timestamp,
    ) -> Result<Arc<Caller>, AuthError> {
        let digest = Digest::of(credential);
        let caller = match self.callers.0.get(&digest) {
            Some(caller) if caller.is_current(now) => caller,
            _ => {
                // Boxed, so that the warm path doesn't carry the cold one's state.
                let caller = Arc::new(Box::pin(self.verify(credential)).await?);
                self.callers.0.insert(digest, Arc::clone(&caller));
                caller
            }
        };
        match caller.check(now) {
            Ok(()) if caller.is_unknown => return Err(AuthError::Unknown(caller)),
            Ok(()) => caller.liveness.note_use(now),
            Err(refusal) => return Err(AuthError::Refused(refusal, Some(caller))),
        }
        Ok(caller)
    }

    /// The implicit grant of an address, for the scopes that are marked `anonymous`.
    pub fn anonymous(&self, address: Address) -> Arc<Caller> {
        // No header can hold a line break, so no credential has this digest.
        self.callers.0.get_with(Digest::of(format!("\n{address}")), || {
            let grant = Grant {
                id: format!("anonymous:{address}"),
                user_id: "anonymous".into(),
                ..Grant::default()
            };
            let open = self.policy.values().filter(|server| server.allows_anonymous());
            let access =
                open.map(|server| (server.name.clone(), ServerAccess::default())).collect();
            let liveness = self.identity.live.watch(&grant.id);
            Arc::new(Caller {
                actor: Actor { grant_id: Some(grant.id.clone()), ..Actor::default() },
                standings: self.standings(
                    &access,
                    |server| Some(Ceiling::new(server, Subject::default())),
                    None,
                ),
                known_until: None,
                is_unknown: false,
                token_expires_at: None,
                version: liveness.version(),
                liveness,
                grant,
            })
        })
    }

    async fn verify(&self, credential: &str) -> Result<Caller, AuthError> {
        match credential.strip_prefix(api_keys::PREFIX) {
            Some(key) => self.verify_key(key).await,
            None => self.verify_access_token(credential).await,
        }
    }

    async fn verify_key(&self, key: &str) -> Result<Caller, AuthError> {
        let (id, secret) = key.split_once('.').filter(|(id, _)| is_id(id)).ok_or(INVALID)?;
        let caller = self.load(id, None).await?;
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
        let scopes = [&claims.scope, &claims.pending_scope]
            .into_iter()
            .flat_map(|scopes| scopes.split_whitespace());
        let scopes: Vec<_> = scopes.map(str::to_owned).collect();
        let mut caller = self.load(&claims.grant_id, Some(&scopes)).await?;
        caller.token_expires_at = Some(claims.exp.saturating_mul(1000).into());
        caller.standings.retain(|server, _| claims.aud == self.issuer.endpoint(server));
        Ok(caller)
    }

    async fn load(
        &self,
        grant_id: &str,
        token_scopes: Option<&[String]>,
    ) -> Result<Caller, AuthError> {
        let liveness = self.identity.live.watch(grant_id);
        let version = liveness.version();
        let mut db = self.store.connection().await?;
        let grant = grants::find(&mut db, grant_id).await?.ok_or(INVALID)?;
        if grant.revoked_at.is_some() {
            liveness.revoked.cancel();
        }
        let person = self.identity.person_by_id(&mut db, &grant.user_id).await?;
        let standings = self.standings(
            &grant.access,
            |server| ceiling_of(server, &person, &grant),
            token_scopes,
        );
        let (actor, known_until, is_unknown) =
            (grant_actor(&mut db, &grant).await?, person.known_until, person.is_unknown);
        Ok(Caller {
            grant,
            actor,
            standings,
            token_expires_at: None,
            liveness,
            version,
            known_until,
            is_unknown,
        })
    }

    fn standings(
        &self,
        access: &Access,
        ceiling: impl Fn(&Arc<ServerPolicy>) -> Option<Ceiling>,
        token_scopes: Option<&[String]>,
    ) -> BTreeMap<String, Arc<Standing>> {
        let standing = |(server, access): (&String, &ServerAccess)| {
            let mut authority = Authority::new(ceiling(self.policy.get(server)?)?, access);
            let mut access = access.clone();
            if let Some(scopes) = token_scopes {
                (authority, access.scopes) = (authority.narrowed_to(scopes), scopes.to_vec());
            }
            Some((server.clone(), Arc::new(Standing { access, authority })))
        };
        access.iter().filter_map(standing).collect()
    }
}
