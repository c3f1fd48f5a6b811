//! Resource indicators (RFC 8707): which server a request is for.

use std::sync::Arc;

use leastwise_policy::ServerPolicy;
use url::Url;

use crate::ErrorCode::InvalidTarget;
use crate::{AuthServer, OAuthError, Params};

impl AuthServer {
    /// The server that `resource` names. `None` if there is no `resource`, or it names just
    /// the gateway. Clients add slashes, keep queries and repeat the parameter; all that is merged.
    pub(crate) fn named_server(
        &self,
        params: &Params,
    ) -> Result<Option<&Arc<ServerPolicy>>, OAuthError> {
        let mut named: Option<&Arc<ServerPolicy>> = None;
        for resource in params.all("resource") {
            let unknown = || InvalidTarget.hint("resource is not a server of this gateway");
            let url = Url::parse(resource).ok().filter(|url| self.issuer.holds(url));
            let url = url.ok_or_else(unknown)?;
            let server = match url.path().trim_end_matches('/') {
                "" | "/mcp" => continue,
                path => path.strip_prefix("/mcp/").and_then(|name| self.policy.get(name)),
            };
            let server = server.ok_or_else(unknown)?;
            if named.replace(server).is_some_and(|other| other.name != server.name) {
                return Err(InvalidTarget.hint("a token is for one server; name only one resource"));
            }
        }
        Ok(named)
    }

    pub(crate) fn only_server(&self) -> Option<&Arc<ServerPolicy>> {
        self.policy.values().next().filter(|_| self.policy.len() == 1)
    }
}
