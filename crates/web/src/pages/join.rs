//! Getting in with an invite link or a voucher code.

use askama::Template;
use axum::response::{IntoResponse, Redirect, Response};
use http::Uri;
use leastwise_identity::{Errand, IdentityError, SHORTEST_PASSWORD};
use leastwise_oauth::Params;
use leastwise_policy::DEFAULT_ORG;
use leastwise_store::invitations::Invitation;

use super::browser::{Browser, Frame, Submitted, field, query};
use super::problem::Problem;
use super::sign_in::return_to;

#[derive(Template)]
#[template(path = "sign_up.html")]
struct SignUpPage<'a> {
    frame: Frame,
    return_to: &'a str,
    error: Option<String>,
}

#[derive(Template)]
#[template(path = "join.html")]
struct JoinPage<'a> {
    frame: Frame,
    invitation: &'a Invitation,
    code: &'a str,
    return_to: &'a str,
    email: &'a str,
    providers: Vec<(&'a str, &'a str)>,
    error: Option<String>,
}

pub async fn ask_for_code(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    sign_up_page(&browser, &query(&uri)?, None)
}

pub async fn take_code(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    match browser.app.identity.invitation(field(&form, "code")?, browser.visitor.origin).await {
        Ok(invitation) => join_page(&browser, &invitation, &form, None),
        Err(error) => sign_up_page(&browser, &form, Some(error)),
    }
}

/// It changes nothing, since mail scanners open links.
pub async fn show(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    let query = query(&uri)?;
    let invitation =
        browser.app.identity.invitation(field(&query, "code")?, browser.visitor.origin).await?;
    join_page(&browser, &invitation, &query, None)
}

pub async fn submit(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    let (identity, origin, return_to) =
        (&browser.app.identity, browser.visitor.origin, return_to(&form));
    let invitation = identity.invitation(field(&form, "code")?, origin).await?;
    if let Some(me) = &browser.me {
        identity.accept_invitation(&invitation, &me.person.user, origin).await?;
        return Ok(Redirect::to(return_to).into_response());
    }
    if let Some(provider) = form.optional("provider")? {
        let errand = Errand {
            return_to: return_to.to_owned(),
            invitation: Some(invitation.id),
            ..Errand::default()
        };
        return browser.depart(provider, &errand).await;
    }
    match identity
        .join_with_password(
            &invitation,
            field(&form, "email")?,
            field(&form, "password")?.into(),
            origin,
        )
        .await
    {
        Ok(user) => browser.sign_in(&user, "password", return_to).await,
        Err(error) => join_page(&browser, &invitation, &form, Some(error)),
    }
}

fn sign_up_page(
    browser: &Browser,
    params: &Params,
    error: Option<IdentityError>,
) -> Result<Response, Problem> {
    if !browser.app.identity.needs_vouchers() {
        return Err(Problem::NotFound);
    }
    browser.form_page(error, |error| SignUpPage {
        frame: browser.frame(),
        return_to: return_to(params),
        error,
    })
}

fn join_page(
    browser: &Browser,
    invitation: &Invitation,
    params: &Params,
    error: Option<IdentityError>,
) -> Result<Response, Problem> {
    let (code, return_to, providers) =
        (field(params, "code")?, return_to(params), browser.app.identity.providers());
    let email = invitation.email.as_deref().unwrap_or(field(params, "email")?);
    browser.form_page(error, |error| JoinPage {
        frame: browser.frame(),
        invitation,
        code,
        return_to,
        email,
        providers,
        error,
    })
}
