//! Orgs, members, users and invitations.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use http::StatusCode;
use leastwise_identity::{Issued, Person, Role, UserAction};
use secrecy::ExposeSecret;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{ApiError, AsAdmin, items, read_json};
use crate::App;
use crate::pages::Browser;

type Answer<T = Json<Value>> = Result<T, ApiError>;

/// Who is signed in to this browser.
pub async fn me(browser: Browser) -> Answer {
    let me = browser.me.ok_or(ApiError::Unauthorized)?;
    let (person, accounts) = (&me.person, me.person.accounts.iter());
    let identities = accounts
        .map(|account| json!({ "provider": account.provider, "name": account.facts.label }));
    let orgs = person.orgs.iter().map(|(org, role)| json!({ "id": org, "role": role }));
    Ok(Json(json!({
        "user": describe(person, None),
        "identities": Vec::from_iter(identities),
        "orgs": Vec::from_iter(orgs),
        "expires_at": me.session.expires_at,
    })))
}

pub async fn orgs(AsAdmin(admin): AsAdmin, State(app): State<App>) -> Answer {
    Ok(items(app.identity.orgs_of(&admin).await?.iter().map(|org| json!({ "id": org }))))
}

pub async fn create_org(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    body: Bytes,
) -> Answer<(StatusCode, Json<Value>)> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct New {
        id: String,
    }
    let New { id } = read_json(&body)?;
    app.identity.create_org(&admin, &id).await?;
    Ok((StatusCode::CREATED, Json(json!({ "id": id }))))
}

/// The members of an org, or everyone.
pub async fn list(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    org: Option<Path<String>>,
) -> Answer {
    let org = org.as_ref().map(|org| org.as_str());
    Ok(items(app.identity.people(&admin, org).await?.iter().map(|person| describe(person, org))))
}

pub async fn set_role(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path((org, user)): Path<(String, String)>,
    body: Bytes,
) -> Answer<StatusCode> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Member {
        role: Role,
    }
    let Member { role } = read_json(&body)?;
    app.identity.set_role(&admin, &org, &user, Some(role)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn remove(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path((org, user)): Path<(String, String)>,
) -> Answer<StatusCode> {
    app.identity.set_role(&admin, &org, &user, None).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn act(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path((user, action)): Path<(String, String)>,
) -> Answer<StatusCode> {
    app.identity.act_on_user(&admin, &user, UserAction::named(&action)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn reset_link(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    body: Bytes,
) -> Answer<(StatusCode, Json<Value>)> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct For {
        user: Option<String>,
    }
    let For { user } = read_json(&body)?;
    Ok(issued("link", app.identity.reset_link(&admin, user.as_deref()).await?))
}

pub async fn invitations(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path(org): Path<String>,
) -> Answer {
    Ok(items(app.identity.invitations(&admin, &org).await?))
}

pub async fn invite(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path(org): Path<String>,
    body: Bytes,
) -> Answer<(StatusCode, Json<Value>)> {
    Ok(issued("link", app.identity.create_invite(&admin, &org, read_json(&body)?).await?))
}

pub async fn voucher(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path(org): Path<String>,
    body: Bytes,
) -> Answer<(StatusCode, Json<Value>)> {
    Ok(issued("code", app.identity.create_voucher(&admin, &org, read_json(&body)?).await?))
}

pub async fn switch(
    AsAdmin(admin): AsAdmin,
    State(app): State<App>,
    Path(id): Path<String>,
    body: Bytes,
) -> Answer<StatusCode> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Switch {
        enabled: bool,
    }
    let Switch { enabled } = read_json(&body)?;
    app.identity.switch_invitation(&admin, &id, enabled).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn issued(name: &str, Issued { id, secret }: Issued) -> (StatusCode, Json<Value>) {
    let secret = secret.as_ref().map(ExposeSecret::expose_secret);
    (StatusCode::CREATED, Json(json!({ "id": id, name: secret, "mailed": secret.is_none() })))
}

/// With their role in `org`, or else in each of their orgs.
fn describe(person: &Person, org: Option<&str>) -> Value {
    let user = &person.user;
    let mut described = json!({
        "id": user.id,
        "name": user.name,
        "email": user.email,
        "is_instance_admin": person.is_admin,
        "created_at": user.created_at,
        "suspended_at": user.suspended_at,
    });
    match org {
        Some(org) => {
            (described["role"], described["invited"]) =
                (json!(person.rank.orgs.get(org)), person.is_invited_to(org).into())
        }
        None => described["roles"] = json!(person.orgs),
    }
    described
}
