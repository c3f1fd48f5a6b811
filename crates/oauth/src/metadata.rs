//! Discovery documents.

use serde_json::{Value, json};

use crate::AuthServer;
use crate::client_auth::AUTH_METHODS;
use crate::token::GRANT_TYPES;

impl AuthServer {
    /// RFC 8414 §2.
    pub fn metadata(&self) -> Value {
        let issuer = self.issuer.as_str();
        json!({
            "issuer": issuer,
            "authorization_endpoint": format!("{issuer}/oauth/authorize"),
            "token_endpoint": format!("{issuer}/oauth/token"),
            "registration_endpoint": format!("{issuer}/oauth/register"),
            "revocation_endpoint": format!("{issuer}/oauth/revoke"),
            "jwks_uri": format!("{issuer}/oauth/jwks"),
            "scopes_supported": self.all_scopes(),
            "response_types_supported": ["code"],
            "response_modes_supported": ["query"],
            "grant_types_supported": GRANT_TYPES,
            "token_endpoint_auth_methods_supported": AUTH_METHODS,
            "revocation_endpoint_auth_methods_supported": AUTH_METHODS,
            "authorization_details_types_supported": [crate::authorization_details::TYPE],
            "code_challenge_methods_supported": ["S256"],
            "authorization_response_iss_parameter_supported": true,
        })
    }

    /// RFC 9728 §2, for one server. With none named it is the only one, or else the whole gateway.
    pub fn resource_metadata(&self, server: Option<&str>) -> Option<Value> {
        let server = match server {
            Some(name) => Some(self.policy.get(name)?),
            None => self.only_server(),
        };
        let (resource, name, scopes) = match server {
            Some(server) => {
                let scopes = server.scope_names().collect();
                (self.issuer.endpoint(&server.name), server.name.as_str(), scopes)
            }
            None => (self.issuer.to_string(), "Leastwise", self.all_scopes()),
        };
        Some(json!({
            "resource": resource,
            "resource_name": name,
            "authorization_servers": [self.issuer.as_str()],
            "scopes_supported": scopes,
            "bearer_methods_supported": ["header"],
        }))
    }

    /// RFC 7517 §5.
    pub fn jwks(&self) -> Value {
        json!({ "keys": [self.signing_key.public] })
    }

    fn all_scopes(&self) -> Vec<&str> {
        let mut scopes: Vec<_> =
            self.policy.values().flat_map(|server| server.scope_names()).collect();
        scopes.sort_unstable();
        scopes.dedup();
        scopes
    }
}
