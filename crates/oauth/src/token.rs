//! The token endpoint (RFC 6749 §3.2), and what its flows share.

use std::sync::Arc;

use leastwise_audit::{Event, Origin};
use leastwise_base::random_id;
use leastwise_identity::grant_actor;
use leastwise_policy::{Authority, ServerAccess, ServerPolicy};
use leastwise_store::Transaction;
use leastwise_store::grants::Grant;
use serde_json::{Value, json};

use crate::ErrorCode::{InvalidScope, InvalidTarget, TemporarilyUnavailable, UnsupportedGrantType};
use crate::access_token::Claims;
use crate::subject::ceiling_of;
use crate::{AuthServer, OAuthError, Params, authorization_details};

pub const GRANT_TYPES: [&str; 2] = ["authorization_code", "refresh_token"];

/// A token request that has proved its right to a grant.
pub(crate) struct Issue<'a> {
    pub grant: &'a Grant,
    pub params: &'a Params,
    /// What the client asked for, for the log.
    pub requested: Vec<&'a str>,
    pub origin: Origin,
}

impl AuthServer {
    pub async fn token(
        &self,
        params: &Params,
        authorization: Option<&str>,
        origin: Origin,
    ) -> Result<Value, OAuthError> {
        let client = self.authenticate_client(params, authorization);
        match params.required("grant_type")? {
            "authorization_code" => self.redeem_code(&client.await?, params, origin).await,
            "refresh_token" => self.refresh(&client.await?, params, origin).await,
            _ => Err(UnsupportedGrantType.hint(format!("use {}", GRANT_TYPES.join(" or ")))),
        }
    }

    /// Signs an access token and commits. On an error the transaction is rolled back, so a
    /// request with a wrong `resource` or `scope` costs the client neither its code nor its token.
    pub(crate) async fn issue(
        &self,
        mut transaction: Transaction,
        Issue { grant, params, requested, origin }: Issue<'_>,
    ) -> Result<Value, OAuthError> {
        let (server, access) = self.server_of(grant, params)?;
        let person = self.identity.person_by_id(&mut transaction, &grant.user_id).await?;
        if person.is_unknown {
            return Err(TemporarilyUnavailable.hint("the user's sign-in provider can't be reached"));
        }
        let outsider = || OAuthError::invalid_grant("the user isn't in the server's org");
        let authority =
            Authority::new(ceiling_of(server, &person, grant).ok_or_else(outsider)?, access);
        let (scopes, pending) = scopes_of(&authority, access, params)?;
        let server = server.name.as_str();
        let now = self.clock.now();
        let expires_at = now + *self.config.access_ttl;
        let expires_at = grant.expires_at.map_or(expires_at, |end| end.0.min(expires_at));
        let claims = Claims {
            iss: self.issuer.to_string(),
            aud: self.issuer.endpoint(server),
            sub: grant.user_id.clone(),
            client_id: grant.client_id.clone().unwrap_or_default(),
            scope: scopes.join(" "),
            pending_scope: pending.join(" "),
            iat: now.seconds(),
            exp: expires_at.seconds(),
            jti: random_id(),
            grant_id: grant.id.clone(),
        };

        let event = Event::TokenIssued {
            jti: &claims.jti,
            grant_type: params.required("grant_type")?,
            upstream: server,
            scopes_requested: requested,
            scopes_granted: &scopes,
        };
        let actor = grant_actor(&mut transaction, grant).await?;
        self.events.record(&mut transaction, &event, Some(origin), &actor).await?;
        self.events.commit(transaction).await?;

        let mut tokens = json!({
            "access_token": self.signing_key.sign(&claims),
            "token_type": "Bearer",
            "expires_in": claims.exp - claims.iat,
            "refresh_token": self.refresh_token(&grant.id, grant.generation),
            "scope": claims.scope,
        });
        if !access.bounds.is_empty() {
            tokens["authorization_details"] = authorization_details::granted(&access.bounds);
        }
        Ok(tokens)
    }

    fn server_of<'a>(
        &self,
        grant: &'a Grant,
        params: &Params,
    ) -> Result<(&Arc<ServerPolicy>, &'a ServerAccess), OAuthError> {
        let granted = match self.named_server(params)? {
            Some(server) => grant.access.get_key_value(&server.name),
            None => grant.access.first_key_value(),
        };
        let (server, access) =
            granted.ok_or_else(|| InvalidTarget.hint("that resource was not approved"))?;
        let gone = || OAuthError::invalid_grant("the grant's server is no longer configured");
        Ok((self.policy.get(server).ok_or_else(gone)?, access))
    }
}

/// A token's scopes, and those that wait for an admin. They are worked out afresh for each token:
/// what was granted, is under today's ceiling, and is asked for.
fn scopes_of(
    authority: &Authority,
    access: &ServerAccess,
    params: &Params,
) -> Result<(Vec<String>, Vec<String>), OAuthError> {
    let mut scopes = authority.token_scopes(access);
    let mut pending: Vec<_> = authority.awaiting().map(|scope| scope.name.clone()).collect();
    if scopes.is_empty() && pending.is_empty() {
        return Err(OAuthError::invalid_grant("none of the grant's scopes is allowed now"));
    }
    // RFC 6749 §6: a refresh may ask for less. With a code, the user's choice stands.
    let asked = params.scopes()?;
    if params.required("grant_type")? == "refresh_token" && !asked.is_empty() {
        scopes.retain(|scope| asked.contains(&scope.as_str()));
        pending.retain(|scope| asked.contains(&scope.as_str()));
    }
    if scopes.is_empty() && pending.is_empty() {
        return Err(InvalidScope.hint("none of those scopes was approved"));
    }
    Ok((scopes, pending))
}
