//! The user's answer to an authorization request.

use std::time::Duration;

use leastwise_audit::{Actor, Event, Origin};
use leastwise_base::{Digest, MINUTE, random_id};
use leastwise_identity::grant_actor;
use leastwise_policy::{Access, ServerAccess, ServerPolicy};
use leastwise_store::codes::{self, Code};
use leastwise_store::grants::{self, Grant};
use leastwise_store::users::User;
use leastwise_store::{Json, StoreError, Time, clients};

use crate::register::client_actor;
use crate::{AuthServer, AuthorizationRequest, ErrorCode};

const CODE_TTL: Duration = MINUTE.saturating_mul(2);
const MOST_PREDECESSORS: usize = 8;

/// What the user chose.
pub struct Consent<'a> {
    pub user: &'a User,
    pub server: &'a ServerPolicy,
    pub access: ServerAccess,
    pub lasts: Duration,
    /// Names this one submission of one form in one browser.
    pub submission: Digest,
}

impl AuthServer {
    /// Creates the grant, and returns the URL that takes its code to the client.
    pub async fn approve(
        &self,
        request: &AuthorizationRequest,
        consent: Consent<'_>,
        origin: Origin,
    ) -> Result<String, StoreError> {
        let Consent { user, server, access, lasts, submission } = consent;
        let (now, client) = (self.clock.now(), &request.client);
        // Derived and not random, so that a double click makes one grant and one redirect.
        let code = self.mac.sign(&["code", &submission.encode()]);

        // In turn with removals, so that none can miss this grant.
        let mut change = self.identity.change(Some(origin)).await?;
        if self
            .identity
            .person_by_id(&mut change.db, &user.id)
            .await?
            .role_in(&server.org)
            .is_none()
        {
            return Ok(request
                .callback
                .with_error(&ErrorCode::AccessDenied.hint("the user has no access")));
        }
        let steps_up_from = |earlier: &Grant| {
            earlier.client_id.as_ref() == Some(&client.id)
                && earlier.access.get(&server.name).is_some_and(|held| access.steps_up_from(held))
        };
        let earlier = grants::live_of_user(&mut change.db, &user.id, now).await?.into_iter();
        let predecessors = earlier.filter(steps_up_from).map(|grant| grant.id);
        let grant = Grant {
            id: random_id(),
            org_id: server.org.clone(),
            user_id: user.id.clone(),
            client_id: Some(client.id.clone()),
            name: client.name.clone(),
            access: Json(Access::from([(server.name.clone(), access.clone())])),
            predecessors: Json(predecessors.take(MOST_PREDECESSORS).collect()),
            created_at: Time(now),
            expires_at: Some(Time(now + lasts)),
            ..Grant::default()
        };
        let stored = Code {
            secret_hash: Digest::of(&code).encode(),
            grant_id: grant.id.clone(),
            redirect_uri: request.callback.uri.clone(),
            challenge: request.challenge.clone(),
            scopes_requested: request.scopes.join(" "),
            expires_at: Time(now + CODE_TTL),
            used_at: None,
        };
        grants::insert(&mut change.db, &grant).await?;
        if codes::insert(&mut change.db, &stored).await? {
            clients::mark_approved(&mut change.db, &client.id, now).await?;
            let (upstream, scopes) = (&server.name, &access.scopes);
            let event = Event::GrantCreated {
                upstream,
                scopes,
                bounds: &access.bounds,
                expires_at: now + lasts,
            };
            let actor = grant_actor(&mut change.db, &grant).await?;
            change.record(event, actor).await?;
            change.commit().await?;
        }
        Ok(request.callback.with(&[("code", &code)]))
    }

    /// Returns the URL that tells the client no.
    pub fn deny(&self, request: &AuthorizationRequest, user: &User, origin: Origin) -> String {
        let actor = Actor {
            user: Some(user.name.clone()),
            user_id: Some(user.id.clone()),
            ..client_actor(&request.client)
        };
        let upstream = request.server.as_ref().map_or("", |server| &server.name);
        self.events.note(&Event::ConsentDenied { upstream }, origin, &actor);
        request.callback.with_error(&ErrorCode::AccessDenied.hint("the user denied the request"))
    }
}
