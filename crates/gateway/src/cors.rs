//! Which web pages may call the MCP endpoints. It also stops DNS rebinding.

use http::header::*;
use http::{Response, StatusCode};

use crate::refusal::Refusal;
use crate::{Body, Gateway};

impl Gateway {
    /// The page's origin, if a browser sent the request.
    pub(crate) fn check_origin(&self, headers: &HeaderMap) -> Result<Option<HeaderValue>, Refusal> {
        let Some(origin) = headers.get(ORIGIN) else { return Ok(None) };
        let text = origin.to_str().unwrap_or_default();
        let listed = self.allowed_origins.iter().any(|allowed| allowed == text);
        if listed || self.public_url.is_own_origin(text) {
            return Ok(Some(origin.clone()));
        }
        Err(Refusal::ForeignOrigin)
    }
}

pub fn preflight(request: &HeaderMap) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = StatusCode::NO_CONTENT;
    let headers = response.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, POST, DELETE"));
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("3600"));
    if let Some(asked) = request.get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    response
}

/// Lets the page read the answer, a refusal too.
pub fn allow(origin: HeaderValue, headers: &mut HeaderMap) {
    let exposed = "WWW-Authenticate, Mcp-Session-Id, Retry-After, X-Request-Id";
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
    headers.insert(VARY, HeaderValue::from_static("Origin"));
}
