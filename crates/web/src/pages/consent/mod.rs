//! The consent page. Nothing is stored while it is open: the form carries the authorization
//! request, which is checked again when it comes back.

mod view;

use std::time::Duration;

use askama::Template;
use axum::response::{IntoResponse, Redirect, Response};
use http::{StatusCode, Uri};
use leastwise_base::{DAY, Digest, HOUR, random_id};
use leastwise_identity::Person;
use leastwise_oauth::{AuthorizationRequest, Consent, Destination, ErrorCode, Params, ceiling};
use leastwise_policy::{Bounds, Ceiling, Mode};
use secrecy::ExposeSecret;

use self::view::{BoundView, Choice, ScopeView};
use super::browser::{Browser, Frame, Submitted, decision};
use super::problem::Problem;

/// The form's value, the label, and how long it lasts.
const DURATIONS: [(&str, &str, Duration); 5] = [
    ("1h", "1 hour", HOUR),
    ("1d", "1 day", DAY),
    ("7d", "7 days", DAY.saturating_mul(7)),
    ("30d", "30 days", DAY.saturating_mul(30)),
    ("90d", "90 days", DAY.saturating_mul(90)),
];
const DEFAULT_DURATION: &str = "30d";

#[derive(Template)]
#[template(path = "consent.html")]
struct ConsentPage<'a> {
    frame: Frame,
    client: &'a str,
    destination: Destination,
    server: &'a str,
    endpoint: String,
    /// The query string of the authorization request.
    request: &'a str,
    form_id: String,
    scopes: Vec<ScopeView<'a>>,
    bounds: Vec<BoundView<'a>>,
    observed: bool,
    duration: &'a str,
    error: Option<String>,
}

#[derive(Template)]
#[template(path = "pick_server.html")]
struct PickServerPage<'a> {
    frame: Frame,
    client: &'a str,
    /// Each server's name, and the link that picks it.
    servers: Vec<(&'a str, String)>,
}

/// A checked authorization request, in a signed-in browser.
struct Question<'a> {
    browser: &'a Browser,
    person: &'a Person,
    query: &'a str,
    request: AuthorizationRequest,
}

pub async fn show(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    let question = Question::read(&browser, uri.query().unwrap_or_default()).await?;
    let Some(ceiling) = question.ceiling()? else { return Ok(question.pick_server()) };
    // A step-up starts from the bounds that the client has, so that it doesn't widen them unnoticed.
    let earlier = question.earlier_bounds(&ceiling.policy.name).await?;
    let mut bounds = earlier.clone();
    bounds.extend(question.request.bounds.clone());
    let scopes = question.request.scopes.iter().map(String::as_str).collect();
    Ok(question.page(&ceiling, &Choice { scopes, bounds, earlier }, DEFAULT_DURATION, None).await)
}

pub async fn submit(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    let question = Question::read(&browser, form.required("request")?).await?;
    let (request, auth, user) = (&question.request, &browser.app.auth, &question.person.user);
    let invalid = |hint| Problem::from(ErrorCode::InvalidRequest.hint(hint));
    if !decision(&form)? {
        return Ok(Redirect::to(&auth.deny(request, user, browser.visitor.origin)).into_response());
    }

    let ceiling = question.ceiling()?.ok_or_else(|| invalid("no server was picked"))?;
    let duration = form.optional("duration")?.unwrap_or(DEFAULT_DURATION);
    let offered = DURATIONS.into_iter().find(|(value, ..)| *value == duration);
    let (.., lasts) = offered.ok_or_else(|| invalid("that duration was not offered"))?;
    let choice = Choice::read(&form);
    let access = match ceiling.grant(&choice.scopes, &choice.bounds) {
        Ok(access) => access,
        Err(why) => {
            let error = match choice.scopes.is_empty() {
                true => "Tick at least one thing to allow, or choose Deny.".to_owned(),
                false => format!("Nothing was approved yet. {why}."),
            };
            return Ok(question.page(&ceiling, &choice, duration, Some(error)).await);
        }
    };

    let submission = Digest::of(format!("{} {form:?}", browser.visitor.cookie.expose_secret()));
    let consent = Consent { user, server: &ceiling.policy, access, lasts, submission };
    // 303, so that the browser doesn't post the form on to the client.
    Ok(Redirect::to(&auth.approve(request, consent, browser.visitor.origin).await?).into_response())
}

