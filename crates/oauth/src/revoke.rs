//! The revocation endpoint (RFC 7009). Either kind of token ends the whole grant.

use leastwise_audit::Origin;
use leastwise_identity::Revocation;
use leastwise_store::grants;

use crate::{AuthServer, OAuthError, Params};

impl AuthServer {
    pub async fn revoke_token(
        &self,
        params: &Params,
        authorization: Option<&str>,
        origin: Origin,
    ) -> Result<(), OAuthError> {
        let client = self.authenticate_client(params, authorization).await?;
        let token = params.required("token")?;
        let grant_id = match self.read_refresh_token(token) {
            Some((grant_id, _)) => Some(grant_id.to_owned()),
            None => self.signing_key.verify(token).map(|claims| claims.grant_id),
        };
        // RFC 7009 §2.2: a token that is already worthless is no error.
        let Some(grant_id) = grant_id else { return Ok(()) };
        let mut transaction = self.store.begin().await?;
        let Some(grant) = grants::find(&mut transaction, &grant_id).await? else { return Ok(()) };

        // RFC 7009 §2.1.
        if grant.client_id.as_ref() != Some(&client.id) {
            return Err(OAuthError::invalid_grant("the token is another client's"));
        }
        Ok(self.revoke_in(transaction, &grant, Revocation::ByClient, origin).await?)
    }
}
