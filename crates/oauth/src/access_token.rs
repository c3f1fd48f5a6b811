//! Access tokens: JWTs in the profile of RFC 9068, signed with RS256.

use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rsa::{KeyPair, KeySize};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use leastwise_base::config::FromSetting;
use secrecy::SecretString;
use serde::{Deserialize, Serialize};

/// RFC 9068 §2.1. It keeps any other JWT that this key signs from passing as an access token.
const TYPE: &str = "at+jwt";

/// RFC 9068 §2.2, and the grant, whose live state is checked on every call.
#[derive(Debug, Serialize, Deserialize)]
pub struct Claims {
    pub iss: String,
    pub aud: String,
    pub sub: String,
    pub client_id: String,
    pub scope: String,
    /// Scopes that wait for an admin. The token gains them here once they are approved.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub pending_scope: String,
    pub iat: i64,
    pub exp: i64,
    pub jti: String,
    pub grant_id: String,
}

#[derive(Clone)]
pub struct SigningKey {
    private: EncodingKey,
    verifier: DecodingKey,
    pub public: Jwk,
}

impl SigningKey {
    pub fn generate_pem() -> SecretString {
        let key = KeyPair::generate(KeySize::Rsa2048).expect("an RSA key can be generated");
        let der: Pkcs8V1Der = key.as_der().expect("an RSA key can be encoded");
        let encoded = BASE64.encode(der.as_ref());
        format!("-----BEGIN PRIVATE KEY-----\n{encoded}\n-----END PRIVATE KEY-----\n").into()
    }

    pub fn from_pem(pem: &str) -> jsonwebtoken::errors::Result<Self> {
        let private = EncodingKey::from_rsa_pem(pem.as_bytes())?;
        let mut public = Jwk::from_encoding_key(&private, Algorithm::RS256)?;
        public.common.key_id = Some(public.thumbprint(ThumbprintHash::SHA256)?);
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Ok(Self { private, verifier: DecodingKey::from_jwk(&public)?, public })
    }

    pub fn sign(&self, claims: &Claims) -> String {
        let (typ, kid) = (Some(TYPE.to_owned()), self.public.common.key_id.clone());
        let header = Header { typ, kid, ..Header::new(Algorithm::RS256) };
        jsonwebtoken::encode(&header, claims, &self.private).expect("the key was checked at load")
    }

    /// The claims, if this key signed them. The caller judges them, by the injected clock.
    pub fn verify(&self, token: &str) -> Option<Claims> {
        let mut signature_only = Validation::new(Algorithm::RS256);
        signature_only.validate_exp = false;
        signature_only.validate_aud = false;
        let token = jsonwebtoken::decode::<Claims>(token, &self.verifier, &signature_only).ok()?;
        (token.header.typ.as_deref() == Some(TYPE)).then_some(token.claims)
    }
}

impl FromSetting for SigningKey {
    fn from_setting(pem: &str) -> Result<Self, String> {
        Self::from_pem(pem)
            .map_err(|_| "expected an RSA private key of 2048 bits or more, in PEM".into())
    }
}
