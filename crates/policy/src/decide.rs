use std::borrow::Cow;

use leastwise_mcp::{Item, Operation, Request, json};

use crate::{Authority, Denial, Risk, Scope, Target, roots};

/// What a client asks of the transport.
#[derive(Clone, Copy, Debug)]
pub enum Exchange<'a> {
    /// POST: one message.
    Send(&'a Request<'a>),
    /// GET: a legacy session's stream of messages from the server.
    Listen,
    /// DELETE.
    EndSession,
}

/// What the decision needs to know beyond the request and the policy.
pub trait Facts {
    /// Whether the server marks `tool` with `readOnlyHint`.
    fn is_read_only(&self, tool: &str) -> bool;

    fn owns_task(&self, id: &str) -> bool;

    /// The server's own `requestState` inside `state`, if it was handed to this grant.
    fn open_request_state<'s>(&self, state: &'s str) -> Option<&'s str>;
}

/// Proof that one exchange passed the policy. Only [`decide`] makes one, and it holds the very
/// bytes that may be forwarded.
#[derive(Debug)]
pub struct Permit<'a> {
    exchange: Exchange<'a>,
    body: Cow<'a, str>,
    scope: Option<&'a Scope>,
}

impl<'a> Permit<'a> {
    pub fn exchange(&self) -> Exchange<'a> {
        self.exchange
    }

    pub fn body(&self) -> &str {
        &self.body
    }

    /// The scope that allows it, where it needs one.
    pub fn scope(&self) -> Option<&'a Scope> {
        self.scope
    }

    pub fn is_high_risk(&self) -> bool {
        self.scope.is_some_and(|scope| scope.risk == Risk::High)
    }
}

pub fn decide<'a>(
    authority: Authority<'a>,
    exchange: Exchange<'a>,
    facts: &impl Facts,
) -> Result<Permit<'a>, Denial> {
    let Exchange::Send(request) = exchange else {
        return Ok(Permit { exchange, body: Cow::Borrowed(""), scope: None });
    };
    let scope = check_operation(authority, &request.operation, facts)?;
    let body = roots::withhold(request)?;
    let body = restore_request_state(request, body, facts)?;
    Ok(Permit { exchange, body, scope })
}

fn check_operation<'a>(
    authority: Authority<'a>,
    operation: &Operation<'_>,
    facts: &impl Facts,
) -> Result<Option<&'a Scope>, Denial> {
    let scope_for = |item, name: &str| {
        let hinted = item == Item::Tool && authority.policy.uses_annotations();
        authority.scope_for(Target { item, name, read_only: hinted && facts.is_read_only(name) })
    };
    let owned = |id: &str| if facts.owns_task(id) { Ok(()) } else { Err(Denial::NotFound("task")) };

    match operation {
        // A list is open to every grant; its reply is cut to what the grant may use.
        Operation::Protocol | Operation::List | Operation::Response => Ok(None),
        Operation::Use(item, name) => scope_for(*item, name).map(Some),
        Operation::Listen { resources, tasks } => {
            resources.iter().try_for_each(|uri| scope_for(Item::Resource, uri).map(drop))?;
            tasks.iter().try_for_each(|id| owned(id)).map(|()| None)
        }
        Operation::Task(id) => owned(id).map(|()| None),
        Operation::RootsChanged => Err(Denial::RootsWithheld),
        Operation::Unknown => Err(Denial::UnknownMethod),
    }
}

fn restore_request_state<'a>(
    request: &Request<'a>,
    body: Cow<'a, str>,
    facts: &impl Facts,
) -> Result<Cow<'a, str>, Denial> {
    let Some(state) = request.message.params.string("requestState")? else { return Ok(body) };
    let state = facts.open_request_state(&state).ok_or(Denial::NotFound("requestState"))?;
    Ok(json::replace(&body, &["params", "requestState"], Some(&json::quote(state)))?.into())
}
