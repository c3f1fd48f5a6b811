//! The page behind the one-time link, which creates the owner.

use askama::Template;
use axum::response::Response;
use http::{StatusCode, Uri};
use leastwise_identity::{IdentityError, SHORTEST_PASSWORD};

use super::browser::{Browser, Frame, Submitted, query};
use super::problem::Problem;

#[derive(Template)]
#[template(path = "setup.html")]
struct SetupPage<'a> {
    frame: Frame,
    token: &'a str,
    email: &'a str,
    error: Option<String>,
}

pub async fn show(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    let query = query(&uri)?;
    let token = query.optional("token")?.unwrap_or_default();
    let error = browser.app.identity.check_setup(token).await.err();
    page(&browser, token, "", error)
}

pub async fn submit(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    let field = |name| form.optional(name).map(Option::unwrap_or_default);
    let (token, email, password) = (field("token")?, field("email")?, field("password")?);
    let identity = &browser.app.identity;
    let owner = async {
        identity.check_setup(token).await?;
        identity.create_owner(email, password.into(), Some(browser.origin)).await
    };
    match owner.await {
        Ok(owner) => browser.sign_in(&owner, "/account").await,
        Err(error) => page(&browser, token, email, Some(error)),
    }
}

fn page(
    browser: &Browser,
    token: &str,
    email: &str,
    error: Option<IdentityError>,
) -> Result<Response, Problem> {
    let (status, error) = match error {
        None => (StatusCode::OK, None),
        Some(IdentityError::SetupClosed) => return Err(Problem::SetupClosed),
        Some(IdentityError::Store(error)) => return Err(error.into()),
        Some(error) => (StatusCode::BAD_REQUEST, Some(error.to_string())),
    };
    Ok(browser.page(status, &SetupPage { frame: browser.frame(), token, email, error }))
}
