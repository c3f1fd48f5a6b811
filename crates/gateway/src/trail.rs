//! What is learned about a request on its way, for its line in the audit log.

use std::sync::Arc;

use bytes::Bytes;
use leastwise_audit::{
    Action, Actor, AuditLog, AuthResult, Event, Origin, RequestLine, Unwritable,
};
use leastwise_base::{Clock, Digest, Timestamp};
use leastwise_mcp::{Era, Id, Message, Operation, Request};
use leastwise_oauth::Caller;
use leastwise_policy::Permit;

use crate::upstream::UpstreamError;
use crate::{Server, reply};

/// The status of a request whose client left before the answer, as nginx has it.
const CLIENT_CLOSED: u16 = 499;

/// A client chooses the names, so it mustn't choose the size of the line.
const LONGEST_NAME: usize = 512;

/// Writes the line when dropped, so that a cancelled request is logged like any other.
pub struct Trail {
    log: Arc<AuditLog>,
    clock: Clock,
    pub origin: Origin,
    pub began: Timestamp,
    pub server: Option<Arc<Server>>,
    pub caller: Option<Arc<Caller>>,
    pub auth_result: Option<AuthResult>,
    /// The id of the request, if it is one, and its era: a refusal answers in kind.
    pub id: Option<Id>,
    pub era: Era,
    session: String,
    method: String,
    tool: String,
    pub action: Action,
    pub status: u16,
    pub error: String,
    pub bytes_in: usize,
    pub bytes_out: usize,
}

impl Trail {
    pub fn begin(log: &Arc<AuditLog>, clock: &Clock, origin: Origin) -> Self {
        Self {
            log: Arc::clone(log),
            clock: clock.clone(),
            origin,
            began: clock.now(),
            server: None,
            caller: None,
            auth_result: None,
            id: None,
            era: Era::Legacy,
            session: String::new(),
            method: String::new(),
            tool: String::new(),
            action: Action::ReadBody,
            status: CLIENT_CLOSED,
            error: String::new(),
            bytes_in: 0,
            bytes_out: 0,
        }
    }

    pub fn note_message(&mut self, message: &Message<'_>) {
        self.id = message.id.clone().filter(|_| message.is_request());
        self.method = shorten(message.method.as_deref().unwrap_or_default());
    }

    pub fn note_request(&mut self, request: &Request<'_>) {
        self.era = request.era;
        if let Operation::Use(_, name) = &request.operation {
            self.tool = shorten(name);
        }
    }

    pub fn note_session(&mut self, id: &str) {
        self.session = Digest::of(id).encode();
        self.session.truncate(16);
    }

    pub fn note_chunk(&mut self, chunk: &Result<Bytes, UpstreamError>) {
        match chunk {
            Ok(bytes) => self.bytes_out += bytes.len(),
            Err(error) => self.error = error.detail(),
        }
    }

    /// Notes the decision. A high-risk call, and a stream that may last for days, get a line
    /// now as well, and go no further unless it is written.
    pub async fn permitted(&mut self, permit: &Permit<'_>) -> Result<(), Unwritable> {
        self.action = Action::Allow;
        if permit.is_high_risk() || reply::is_endless(permit.exchange()) {
            let (upstream, method, tool) = (self.upstream(), &self.method, &self.tool);
            let (event, nobody) =
                (Event::RequestStarted { upstream, method, tool }, Actor::default());
            self.log.event(self.began, &event, self.origin, self.actor().unwrap_or(&nobody));
            self.log.written().await?;
        }
        Ok(())
    }

    fn upstream(&self) -> &str {
        self.server.as_ref().map_or("", |server| &server.policy.name)
    }

    fn actor(&self) -> Option<&Actor> {
        self.caller.as_ref().map(|caller| &caller.actor)
    }
}

impl Drop for Trail {
    fn drop(&mut self) {
        let upstream = self.upstream();
        self.log.request(&RequestLine {
            ts: self.began,
            origin: self.origin,
            session_id: &self.session,
            method: &self.method,
            tool: &self.tool,
            upstream,
            action: self.action,
            rule_id: "",
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            status: self.status,
            duration_ms: self.clock.now().since(self.began).as_millis() as u64,
            transport: self.server.as_ref().map_or("", |server| server.upstream.transport()),
            error: &self.error,
            auth_result: self.auth_result,
            actor: self.actor(),
            scopes: self.caller.as_ref().map(|caller| caller.access(upstream).scopes.as_slice()),
        });
    }
}

fn shorten(name: &str) -> String {
    name[..name.floor_char_boundary(LONGEST_NAME)].to_owned()
}
