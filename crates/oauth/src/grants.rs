//! Listing grants and taking them back.

use leastwise_audit::{Actor, Event, Origin};
use leastwise_base::is_id;
use leastwise_store::grants::{self, Grant};
use leastwise_store::{Connection, StoreError, Transaction, users};

use crate::AuthServer;

#[derive(Clone, Copy, Debug)]
pub enum Revocation {
    ByUser,
    ByClient,
    ByOperator,
    CodeReuse,
    RefreshReuse,
}

impl Revocation {
    /// The word for the log, and the event that comes before `grant_revoked`, if any.
    fn describe(self) -> (&'static str, Option<Event<'static>>) {
        match self {
            Self::ByUser => ("user", None),
            Self::ByClient => ("client", None),
            Self::ByOperator => ("operator", None),
            Self::CodeReuse => ("code_reuse", Some(Event::CodeReuse)),
            Self::RefreshReuse => ("refresh_reuse", Some(Event::RefreshReuse)),
        }
    }
}

impl AuthServer {
    /// A user's grants and keys that still work, the newest first.
    pub async fn grants_of(&self, user_id: &str) -> Result<Vec<Grant>, StoreError> {
        self.save_last_use().await?;
        grants::live_of_user(&mut *self.store.connection().await?, user_id, self.clock.now()).await
    }

    /// Revokes the grant `id`. False if there is none, or it isn't one that `may_revoke`.
    pub async fn revoke_grant(
        &self,
        id: &str,
        may_revoke: impl FnOnce(&Grant) -> bool,
        why: Revocation,
        origin: Origin,
    ) -> Result<bool, StoreError> {
        if !is_id(id) {
            return Ok(false);
        }
        let mut transaction = self.store.begin().await?;
        let Some(grant) = grants::find(&mut transaction, id).await?.filter(may_revoke) else {
            return Ok(false);
        };
        // Or the client would fall back on the grant that it had before it stepped up.
        let mut lineage = Vec::new();
        for earlier in grant.predecessors.iter() {
            lineage.extend(grants::find(&mut transaction, earlier).await?);
        }
        lineage.push(grant);
        self.revoke_in(transaction, &lineage, why, origin).await.map(|()| true)
    }

    pub async fn revoke_all(&self, user_id: &str, origin: Origin) -> Result<(), StoreError> {
        let mut transaction = self.store.begin().await?;
        let grants = grants::live_of_user(&mut transaction, user_id, self.clock.now()).await?;
        self.revoke_in(transaction, &grants, Revocation::ByUser, origin).await
    }

    /// Every revocation ends here: durable and logged first, then felt by all that is in flight.
    pub(crate) async fn revoke_in(
        &self,
        mut transaction: Transaction,
        grants: &[Grant],
        why: Revocation,
        origin: Origin,
    ) -> Result<(), StoreError> {
        for grant in grants {
            if grants::revoke(&mut transaction, &grant.id, self.clock.now()).await? {
                let actor = actor(&mut transaction, grant).await?;
                let (reason, cause) = why.describe();
                for event in cause.into_iter().chain([Event::GrantRevoked { reason }]) {
                    self.events.record(&mut transaction, &event, Some(origin), &actor).await?;
                }
            }
        }
        self.events.commit(transaction).await?;
        grants.iter().for_each(|grant| self.liveness.revoke(&grant.id));
        Ok(())
    }

    /// Writes down when grants were last used. Calls note it in memory only.
    pub async fn save_last_use(&self) -> Result<(), StoreError> {
        let used = self.liveness.take_uses();
        if !used.is_empty() {
            let mut transaction = self.store.begin().await?;
            for (id, at) in used {
                grants::mark_used(&mut transaction, &id, at).await?;
            }
            transaction.commit().await?;
        }
        Ok(())
    }
}

/// How the audit log names a grant.
pub async fn actor(db: &mut Connection, grant: &Grant) -> Result<Actor, StoreError> {
    Ok(Actor {
        user: Some(users::get(db, &grant.user_id).await?.email),
        user_id: Some(grant.user_id.clone()),
        org: Some(grant.org_id.clone()),
        grant_id: Some(grant.id.clone()),
        auth_key_id: grant.is_key().then(|| grant.id.clone()),
        oauth_client_id: grant.client_id.clone(),
        oauth_client_name: grant.client_id.as_ref().map(|_| grant.name.clone()),
    })
}