/// The link to an authorization request, with a `resource` added if the user picks one.
fn link(query: &str, resource: Option<&str>) -> String {
    let mut link = form_urlencoded::Serializer::new(String::new());
    link.extend_pairs(form_urlencoded::parse(query.as_bytes()));
    link.extend_pairs(resource.map(|resource| ("resource", resource)));
    format!("/oauth/authorize?{}", link.finish())
}

impl<'a> Question<'a> {
    async fn read(browser: &'a Browser, query: &'a str) -> Result<Self, Problem> {
        let mut request =
            browser.app.auth.authorization_request(&Params::parse(query.as_bytes())?).await?;
        // A blank field means no limit, which is not for the client to propose.
        let is_filled = |value: &String| value.contains(|c: char| c != ',' && !c.is_whitespace());
        request.bounds.retain(|_, values| values.iter().any(is_filled));
        Ok(Self { browser, person: &browser.signed_in(&link(query, None))?.person, query, request })
    }

    /// `None` until a server is picked. Another org's server isn't there.
    fn ceiling(&self) -> Result<Option<Ceiling>, Problem> {
        let ceiling = |server| {
            ceiling(server, self.person, Some(self.request.policy_client()))
                .ok_or(Problem::NotFound)
        };
        self.request.server.as_ref().map(ceiling).transpose()
    }

    async fn earlier_bounds(&self, server: &str) -> Result<Bounds, Problem> {
        let grants = self.browser.app.auth.grants_of(&self.person.user.id).await?.into_iter();
        let mut own =
            grants.filter(|grant| grant.client_id.as_ref() == Some(&self.request.client.id));
        Ok(own.find_map(|mut grant| grant.access.0.remove(server)).unwrap_or_default().bounds)
    }

    fn pick_server(&self) -> Response {
        let (app, mut servers) = (&self.browser.app, Vec::new());
        for (name, server) in app.policy.iter() {
            let ceiling = ceiling(server, self.person, Some(self.request.policy_client()));
            if ceiling.is_some_and(|ceiling| ceiling.scopes().next().is_some()) {
                servers
                    .push((name.as_str(), link(self.query, Some(&app.public_url.endpoint(name)))));
            }
        }
        let page = PickServerPage {
            frame: self.browser.frame(),
            client: &self.request.client.name,
            servers,
        };
        self.browser.page(StatusCode::OK, &page)
    }

    /// It offers all that is under the ceiling, not just what was asked for: some clients can't ask again.
    async fn page(
        &self,
        ceiling: &Ceiling,
        choice: &Choice<'_>,
        duration: &str,
        error: Option<String>,
    ) -> Response {
        let (app, server) = (&self.browser.app, &ceiling.policy);
        let mut tools = app.gateway.tools(&server.name).await;
        tools.iter_mut().for_each(|tools| tools.retain(|tool| !tool.changed));
        let (tools, proposed) = (tools.as_deref(), &self.request.bounds);
        let status = if error.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
        let page = ConsentPage {
            frame: self.browser.frame(),
            client: &self.request.client.name,
            destination: self.request.destination(),
            server: &server.name,
            endpoint: app.public_url.endpoint(&server.name),
            request: self.query,
            form_id: random_id(),
            scopes: ceiling
                .scopes()
                .map(|scope| ScopeView::new(ceiling, scope, choice, proposed, tools))
                .collect(),
            bounds: server
                .bounds
                .iter()
                .map(|bound| BoundView::new(ceiling, bound, None, choice, proposed, tools))
                .collect(),
            observed: *server.mode == Mode::Observe,
            duration,
            error,
        };
        self.browser.page(status, &page)
    }
}
