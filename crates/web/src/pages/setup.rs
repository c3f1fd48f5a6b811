//! The page behind the one-time link, which creates the owner.

use askama::Template;
use axum::response::Response;
use http::Uri;
use leastwise_identity::{IdentityError, SHORTEST_PASSWORD};

use super::browser::{Browser, Frame, Submitted, field, query};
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
    let token = field(&query, "token")?;
    let error = browser.app.identity.check_setup(token).await.err();
    page(&browser, token, "", error)
}

pub async fn submit(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    let (token, email, password) =
        (field(&form, "token")?, field(&form, "email")?, field(&form, "password")?);
    let identity = &browser.app.identity;
    let owner = async {
        identity.check_setup(token).await?;
        identity.create_owner(email, password.into(), Some(browser.visitor.origin)).await
    };
    match owner.await {
        Ok(owner) => browser.sign_in(&owner, "password", "/account").await,
        Err(error) => page(&browser, token, email, Some(error)),
    }
}

fn page(
    browser: &Browser,
    token: &str,
    email: &str,
    error: Option<IdentityError>,
) -> Result<Response, Problem> {
    if let Some(IdentityError::Lapsed) = error {
        return Err(Problem::SetupClosed);
    }
    browser.form_page(error, |error| SetupPage { frame: browser.frame(), token, email, error })
}
