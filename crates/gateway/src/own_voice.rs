//! Messages that the gateway itself sends to a server. Like any other, each needs a permit.

use std::sync::Arc;

use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue};
use leastwise_mcp::{Message, Request};
use leastwise_oauth::Caller;
use leastwise_policy::{Authority, Exchange, Facts, Findings, ToolFacts, decide};
use serde_json::Value;

use crate::upstream::{ACCEPT_BOTH, Content, Ids, Outbound, Reply, UpstreamError};
use crate::{Server, headers};

pub struct OwnVoice<'a> {
    pub server: &'a Server,
    pub authority: &'a Authority,
    /// Whose session it speaks in, if not its own.
    pub caller: Option<&'a Arc<Caller>>,
    pub version: Option<String>,
    pub session: Option<String>,
}

impl OwnVoice<'_> {
    /// Sends a message, or with none ends the session.
    pub async fn send(&mut self, message: Option<Value>) -> Result<Content, UpstreamError> {
        let method = message.as_ref().and_then(|message| message["method"].as_str());
        let mut sent = HeaderMap::from_iter([(ACCEPT, ACCEPT_BOTH)]);
        for (name, value) in
            [(&headers::PROTOCOL_VERSION, self.version.as_deref()), (&headers::METHOD, method)]
        {
            sent.extend(
                value.and_then(|value| Some((name.clone(), HeaderValue::from_str(value).ok()?))),
            );
        }

        let text = message.map(|message| message.to_string());
        let read = |text| Request::read(Message::parse(text)?, &headers::mirrors(&sent)?);
        let request = text.as_deref().map(read).transpose().map_err(UpstreamError::unreadable)?;
        let exchange = request.as_ref().map_or(Exchange::EndSession, Exchange::Send);
        let permit = decide(self.authority, exchange, &KnowsNothing, &mut Findings::default());
        let permit = permit.map_err(|denial| UpstreamError::Failed(denial.to_string()))?;

        let outbound = Outbound {
            permit: &permit,
            headers: &sent,
            ids: Ids { session: self.session.as_deref(), ..Ids::default() },
            caller: self.caller,
            timeout: self.server.timeout,
            whole: true,
        };
        let Reply { session, content, .. } = self.server.upstream.send(outbound).await?;
        self.session = self.session.take().or(session);
        Ok(content)
    }
}

struct KnowsNothing;

impl Facts for KnowsNothing {
    fn tool(&self, _: &str) -> Option<ToolFacts> {
        None
    }

    fn owns_task(&self, _: &str) -> bool {
        false
    }

    fn open_request_state<'s>(&self, _: &'s str) -> Option<&'s str> {
        None
    }
}
