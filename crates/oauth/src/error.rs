use std::borrow::Cow;

use leastwise_store::StoreError;

/// The `error` values of RFC 6749 §4.1.2.1 and §5.2, RFC 7591 §3.2.2, RFC 8707 §2 and RFC 9396 §5.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCode {
    InvalidRequest,
    InvalidClient,
    InvalidGrant,
    InvalidScope,
    InvalidTarget,
    InvalidAuthorizationDetails,
    InvalidRedirectUri,
    InvalidClientMetadata,
    UnsupportedGrantType,
    UnsupportedResponseType,
    AccessDenied,
    TemporarilyUnavailable,
}

impl ErrorCode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::InvalidRequest => "invalid_request",
            Self::InvalidClient => "invalid_client",
            Self::InvalidGrant => "invalid_grant",
            Self::InvalidScope => "invalid_scope",
            Self::InvalidAuthorizationDetails => "invalid_authorization_details",
            Self::InvalidTarget => "invalid_target",
            Self::InvalidRedirectUri => "invalid_redirect_uri",
            Self::InvalidClientMetadata => "invalid_client_metadata",
            Self::UnsupportedGrantType => "unsupported_grant_type",
            Self::UnsupportedResponseType => "unsupported_response_type",
            Self::AccessDenied => "access_denied",
            Self::TemporarilyUnavailable => "temporarily_unavailable",
        }
    }

    pub fn hint(self, hint: impl Into<Cow<'static, str>>) -> OAuthError {
        OAuthError { code: self, hint: hint.into(), detail: None }
    }
}

/// A refusal. The caller gets the code and the hint; only the operator's log gets the detail.
#[derive(Clone, Debug)]
pub struct OAuthError {
    pub code: ErrorCode,
    pub hint: Cow<'static, str>,
    pub detail: Option<String>,
}

impl OAuthError {
    /// Every bad code or refresh token looks the same from outside.
    pub(crate) fn invalid_grant(detail: &str) -> Self {
        let hint = "the code or token is invalid, expired or revoked; authorize again";
        ErrorCode::InvalidGrant.hint(hint).detail(detail)
    }

    pub(crate) fn detail(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }
}

impl From<StoreError> for OAuthError {
    fn from(error: StoreError) -> Self {
        ErrorCode::TemporarilyUnavailable.hint("try again shortly").detail(error)
    }
}
