//! The consent page. Nothing is stored while it is open: the form carries the authorization
//! request, which is checked again when it comes back.

use std::time::Duration;

use askama::Template;
use axum::response::{IntoResponse, Redirect, Response};
use http::{StatusCode, Uri};
use leastwise_base::{DAY, Digest, HOUR, random_id};
use leastwise_gateway::Tool;
use leastwise_mcp::Item;
use leastwise_oauth::{AuthorizationRequest, Consent, Destination, ErrorCode, Params};
use leastwise_policy::{Risk, Scope, ServerAccess, ServerPolicy, Target};
use secrecy::ExposeSecret;

use super::browser::{Browser, Frame, Submitted};
use super::problem::Problem;
use super::words;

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
    duration: &'a str,
    error: Option<&'static str>,
}

struct ScopeView<'a> {
    scope: &'a Scope,
    ticked: bool,
    includes: Vec<&'a str>,
    /// `None` if the server hasn't told us its tools.
    tools: Option<Vec<&'a str>>,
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
    query: &'a str,
    request: AuthorizationRequest,
}

pub async fn show(browser: Browser, uri: Uri) -> Result<Response, Problem> {
    let question = Question::read(&browser, uri.query().unwrap_or_default()).await?;
    Ok(match &question.request.server {
        Some(server) => {
            question.page(server, &question.request.scopes, DEFAULT_DURATION, None).await
        }
        None => question.pick_server(),
    })
}

pub async fn submit(Submitted { browser, form }: Submitted) -> Result<Response, Problem> {
    let question = Question::read(&browser, form.required("request")?).await?;
    let (request, auth, user) = (&question.request, &browser.app.auth, question.user()?);
    let invalid = |hint| Problem::from(ErrorCode::InvalidRequest.hint(hint));
    match form.required("decision")? {
        "approve" => {}
        "deny" => {
            return Ok(Redirect::to(&auth.deny(request, user, browser.origin)).into_response());
        }
        _ => return Err(invalid("decision must be approve or deny")),
    }

    let server = request.server.as_deref().ok_or_else(|| invalid("no server was picked"))?;
    let duration = form.optional("duration")?.unwrap_or(DEFAULT_DURATION);
    let offered = DURATIONS.into_iter().find(|(value, ..)| *value == duration);
    let (.., lasts) = offered.ok_or_else(|| invalid("that duration was not offered"))?;
    if form.all("scope").any(|name| server.scope(name).is_none()) {
        return Err(invalid("that scope was not offered"));
    }
    let ticked =
        server.scope_names().filter(|name| form.all("scope").any(|ticked| ticked == *name));
    let access = ServerAccess { scopes: ticked.map(str::to_owned).collect() };
    if access.scopes.is_empty() {
        let error = Some("Tick at least one thing to allow, or choose Deny.");
        return Ok(question.page(server, &[], duration, error).await);
    }

    let submission = Digest::of(format!("{} {form:?}", browser.cookie.expose_secret()));
    let consent = Consent { user, server, access, lasts, submission };
    // 303, so that the browser doesn't post the form on to the client.
    Ok(Redirect::to(&auth.approve(request, consent, browser.origin).await?).into_response())
}

impl<'a> Question<'a> {
    async fn read(browser: &'a Browser, query: &'a str) -> Result<Self, Problem> {
        let request =
            browser.app.auth.authorization_request(&Params::parse(query.as_bytes())?).await?;
        let question = Self { browser, query, request };
        question.user()?;
        Ok(question)
    }

    fn user(&self) -> Result<&'a leastwise_store::users::User, Problem> {
        self.browser.signed_in(&self.link(None))
    }

    /// The link to this request, with a `resource` added if the user picks one.
    fn link(&self, resource: Option<&str>) -> String {
        let pairs = form_urlencoded::parse(self.query.as_bytes());
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(pairs).extend_pairs(resource.map(|resource| ("resource", resource)));
        format!("/oauth/authorize?{}", query.finish())
    }

    fn pick_server(&self) -> Response {
        let app = &self.browser.app;
        let link =
            |name: &'a String| (name.as_str(), self.link(Some(&app.public_url.endpoint(name))));
        let servers = app.policy.keys().map(link).collect();
        let page = PickServerPage {
            frame: self.browser.frame(),
            client: &self.request.client.name,
            servers,
        };
        self.browser.page(StatusCode::OK, &page)
    }

    /// It offers every scope, not just those asked for: some clients can't ask again later.
    async fn page(
        &self,
        server: &ServerPolicy,
        ticked: &[String],
        duration: &str,
        error: Option<&'static str>,
    ) -> Response {
        let app = &self.browser.app;
        let tools = app.gateway.tools(&server.name).await;
        let view = |scope| ScopeView::new(server, scope, ticked, tools.as_deref());
        let page = ConsentPage {
            frame: self.browser.frame(),
            client: &self.request.client.name,
            destination: self.request.destination(),
            server: &server.name,
            endpoint: app.public_url.endpoint(&server.name),
            request: self.query,
            form_id: random_id(),
            scopes: server.scopes.iter().map(view).collect(),
            duration,
            error,
        };
        self.browser
            .page(if error.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK }, &page)
    }
}

impl<'a> ScopeView<'a> {
    fn new(
        server: &'a ServerPolicy,
        scope: &'a Scope,
        ticked: &[String],
        tools: Option<&'a [Tool]>,
    ) -> Self {
        let implied: Vec<_> = server.implied_by(scope).collect();
        let adds = |tool: &&Tool| {
            let target = Target { item: Item::Tool, name: &tool.name, read_only: tool.read_only };
            scope.covers(target) && !implied.iter().any(|other| other.covers(target))
        };
        let names = |tools: &'a [Tool]| {
            let mut names: Vec<_> =
                tools.iter().filter(adds).map(|tool| tool.name.as_str()).collect();
            names.sort_unstable();
            names
        };
        Self {
            scope,
            ticked: ticked.contains(&scope.name),
            tools: tools.map(names),
            includes: implied.iter().map(|other| other.name.as_str()).collect(),
        }
    }

    fn is_high_risk(&self) -> bool {
        self.scope.risk == Risk::High
    }

    fn tool_count(&self) -> String {
        let noun = if self.includes.is_empty() { "tool" } else { "more tool" };
        words::count(self.tools.as_ref().map_or(0, Vec::len) as u64, noun)
    }

    /// What the scope covers by pattern: resources, prompts, and tools that we can't name.
    fn patterns(&self) -> Vec<String> {
        let unnamed = self.tools.is_none().then_some(Item::Tool);
        let describe = |item: Item| match self.scope.patterns(item).collect::<Vec<_>>()[..] {
            [] => None,
            ["*"] if item == Item::Tool => {
                Some("The server isn't answering, so its tools can't be listed.".into())
            }
            ["*"] => Some(format!("Any {}.", item.noun())),
            ref patterns => {
                Some(format!("Any {} that matches {}", item.noun(), patterns.join(", ")))
            }
        };
        unnamed.into_iter().chain([Item::Resource, Item::Prompt]).filter_map(describe).collect()
    }
}
