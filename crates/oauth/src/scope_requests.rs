//! Scopes that a user has ticked, and that a grant gets only once an admin agrees.

use leastwise_audit::{Event, Origin};
use leastwise_base::is_id;
use leastwise_policy::{Authority, Ceiling};
use leastwise_store::grants::{self, Grant};
use leastwise_store::{Connection, StoreError};

use crate::AuthServer;
use crate::grants::actor;
use crate::subject::subject_of;

pub struct ScopeRequest {
    pub grant: Grant,
    pub user: String,
    pub server: String,
    pub scopes: Vec<String>,
}

impl AuthServer {
    /// The newest first.
    pub async fn scope_requests(&self) -> Result<Vec<ScopeRequest>, StoreError> {
        let mut requests = Vec::new();
        if self.policy.values().flat_map(|server| &server.scopes).any(|scope| scope.admin_approval)
        {
            let mut db = self.store.connection().await?;
            for grant in grants::live(&mut db, self.clock.now()).await? {
                requests.extend(self.requests_of(&mut db, &grant).await?);
            }
        }
        Ok(requests)
    }

    /// Answers all that a grant waits for. False if it waits for nothing. `admin` is for the log.
    pub async fn answer_scope_request(
        &self,
        grant_id: &str,
        approve: bool,
        admin: &str,
        origin: Origin,
    ) -> Result<bool, StoreError> {
        let mut transaction = self.store.begin().await?;
        let grant =
            if is_id(grant_id) { grants::lock(&mut transaction, grant_id).await? } else { None };
        let Some(mut grant) = grant.filter(|grant| grant.is_live(self.clock.now())) else {
            return Ok(false);
        };
        let requests = self.requests_of(&mut transaction, &grant).await?;
        let actor = actor(&mut transaction, &grant).await?;
        for ScopeRequest { server, scopes, .. } in &requests {
            let answers = &mut grant.access.0.entry(server.clone()).or_default().admin;
            answers.extend(scopes.iter().map(|scope| (scope.clone(), approve)));
            let event = Event::ScopesDecided { upstream: server, scopes, approved: approve, admin };
            self.events.record(&mut transaction, &event, Some(origin), &actor).await?;
        }
        grants::save_access(&mut transaction, &grant).await?;
        self.events.commit(transaction).await?;
        self.liveness.change(&grant.id);
        Ok(!requests.is_empty())
    }

    async fn requests_of(
        &self,
        db: &mut Connection,
        grant: &Grant,
    ) -> Result<Vec<ScopeRequest>, StoreError> {
        let mut requests = Vec::new();
        for (server, access) in grant.access.iter() {
            let Some(policy) =
                self.policy.get(server).filter(|policy| policy.may_await_admin(access))
            else {
                continue;
            };
            let subject = subject_of(db, grant).await?;
            let user = subject.user.clone().unwrap_or_default();
            let authority = Authority::new(Ceiling::new(policy, subject), access);
            let scopes: Vec<_> = authority.awaiting().map(|scope| scope.name.clone()).collect();
            if !scopes.is_empty() {
                requests.push(ScopeRequest {
                    grant: grant.clone(),
                    user,
                    server: server.clone(),
                    scopes,
                });
            }
        }
        Ok(requests)
    }
}
