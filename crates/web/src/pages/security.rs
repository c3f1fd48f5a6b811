//! How a user signs in, and where they are signed in.

use askama::Template;
use axum::extract::Path;
use axum::response::{Redirect, Response};
use http::Uri;
use leastwise_identity::{Errand, IdentityError, SHORTEST_PASSWORD};
use leastwise_store::browser_sessions::Session;
use leastwise_store::identities::Facts;

use super::browser::{Browser, Frame, Submitted, field, query};
use super::problem::Problem;
use super::words;

const HERE: &str = "/account/security";

#[derive(Template)]
#[template(path = "security.html")]
struct SecurityPage<'a> {
    frame: Frame,
    notice: Option<&'static str>,
    /// Each with when it began, and whether it is this one.
    sessions: Vec<(Session, String, bool)>,
    /// Each provider's name and label, and what it says of the user if it is linked.
    providers: Vec<(&'a str, &'a str, Option<&'a Facts>)>,
    has_password: bool,
    error: Option<String>,
}

pub async fn show(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    let notice = match field(&query(&uri)?, "done")? {
        "password" => Some("Your password is changed, and your other browsers are signed out."),
        "disconnected" => Some("Disconnected. All that came from its memberships has ended."),
        _ => None,
    };
    page(&browser, notice, None).await
}

async fn page(
    browser: &Browser,
    notice: Option<&'static str>,
    error: Option<IdentityError>,
) -> Result<Response, Problem> {
    let (me, identity, now) =
        (browser.signed_in(HERE)?, &browser.app.identity, browser.app.clock.now());
    let describe = |session: Session| {
        let (began, is_this) =
            (words::ago(now.since(session.created_at.0)), session.id == me.session.id);
        (session, began, is_this)
    };
    let sessions = identity.sessions_of(&me.person.user).await?.into_iter().map(describe).collect();
    let facts = |name| {
        me.person
            .accounts
            .iter()
            .find(|account| account.provider == name)
            .map(|account| &*account.facts)
    };
    let providers =
        identity.providers().into_iter().map(|(name, label)| (name, label, facts(name))).collect();
    let has_password = me.person.user.password_hash.is_some();
    browser.form_page(error, |error| SecurityPage {
        frame: browser.frame(),
        notice,
        sessions,
        providers,
        has_password,
        error,
    })
}

pub async fn end_session(
    Path(id): Path<String>,
    Submitted { browser, .. }: Submitted,
) -> Result<Redirect, Problem> {
    browser.app.identity.end_session(browser.user(HERE)?, &id, browser.visitor.origin).await?;
    Ok(Redirect::to(HERE))
}

pub async fn sign_out_everywhere(
    Submitted { browser, .. }: Submitted,
) -> Result<Response, Problem> {
    browser.app.identity.sign_out_everywhere(browser.user(HERE)?, browser.visitor.origin).await?;
    Ok(browser.signed_out())
}

pub async fn change_password(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    let (me, old, new) =
        (browser.signed_in(HERE)?, field(&form, "old")?, field(&form, "password")?);
    match browser
        .app
        .identity
        .change_password(me, old.into(), new.into(), browser.visitor.origin)
        .await
    {
        Ok(()) => Ok(browser.redirect(&format!("{HERE}?done=password"))),
        Err(IdentityError::WrongCredentials) => {
            page(
                &browser,
                None,
                Some(IdentityError::Invalid("That isn't your current password.".into())),
            )
            .await
        }
        Err(error) => page(&browser, None, Some(error)).await,
    }
}

/// A second way in would outlast a stolen cookie, so it takes a recent sign-in.
pub async fn link(
    Path(provider): Path<String>,
    Submitted { browser, .. }: Submitted,
) -> Result<Response, Problem> {
    let link_to = Some(browser.recently_signed_in(HERE)?.person.user.id.clone());
    browser
        .depart(&provider, &Errand { return_to: HERE.to_owned(), link_to, ..Errand::default() })
        .await
}

pub async fn disconnect(
    Path(provider): Path<String>,
    Submitted { browser, .. }: Submitted,
) -> Result<Redirect, Problem> {
    browser.app.identity.disconnect(browser.user(HERE)?, &provider, browser.visitor.origin).await?;
    Ok(Redirect::to(&format!("{HERE}?done=disconnected")))
}
