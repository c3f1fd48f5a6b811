//! What waits for an admin: tools that have changed, and scopes that need approval.

use askama::Template;
use axum::extract::Path;
use axum::response::{Redirect, Response};
use http::{StatusCode, Uri};
use leastwise_gateway::Change;
use leastwise_oauth::ScopeRequest;
use leastwise_store::users::User;

use super::browser::{Browser, Frame, Submitted, decision, query};
use super::problem::Problem;

#[derive(Template)]
#[template(path = "admin.html")]
struct AdminPage {
    frame: Frame,
    changes: Vec<Change>,
    requests: Vec<ScopeRequest>,
    error: Option<&'static str>,
}

/// To anyone else there is no such page.
async fn admin(browser: &Browser) -> Result<&User, Problem> {
    let user = browser.signed_in("/admin")?;
    if browser.app.identity.is_admin(user).await? { Ok(user) } else { Err(Problem::NotFound) }
}

pub async fn show(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    admin(&browser).await?;
    let (changes, requests) =
        (browser.app.gateway.changes(false).await, browser.app.auth.scope_requests().await?);
    let error = query(&uri)?
        .optional("stale")?
        .map(|_| "That tool has changed again, so nothing was accepted. Look once more.");
    Ok(browser
        .page(StatusCode::OK, &AdminPage { frame: browser.frame(), changes, requests, error }))
}

pub async fn accept_tool(Submitted { browser, form }: Submitted) -> Result<Redirect, Problem> {
    let admin = admin(&browser).await?;
    let (server, tool, digest) =
        (form.required("server")?, form.required("tool")?, form.required("digest")?);
    let accepted =
        browser.app.gateway.accept(server, tool, digest, &admin.email, browser.origin).await?;
    Ok(Redirect::to(if accepted { "/admin" } else { "/admin?stale=1" }))
}

pub async fn answer_request(
    Path(grant): Path<String>,
    Submitted { browser, form }: Submitted,
) -> Result<Redirect, Problem> {
    let admin = admin(&browser).await?;
    browser
        .app
        .auth
        .answer_scope_request(&grant, decision(&form)?, &admin.email, browser.origin)
        .await?;
    Ok(Redirect::to("/admin"))
}
