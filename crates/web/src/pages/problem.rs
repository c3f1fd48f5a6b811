//! Why a page can't be shown, and the one map from that to what the browser gets.

use askama::Template;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use leastwise_oauth::{AuthorizeError, ErrorCode, OAuthError};
use leastwise_store::StoreError;

use super::browser::{Frame, render};

pub enum Problem {
    /// With where to return afterwards.
    SignInFirst(String),
    /// An error that the client should hear of, at this URL.
    TellClient(String),
    Request(OAuthError),
    StaleForm,
    /// With our own origin.
    ForeignForm(String),
    SetupClosed,
    NotFound,
}

#[derive(Template)]
#[template(path = "problem.html")]
struct ProblemPage<'a> {
    frame: Frame,
    title: &'a str,
    advice: &'a str,
    detail: Option<String>,
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, title, advice, detail) = match self {
            Self::SignInFirst(return_to) => {
                let mut query = form_urlencoded::Serializer::new(String::new());
                let query = query.append_pair("return_to", &return_to).finish();
                return Redirect::to(&format!("/sign-in?{query}")).into_response();
            }
            Self::TellClient(url) => return Redirect::to(&url).into_response(),
            Self::Request(OAuthError {
                code: ErrorCode::TemporarilyUnavailable, detail, ..
            }) => {
                tracing::error!("{}", detail.unwrap_or_default());
                let advice = "The gateway can't reach its database. Try again in a moment.";
                (StatusCode::SERVICE_UNAVAILABLE, "Temporarily unavailable", advice, None)
            }
            Self::Request(OAuthError { code: ErrorCode::InvalidClient, .. }) => (
                StatusCode::BAD_REQUEST,
                "This app isn't registered here",
                "Its registration has expired, or the gateway was set up anew. In the app, remove \
                 this server or clear its sign-in, then add it again.",
                None,
            ),
            Self::Request(OAuthError { code, hint, .. }) => (
                StatusCode::BAD_REQUEST,
                "This request can't be accepted",
                "Nothing was approved. Start again from your app. If that doesn't help, its \
                 developer will want to see this:",
                Some(format!("{}: {hint}", code.as_str())),
            ),
            Self::StaleForm => (
                StatusCode::FORBIDDEN,
                "This form has expired",
                "Nothing was changed. Go back, reload the page and try again. Cookies must be on.",
                None,
            ),
            Self::ForeignForm(own) => (
                StatusCode::FORBIDDEN,
                "This form came from another site",
                "Nothing was changed. The gateway takes forms only from its own address:",
                Some(own),
            ),
            Self::SetupClosed => (
                StatusCode::NOT_FOUND,
                "This link no longer works",
                "If the owner exists, sign in. If not, restart the gateway: it prints a new link.",
                None,
            ),
            Self::NotFound => (StatusCode::NOT_FOUND, "Not found", "There is nothing here.", None),
        };
        render(status, &ProblemPage { frame: Frame::default(), title, advice, detail })
    }
}

impl From<OAuthError> for Problem {
    fn from(error: OAuthError) -> Self {
        Self::Request(error)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::Request(error.into())
    }
}

impl From<AuthorizeError> for Problem {
    fn from(error: AuthorizeError) -> Self {
        match error {
            AuthorizeError::Show(error) => Self::Request(error),
            AuthorizeError::Redirect(url) => Self::TellClient(url),
        }
    }
}
