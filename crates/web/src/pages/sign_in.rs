use askama::Template;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::RETRY_AFTER;
use http::{StatusCode, Uri};
use leastwise_identity::IdentityError;
use leastwise_oauth::Params;

use super::browser::{Browser, Frame, Submitted, query};
use super::problem::Problem;

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    frame: Frame,
    return_to: &'a str,
    email: &'a str,
    has_owner: bool,
    error: Option<String>,
}

pub async fn show(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    let query = query(&uri)?;
    let return_to = return_to(&query);
    if browser.user.is_some() {
        return Ok(Redirect::to(return_to).into_response());
    }
    let has_owner = browser.app.identity.user_or_owner(None).await?.is_some();
    let page = SignInPage { frame: browser.frame(), return_to, email: "", has_owner, error: None };
    Ok(browser.page(StatusCode::OK, &page))
}

pub async fn submit(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    let field = |name| form.optional(name).map(Option::unwrap_or_default);
    let (email, password, return_to) = (field("email")?, field("password")?, return_to(&form));
    let error =
        match browser.app.identity.check_password(email, password.into(), browser.origin).await {
            Ok(user) => return browser.sign_in(&user, return_to).await,
            Err(IdentityError::Store(error)) => return Err(error.into()),
            Err(error) => error,
        };
    let (status, retry_after) = match error {
        IdentityError::TooManyAttempts(wait) => {
            (StatusCode::TOO_MANY_REQUESTS, Some([(RETRY_AFTER, wait.0)]))
        }
        _ => (StatusCode::UNAUTHORIZED, None),
    };
    let error = Some(error.to_string());
    let page = SignInPage { frame: browser.frame(), return_to, email, has_owner: true, error };
    Ok((retry_after, browser.page(status, &page)).into_response())
}

pub async fn sign_out(Submitted { browser, .. }: Submitted) -> Result<Response, Problem> {
    browser.sign_out("/sign-in").await
}

/// A path on this origin. Browsers read `//host` and `/\host` as another site, and skip tabs.
fn return_to(params: &Params) -> &str {
    let is_local = |path: &&str| {
        let plain = path.chars().all(|c| c.is_ascii_graphic() && c != '\\');
        plain && path.starts_with('/') && !path.starts_with("//")
    };
    params.all("return_to").next().filter(is_local).unwrap_or("/account")
}
