//! Who a user is, as far as the policy can ask.

use std::sync::Arc;

use leastwise_policy::{Ceiling, Client, ServerPolicy, Subject};
use leastwise_store::grants::Grant;
use leastwise_store::users::{self, DEFAULT_ORG, User};
use leastwise_store::{Connection, StoreError};

use crate::AuthServer;

impl AuthServer {
    /// The most that `user` may grant to `client` on `server`, today.
    pub async fn ceiling(
        &self,
        server: &Arc<ServerPolicy>,
        user: &User,
        client: Option<Client>,
    ) -> Result<Ceiling, StoreError> {
        let mut db = self.store.connection().await?;
        Ok(Ceiling::new(server, subject(&mut db, user, client).await?))
    }
}

async fn subject(
    db: &mut Connection,
    user: &User,
    client: Option<Client>,
) -> Result<Subject, StoreError> {
    let role = users::role(db, DEFAULT_ORG, &user.id).await?;
    Ok(Subject::new(&user.email, role.map(|role| format!("role:{role}")), client))
}

pub(crate) async fn subject_of(db: &mut Connection, grant: &Grant) -> Result<Subject, StoreError> {
    let client = grant.client_id.clone().map(|id| Client { id, name: grant.name.clone() });
    let user = users::get(db, &grant.user_id).await?;
    subject(db, &user, client).await
}
