//! OpenID Connect: discovery, the code flow with PKCE and a nonce, and a verified ID token.

use std::time::{Duration, Instant};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use leastwise_base::{Clock, DAY, MINUTE, is_invisible};
use leastwise_outbound::{Method, RequestBuilder, Service};
use leastwise_policy::Subject;
use leastwise_store::identities::{Facts, Membership};
use parking_lot::Mutex;
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::config::OidcConfig;
use crate::person::{Standing, matches};
use crate::provider::{ProviderError, Report, TokenAnswer, Tokens, Trip, parse};

const DISCOVERY_TTL: Duration = MINUTE.saturating_mul(10);
const LEEWAY_SECONDS: i64 = 60;

pub struct Oidc {
    pub name: String,
    config: OidcConfig,
    service: Service,
    discovered: Mutex<Option<(Instant, Discovery)>>,
}

/// OpenID Connect Discovery §3.
#[derive(Clone, Deserialize)]
struct Discovery {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    #[serde(default)]
    authorization_response_iss_parameter_supported: bool,
}

fn url(text: &str) -> Result<Url, ProviderError> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| failure("its discovery document has a bad URL"))
}

fn failure(why: &str) -> ProviderError {
    why.to_owned().into()
}

impl Oidc {
    pub fn new(name: &str, config: &OidcConfig) -> Self {
        let service = Service::new(Url::parse(&config.issuer).ok().iter());
        Self {
            name: name.to_owned(),
            config: config.clone(),
            service,
            discovered: Mutex::default(),
        }
    }

    pub fn label(&self) -> &str {
        self.config.label.as_deref().unwrap_or(&self.name)
    }

    pub fn issuer(&self) -> &str {
        &self.config.issuer
    }

    pub fn max_age(&self) -> Duration {
        self.config.max_age.as_deref().copied().unwrap_or(7 * DAY)
    }

    /// A group goes by its provider's name too, and only by that if there are several providers.
    pub(crate) fn standing(&self, memberships: &[Membership], is_only_provider: bool) -> Standing {
        let names: Vec<_> = memberships.iter().map(|membership| membership.name.clone()).collect();
        let groups = names.iter().filter_map(|name| {
            Some(format!("group:{}/{}", self.name, name.strip_prefix("group:")?))
        });
        let plain =
            names.iter().filter(|name| is_only_provider || !name.starts_with("group:")).cloned();
        Standing {
            is_allowed: matches(&self.config.allow, &names),
            memberships: groups.chain(plain).collect(),
            ..Standing::default()
        }
    }

    pub async fn authorization_url(
        &self,
        trip: &Trip,
        afresh: bool,
    ) -> Result<(Url, String), ProviderError> {
        let mut url = url(&self.discover().await?.authorization_endpoint)?;
        let scopes = ["openid", "email"]
            .into_iter()
            .chain(self.config.scopes.iter().map(|scope| scope.as_str()));
        let scopes: Vec<_> = scopes.collect();
        url.query_pairs_mut()
            .append_pair("scope", &scopes.join(" "))
            .append_pair("nonce", &trip.nonce);
        // OpenID Connect Core §11.
        let prompts =
            [afresh.then_some("login"), scopes.contains(&"offline_access").then_some("consent")];
        if prompts != [None, None] {
            url.query_pairs_mut().append_pair(
                "prompt",
                &prompts.into_iter().flatten().collect::<Vec<_>>().join(" "),
            );
        }
        Ok((url, self.config.client_id.value.clone()))
    }

