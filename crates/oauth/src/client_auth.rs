//! Client authentication at the token and revocation endpoints (RFC 6749 §2.3).

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use leastwise_base::Digest;
use leastwise_store::clients::{self, Client};

use crate::{AuthServer, ErrorCode, OAuthError, Params};

pub const AUTH_METHODS: [&str; 3] = ["none", "client_secret_basic", "client_secret_post"];

impl AuthServer {
    /// A secret is taken from the header or the body, whichever way the client registered.
    pub(crate) async fn authenticate_client(
        &self,
        params: &Params,
        authorization: Option<&str>,
    ) -> Result<Client, OAuthError> {
        let refuse =
            |detail| ErrorCode::InvalidClient.hint("client authentication failed").detail(detail);
        let (id, secret) = (params.optional("client_id")?, params.optional("client_secret")?);
        let basic = authorization.and_then(basic_credentials);
        let (id, secret) = match &basic {
            Some((basic_id, _)) if id.is_some_and(|id| id != basic_id) => {
                return Err(refuse("the header and the body name different clients"));
            }
            Some((id, secret)) => (id.as_str(), secret.as_str()),
            None => (id.ok_or_else(|| refuse("no client_id"))?, secret.unwrap_or_default()),
        };

        let client = clients::find(&mut *self.store.connection().await?, id).await?;
        let client = client.ok_or_else(|| refuse("unknown client"))?;
        match &client.secret_hash {
            Some(hash) if !Digest::of(secret).matches(hash) => Err(refuse("wrong client secret")),
            _ => Ok(client),
        }
    }
}

/// RFC 6749 §2.3.1: both parts are form-encoded before they are joined.
fn basic_credentials(header: &str) -> Option<(String, String)> {
    let (_, encoded) =
        header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let joined = String::from_utf8(BASE64.decode(encoded.trim()).ok()?).ok()?;
    let decode = |part: &str| {
        let part = part.replace('+', " ");
        let text = percent_encoding::percent_decode_str(&part).decode_utf8().ok()?;
        (!text.contains('\0')).then(|| text.into_owned())
    };
    let (id, secret) = joined.split_once(':')?;
    Some((decode(id)?, decode(secret)?))
}
