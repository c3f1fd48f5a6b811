//! Dynamic client registration (RFC 7591).

use leastwise_audit::{Actor, Event, Origin};
use leastwise_base::{Digest, is_invisible, random_id, random_secret};
use leastwise_store::clients::{self, Client};
use leastwise_store::{Json, Time};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use crate::ErrorCode::{InvalidClientMetadata, InvalidRedirectUri};
use crate::client_auth::AUTH_METHODS;
use crate::token::GRANT_TYPES;
use crate::{AuthServer, OAuthError, redirect_uri};

const MOST_REDIRECT_URIS: usize = 20;
const LONGEST_NAME: usize = 100;

/// RFC 7591 §2: what we don't understand is ignored. That includes `scope`, which is no ceiling.
#[derive(serde::Deserialize)]
struct Metadata {
    client_name: Option<String>,
    redirect_uris: Option<Vec<String>>,
    grant_types: Option<Vec<String>>,
    token_endpoint_auth_method: Option<String>,
}

impl AuthServer {
    pub async fn register(&self, body: &[u8], origin: Origin) -> Result<Value, OAuthError> {
        let metadata: Metadata = serde_json::from_slice(body).map_err(|_| {
            InvalidClientMetadata.hint("the body must be a JSON object of client metadata")
        })?;
        let redirect_uris = metadata.redirect_uris.unwrap_or_default();
        if !(1..=MOST_REDIRECT_URIS).contains(&redirect_uris.len()) {
            let hint = format!("redirect_uris must list 1 to {MOST_REDIRECT_URIS} URIs");
            return Err(InvalidRedirectUri.hint(hint));
        }
        for uri in &redirect_uris {
            redirect_uri::check(uri).map_err(|hint| InvalidRedirectUri.hint(hint))?;
        }
        if metadata
            .grant_types
            .is_some_and(|types| !types.iter().any(|t| t == "authorization_code"))
        {
            return Err(InvalidClientMetadata.hint("grant_types must include authorization_code"));
        }
        let method =
            metadata.token_endpoint_auth_method.as_deref().unwrap_or("client_secret_basic");
        if !AUTH_METHODS.contains(&method) {
            let hint =
                format!("token_endpoint_auth_method must be one of {}", AUTH_METHODS.join(", "));
            return Err(InvalidClientMetadata.hint(hint));
        }

        let secret = (method != "none").then(random_secret);
        let client = Client {
            id: random_id(),
            name: display_name(metadata.client_name.as_deref().unwrap_or_default())
                .unwrap_or_else(|| "Unnamed client".to_owned()),
            redirect_uris: Json(redirect_uris),
            secret_hash: secret.as_ref().map(|secret| Digest::of(secret.expose_secret()).encode()),
            created_at: Time(self.clock.now()),
            approved_at: None,
        };
        let mut transaction = self.store.begin().await?;
        clients::insert(&mut transaction, &client).await?;
        let (event, actor) = (Event::ClientRegistered, client_actor(&client));
        self.events.record(&mut transaction, &event, Some(origin), &actor).await?;
        self.events.commit(transaction).await?;

        // RFC 7591 §3.2.1. An unset field is left out: some clients' schemas refuse a null.
        let mut reply = json!({
            "client_id": client.id,
            "client_id_issued_at": client.created_at.0.seconds(),
            "client_name": client.name,
            "redirect_uris": *client.redirect_uris,
            "grant_types": GRANT_TYPES,
            "response_types": ["code"],
            "token_endpoint_auth_method": method,
        });
        if let Some(secret) = secret {
            reply["client_secret"] = secret.expose_secret().into();
            reply["client_secret_expires_at"] = 0.into();
        }
        Ok(reply)
    }
}

pub(crate) fn client_actor(client: &Client) -> Actor {
    Actor {
        oauth_client_id: Some(client.id.clone()),
        oauth_client_name: Some(client.name.clone()),
        ..Actor::default()
    }
}

/// A name on one line, without the invisible characters that could reorder the text around it.
pub(crate) fn display_name(name: &str) -> Option<String> {
    let words = name.split_whitespace().collect::<Vec<_>>().join(" ");
    let name: String = words.chars().filter(|c| !is_invisible(*c)).take(LONGEST_NAME).collect();
    Some(name).filter(|name| !name.trim().is_empty())
}