    /// The tokens are worth keeping only with a refresh token among them.
    pub async fn redeem(
        &self,
        code: &str,
        issuer: Option<&str>,
        trip: &Trip,
        clock: &Clock,
    ) -> Result<(Report, Option<Tokens>), ProviderError> {
        // RFC 9207 §2.4.
        let promised = self.discover().await?.authorization_response_iss_parameter_supported;
        if issuer.map_or(promised, |issuer| issuer != self.issuer()) {
            return Err(ProviderError::Rejected);
        }
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &trip.callback),
            ("code_verifier", &trip.verifier),
        ];
        let answer = self.token(&form).await?;
        let (id_token, tokens) = (
            answer.id_token.as_deref().ok_or_else(|| failure("it sent no ID token"))?,
            answer.tokens(None, clock.now()),
        );
        let report = self.report(Some(id_token), Some(&trip.nonce), &tokens.access, clock).await?;
        Ok((report, Some(tokens).filter(|tokens| tokens.refresh.is_some())))
    }

    pub async fn refresh(&self, token: &str) -> Result<TokenAnswer, ProviderError> {
        self.token(&[("grant_type", "refresh_token"), ("refresh_token", token)]).await
    }

    /// Some providers put a claim only in the ID token, and some only in userinfo.
    pub async fn report(
        &self,
        id_token: Option<&str>,
        nonce: Option<&str>,
        access: &str,
        clock: &Clock,
    ) -> Result<Report, ProviderError> {
        let discovery = self.discover().await?;
        let mut sources = Vec::new();
        if let Some(token) = id_token {
            sources.push(self.verify(token, nonce, &discovery, clock).await?);
        }
        if let Some(endpoint) = &discovery.userinfo_endpoint {
            sources.push(self.get(endpoint, |request| request.bearer_auth(access)).await?);
        }
        let subject = sources
            .first()
            .and_then(|claims| claims["sub"].as_str())
            .filter(|subject| is_plain(subject));
        let subject = subject.ok_or_else(|| failure("it named no subject"))?;
        // OpenID Connect Core §5.3.2.
        let sources: Vec<_> = sources.iter().filter(|claims| claims["sub"] == subject).collect();

        let text = |claims: &Value, key| {
            claims[key].as_str().filter(|text| is_plain(text)).map(str::to_owned)
        };
        let verified = sources.iter().filter(|claims| {
            claims["email_verified"] == true || claims["email_verified"] == "true"
        });
        let email = verified
            .filter_map(|claims| text(claims, "email"))
            .find_map(|email| crate::normalize_email(&email).ok());
        let claim = self.config.groups_claim.as_deref().map_or("groups", String::as_str);
        let groups = sources.iter().flat_map(|claims| {
            claims[claim].as_array().map_or(std::slice::from_ref(&claims[claim]), Vec::as_slice)
        });
        let groups = groups
            .filter_map(Value::as_str)
            .filter(|group| is_plain(group))
            .map(|group| format!("group:{}", group.to_lowercase()));
        let mut names: Vec<_> =
            email.iter().flat_map(|email| Subject::of_address(email)).chain(groups).collect();
        names.sort_unstable();
        names.dedup();

        let named = || {
            sources.iter().find_map(|claims| {
                text(claims, "email").or_else(|| text(claims, "preferred_username"))
            })
        };
        let label = email.clone().or_else(named).unwrap_or_else(|| subject.to_owned());
        let memberships =
            names.into_iter().map(|name| Membership { name, ..Membership::default() }).collect();
        Ok(Report {
            subject: subject.to_owned(),
            facts: Facts { label, email, memberships, former: Vec::new() },
            pending: Vec::new(),
        })
    }

    /// OpenID Connect Core §3.1.3.7.
    async fn verify(
        &self,
        token: &str,
        nonce: Option<&str>,
        discovery: &Discovery,
        clock: &Clock,
    ) -> Result<Value, ProviderError> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| failure("its ID token can't be read"))?;
        let mut validation = Validation::new(header.alg);
        validation.set_required_spec_claims(&["iss", "aud", "exp", "sub"]);
        validation.set_issuer(&[self.issuer()]);
        validation.set_audience(&[&self.config.client_id.value]);
        validation.validate_exp = false;

        // Each key is read alone, since a set may hold some that are for other uses.
        let keys = self.get(&discovery.jwks_uri, |request| request).await?;
        let keys = keys["keys"].as_array().into_iter().flatten().filter(|key| key["use"] != "enc");
        let keys = keys.filter(|key| header.kid.as_ref().is_none_or(|kid| key["kid"] == *kid));
        let keys = keys.filter_map(|key| DecodingKey::from_jwk(&Jwk::deserialize(key).ok()?).ok());
        let mut keys = keys.filter(|key| key.family() != AlgorithmFamily::Hmac);
        let claims =
            keys.find_map(|key| jsonwebtoken::decode::<Value>(token, &key, &validation).ok());
        let claims = claims
            .ok_or_else(|| failure("its ID token has the wrong signature, issuer or audience"))?
            .claims;

        if claims["exp"]
            .as_i64()
            .is_none_or(|exp| exp.saturating_add(LEEWAY_SECONDS) < clock.now().seconds())
        {
            return Err(failure("its ID token has expired"));
        }
        let several = claims["aud"].as_array().is_some_and(|audiences| audiences.len() > 1);
        if claims.get("azp").map_or(several, |party| *party != self.config.client_id.value) {
            return Err(failure("its ID token was issued to another client"));
        }
        if nonce.is_some_and(|nonce| claims["nonce"] != nonce) {
            return Err(failure("its ID token has the wrong nonce"));
        }
        Ok(claims)
    }

    async fn discover(&self) -> Result<Discovery, ProviderError> {
        if let Some((_, discovery)) =
            self.discovered.lock().as_ref().filter(|(at, _)| at.elapsed() < DISCOVERY_TTL)
        {
            return Ok(discovery.clone());
        }
        let document =
            format!("{}/.well-known/openid-configuration", self.issuer().trim_end_matches('/'));
        let discovery = Discovery::deserialize(self.get(&document, |request| request).await?);
        let discovery =
            discovery.map_err(|error| format!("its discovery document is incomplete: {error}"))?;
        // OpenID Connect Discovery §4.3.
        if discovery.issuer != self.issuer() {
            return Err(format!(
                "it calls itself {:?}; `issuer` must be just that",
                discovery.issuer
            )
            .into());
        }
        *self.discovered.lock() = Some((Instant::now(), discovery.clone()));
        Ok(discovery)
    }

    async fn token(&self, form: &[(&str, &str)]) -> Result<TokenAnswer, ProviderError> {
        let discovery = self.discover().await?;
        let (id, secret) =
            (self.config.client_id.as_str(), self.config.client_secret.expose_secret());
        let methods = discovery.token_endpoint_auth_methods_supported;
        let basic = methods
            .is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
        // RFC 6749 §2.3.1.
        let encoded =
            |part: &str| url::form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>();
        let prepare = |request: RequestBuilder| match basic {
            true => request.basic_auth(encoded(id), Some(encoded(secret))).form(form),
            false => {
                request.form(&[form, &[("client_id", id), ("client_secret", secret)]].concat())
            }
        };
        TokenAnswer::read(
            &self.service.send(Method::POST, &url(&discovery.token_endpoint)?, prepare).await?,
        )
    }

    async fn get(
        &self,
        address: &str,
        prepare: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Value, ProviderError> {
        let url = url(address)?;
        let answer = self.service.send(Method::GET, &url, prepare).await?;
        if answer.status.is_success() {
            parse(&answer)
        } else {
            Err(format!("{} answered {}", url.path(), answer.status).into())
        }
    }
}

fn is_plain(text: &str) -> bool {
    (1..=255).contains(&text.len()) && !text.contains(is_invisible)
}
