//! Rules: the operator's ordered list of what to deny, slow down, ask about or take out.

mod condition;
mod config;
mod redact;
mod reply;
mod strip_app;

use std::borrow::Cow;
use std::num::NonZeroU32;

use leastwise_base::config::{ConfigError, List, Place};
use leastwise_mcp::{CLIENT_METHODS, Item, Malformed, Request, SERVER_METHODS, json};

use self::condition::{Condition, Failure};
pub use self::config::RuleConfig;
use self::redact::Redactor;
pub(crate) use self::redact::redact_credentials;
pub use self::reply::{Act, ReplyRules, Reviewed};
use crate::patterns::Patterns;
use crate::{Arguments, Authority, Call, Denial, Findings, Ruling, Subject, Who};

#[derive(Debug)]
pub struct Rule {
    pub id: String,
    pub place: Place,
    pub effect: Effect,
    /// Whether it is for what the server sends back.
    pub on_replies: bool,
    message: Option<String>,
    servers: Option<Patterns>,
    pub(crate) tools: Option<Patterns>,
    methods: Option<Patterns>,
    pub(crate) who: Option<List<Who>>,
    clients: Option<List<String>>,
    condition: Option<Condition>,
}

#[derive(Debug)]
pub enum Effect {
    Deny,
    /// So many a minute, for each grant.
    RateLimit(NonZeroU32),
    RequireApproval,
    Redact(Redactor),
    StripApp,
}

impl Rule {
    pub(crate) fn concerns_server(&self, name: &str) -> bool {
        self.servers.as_ref().is_none_or(|servers| servers.matches(name))
    }

    pub(crate) fn concerns_tool(&self, name: &str) -> bool {
        self.tools.as_ref().is_none_or(|tools| tools.matches(name))
    }

    fn concerns(&self, subject: &Subject) -> bool {
        subject.is(self.who.as_ref())
            && self.clients.as_ref().is_none_or(|clients| subject.uses(clients))
    }

    /// With no `method`, a rule on requests is for calls; redaction also for the client's answers.
    /// A rule on replies matches its `method` against each message that comes back.
    fn concerns_method(&self, call: Call<'_>) -> bool {
        match &self.methods {
            _ if self.on_replies => call.acts() || self.condition.is_none(),
            Some(methods) => methods.matches(call.method),
            None => {
                let answers = matches!(call.method, "" | "tasks/update");
                call.acts() || answers && matches!(self.effect, Effect::Redact(_))
            }
        }
    }

    /// What is probably a mistake, given each server's name and, if it has listed them, its tools.
    pub fn warnings(&self, servers: &[(&str, Option<Vec<&str>>)]) -> Vec<ConfigError> {
        let own = servers.iter().filter(|(name, _)| self.concerns_server(name));
        let (names, tools): (Vec<_>, Vec<_>) = own.cloned().unzip();
        let tools = tools.into_iter().collect::<Option<Vec<_>>>().map(|lists| lists.concat());
        let no_tool =
            self.tools.iter().zip(tools).flat_map(|(patterns, tools)| patterns.unused(&tools));
        let no_tool = no_tool.map(|pattern| {
            pattern.error(format!("`{}` matches no tool of {}", **pattern, names.join(" or ")))
        });
        // A server may have methods of its own, so this is no error.
        let known = [&CLIENT_METHODS[..], &SERVER_METHODS].concat();
        let no_method = self.methods.iter().flat_map(|patterns| patterns.unused(&known));
        let no_method = no_method
            .map(|pattern| pattern.error(format!("`{}` matches no method of MCP", **pattern)));
        no_tool.chain(no_method).collect()
    }

    pub fn denial(&self, failure: Option<String>) -> Denial {
        Denial::Rule {
            id: self.id.clone(),
            place: self.place,
            message: self.message.clone(),
            failure,
        }
    }
}

/// Goes through the rules in order. Each sees the arguments as the ones before it left them.
/// It returns the first denial, but goes on: in observe mode the call passes, and is still redacted.
pub(crate) fn apply<'a>(
    authority: &'a Authority,
    call: Call<'_>,
    ruling: &mut Ruling<'a>,
    findings: &mut Findings,
) -> Result<(), Denial> {
    let (policy, subject) = (authority.policy(), &authority.ceiling.subject);
    let unlisted: Vec<usize>;
    let positions = match (call.tool, call.target) {
        (Some(tool), _) => &tool.profile.rules,
        (None, Some((Item::Tool, name))) => {
            unlisted = (0..policy.rules.len())
                .filter(|at| policy.rules[*at].concerns_tool(name))
                .collect();
            &unlisted
        }
        (None, _) if authority.ceiling.is_gateway => return Ok(()),
        (None, _) => &policy.general_rules,
    };

    let mut verdict = Ok(());
    for rule in positions.iter().map(|position| &policy.rules[*position]) {
        if !rule.concerns_method(call) || !rule.concerns(subject) {
            continue;
        }
        let call = Call {
            arguments: ruling.arguments.as_deref().map_or(call.arguments, Arguments::Sent),
            ..call
        };
        let failure = match rule
            .condition
            .as_ref()
            .map(|condition| condition.holds(call, &policy.name, subject))
        {
            Some(Ok(false)) => continue,
            Some(Err(Failure::Ambiguous(malformed))) => return Err(malformed.into()),
            Some(Err(Failure::Other(why))) => Some(why),
            None | Some(Ok(true)) => None,
        };
        if failure.is_some() || matches!(rule.effect, Effect::Deny) && !rule.on_replies {
            if verdict.is_ok() {
                (verdict, findings.rule_id) = (Err(rule.denial(failure)), rule.id.clone());
            }
            continue;
        }
        if let (Effect::Redact(redactor), false, Arguments::Sent(text)) =
            (&rule.effect, rule.on_replies, call.arguments)
            && let Cow::Owned(redacted) = redactor.apply(text)
        {
            ruling.arguments = Some(redacted);
            note_redaction(rule, findings);
        }
        ruling.rules.push(rule);
    }
    verdict
}

/// Puts redacted arguments into the body, and redacts the client's answers to the server too.
pub(crate) fn redact_request<'a>(
    request: &Request<'a>,
    mut body: Cow<'a, str>,
    ruling: &Ruling<'_>,
    findings: &mut Findings,
) -> Result<Cow<'a, str>, Malformed> {
    if let Some(arguments) = &ruling.arguments {
        body = json::replace(&body, &["params", "arguments"], Some(arguments))?.into();
    }
    let path: &[&str] =
        if request.method().is_empty() { &["result"] } else { &["params", "inputResponses"] };
    for rule in ruling.rules.iter().filter(|rule| !rule.on_replies) {
        if let Effect::Redact(redactor) = &rule.effect
            && let Some(Cow::Owned(redacted)) =
                json::find(&body, path)?.map(|answer| redactor.apply(answer))
        {
            body = json::replace(&body, path, Some(&redacted))?.into();
            note_redaction(rule, findings);
        }
    }
    Ok(body)
}

fn note_redaction(rule: &Rule, findings: &mut Findings) {
    findings.redacted = true;
    if findings.rule_id.is_empty() {
        findings.rule_id.clone_from(&rule.id);
    }
}
