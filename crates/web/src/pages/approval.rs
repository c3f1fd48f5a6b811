//! The page on which a user approves or denies one call.

use askama::Template;
use axum::extract::Path;
use axum::response::{Redirect, Response};
use http::StatusCode;
use leastwise_base::visible;
use leastwise_gateway::Question;
use leastwise_mcp::json::{self, Object};
use leastwise_store::approvals::{APPROVED, DENIED, PENDING, USED};
use secrecy::ExposeSecret;

use super::browser::{Browser, Frame, Submitted, decision};
use super::problem::Problem;
use super::words;

#[derive(Template)]
#[template(path = "approval.html")]
struct ApprovalPage<'a> {
    frame: Frame,
    question: &'a Question,
    tool: String,
    /// Each argument's name, whether it is text, and its value.
    arguments: Vec<(String, bool, String)>,
    expires: String,
    /// What became of it, once it no longer waits.
    outcome: Option<&'static str>,
}

pub async fn show(Path(id): Path<String>, browser: Browser) -> Result<Response, Problem> {
    let question = find(&browser, &id).await?;
    let (approval, now) = (&question.approval, browser.app.clock.now());
    let outcome = match (approval.state.as_str(), now < approval.expires_at.0) {
        (PENDING, true) => None,
        (APPROVED, true) => Some("Approved. Go back to your agent, and let it try again."),
        (USED, _) => Some("Approved, and the call has been made."),
        (DENIED, _) => Some("Denied. The call will not run."),
        _ => Some("This has expired, and the call did not run. The agent can ask again."),
    };
    let page = ApprovalPage {
        frame: browser.frame(),
        tool: visible(&approval.tool),
        arguments: arguments(question.arguments.expose_secret()),
        expires: words::ahead(approval.expires_at.0.since(now)),
        question: &question,
        outcome,
    };
    Ok(browser.page(StatusCode::OK, &page))
}

pub async fn submit(
    Path(id): Path<String>,
    Submitted { browser, form }: Submitted,
) -> Result<Redirect, Problem> {
    let question = find(&browser, &id).await?;
    browser
        .app
        .gateway
        .approvals
        .answer(&question, decision(&form)?, browser.visitor.origin)
        .await?;
    Ok(Redirect::to(&format!("/approvals/{}", question.approval.id)))
}

async fn find(browser: &Browser, id: &str) -> Result<Question, Problem> {
    let user = browser.user(&format!("/approvals/{id}"))?;
    browser.app.gateway.approvals.question(id, &user.id).await?.ok_or(Problem::NotFound)
}

/// Text is shown as it reads, and anything else as its JSON. Nothing is cut short or rounded.
fn arguments(text: &str) -> Vec<(String, bool, String)> {
    let show = |(name, value)| match json::unquote(value) {
        Some(text) => (visible(name), true, visible(&text)),
        None => (visible(name), false, visible(value)),
    };
    match Object::parse(text) {
        Ok(object) => object.members().map(show).collect(),
        Err(_) => vec![show(("arguments", text))],
    }
}
