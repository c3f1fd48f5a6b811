//! The authorization server: clients, grants, tokens and API keys. One file for each flow.

mod access_token;
mod api_keys;
mod authenticate;
mod authorization_details;
mod authorize;
mod client_auth;
mod code;
mod config;
mod consent;
mod error;
mod grants;
mod metadata;
mod params;
mod redirect_uri;
mod refresh;
mod register;
mod resource;
mod revoke;
mod scope_requests;
mod subject;
mod token;

use std::sync::Arc;

use leastwise_audit::Events;
use leastwise_base::{Clock, MacKey, PublicUrl, random_secret};
use leastwise_identity::Identity;
use leastwise_policy::Policy;
use leastwise_store::{MasterKey, Store, StoreError, sealed_keys};
use secrecy::ExposeSecret;

pub use api_keys::{KeyError, NewKey};
pub use authenticate::{AuthError, Caller, Standing};
pub use authorize::{AuthorizationRequest, AuthorizeError};
pub use config::TokensConfig;
pub use consent::Consent;
pub use error::{ErrorCode, OAuthError};
pub use params::Params;
pub use redirect_uri::Destination;
pub use scope_requests::ScopeRequest;
pub use subject::ceiling;

use crate::access_token::SigningKey;

pub struct AuthServer {
    issuer: PublicUrl,
    policy: Arc<Policy>,
    config: TokensConfig,
    store: Store,
    events: Arc<Events>,
    clock: Clock,
    signing_key: SigningKey,
    mac: MacKey,
    callers: authenticate::Callers,
    identity: Arc<Identity>,
}

impl AuthServer {
    /// Loads the gateway's keys from the store, making them at the first start.
    pub async fn open(
        config: TokensConfig,
        identity: Arc<Identity>,
        master: &MasterKey,
    ) -> Result<Self, StoreError> {
        let Identity { public_url, store, events, clock, .. } = &*identity;
        let (issuer, store, events, clock) =
            (public_url.clone(), store.clone(), events.clone(), clock.clone());
        let policy = Arc::clone(identity.policy());
        let (mut db, now) = (store.connection().await?, clock.now());
        let mac = sealed_keys::get_or_create(&mut db, master, "mac", random_secret, now).await?;
        let signing_key = match &config.signing_key {
            Some(key) => key.value.clone(),
            None => {
                let make = SigningKey::generate_pem;
                let pem = sealed_keys::get_or_create(&mut db, master, "signing", make, now).await?;
                SigningKey::from_pem(pem.expose_secret()).expect("we made and sealed this key")
            }
        };
        let mac = MacKey::new(mac.expose_secret().as_bytes());
        let callers = Default::default();
        Ok(Self {
            issuer,
            policy,
            config,
            store,
            events,
            clock,
            signing_key,
            mac,
            callers,
            identity,
        })
    }

    /// The key that makes values which only this gateway could have made.
    pub fn mac(&self) -> &MacKey {
        &self.mac
    }
}
