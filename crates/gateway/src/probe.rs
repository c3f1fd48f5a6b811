//! Asks a server for its tools in the gateway's own name, for the consent page and `readOnlyHint`.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue};
use leastwise_base::Clock;
use leastwise_mcp::{
    CLIENT_CAPABILITIES, Era, LEGACY_VERSION, MODERN_VERSION, Message, PROTOCOL_VERSION, Request,
    json,
};
use leastwise_policy::{Exchange, Facts, ServerAccess, decide};
use serde_json::{Value, json};

use crate::catalog::{MOST_TOOLS, Tool};
use crate::upstream::{ACCEPT_BOTH, Content, Ids, Outbound, Reply, UpstreamError};
use crate::{Server, headers};

/// The least time between two questions, whoever prompts them.
const PAUSE: Duration = Duration::from_secs(5);
/// How long a caller waits. The question itself may take longer: `npx` downloads at first start.
const WAIT: Duration = Duration::from_secs(15);
const PATIENCE: Duration = Duration::from_secs(120);
const MOST_PAGES: usize = 200;

/// Asks again unless the last answer is younger than `fresh_for`.
pub async fn refresh(server: &Arc<Server>, fresh_for: Duration, clock: &Clock) {
    let (server, clock) = (Arc::clone(server), clock.clone());
    let question = tokio::spawn(async move {
        let mut asked = server.catalog.asked.lock().await;
        let fresh = asked.answered_at.is_some_and(|at| clock.now().since(at) < fresh_for);
        if fresh || clock.now().since(asked.at) < PAUSE {
            return;
        }
        let mut probe = Probe { server: &server, version: None, session: None };
        let tools = tokio::time::timeout(PATIENCE, probe.list_tools()).await;
        match tools.unwrap_or(Err(UpstreamError::Timeout)) {
            Ok(tools) => {
                let names = tools.iter().map(|tool| tool.name.clone()).collect();
                server.catalog.replace(&std::mem::replace(&mut asked.names, names), tools);
                asked.answered_at = Some(clock.now());
            }
            Err(error) => {
                tracing::warn!(
                    server = server.policy.name,
                    "can't list the tools: {}",
                    error.detail()
                );
            }
        }
        asked.at = clock.now();
        drop(asked);
        probe.close().await;
    });
    // On a timeout the question goes on, and the caller makes do with what is known.
    _ = tokio::time::timeout(WAIT, question).await;
}

struct Probe<'a> {
    server: &'a Server,
    version: Option<String>,
    session: Option<String>,
}

impl Probe<'_> {
    async fn list_tools(&mut self) -> Result<Vec<Tool>, UpstreamError> {
        let mut params = match self.open().await? {
            Era::Legacy => json!({}),
            Era::Modern => {
                json!({ "_meta": { PROTOCOL_VERSION: MODERN_VERSION, CLIENT_CAPABILITIES: {} } })
            }
        };
        let mut tools = Vec::new();
        for page in 1..=MOST_PAGES {
            let reply = self.ask(page, "tools/list", &params).await?;
            let reply = Message::parse(&reply).map_err(UpstreamError::unreadable)?;
            if reply.error_code() == Some(leastwise_mcp::code::METHOD_NOT_FOUND) {
                break;
            }
            let listed = reply.result.get("tools").ok().flatten().and_then(json::elements);
            let listed =
                listed.ok_or_else(|| UpstreamError::unreadable("it holds no list of tools"))?;
            tools.extend(listed.into_iter().filter_map(Tool::parse));
            match reply.result.string("nextCursor") {
                Ok(Some(cursor)) if tools.len() < MOST_TOOLS => params["cursor"] = cursor.into(),
                _ => break,
            }
        }
        Ok(tools)
    }

    /// `initialize` goes first, since some old servers crash on anything else.
    async fn open(&mut self) -> Result<Era, UpstreamError> {
        let client = json!({ "name": "leastwise", "version": env!("CARGO_PKG_VERSION") });
        let params =
            json!({ "protocolVersion": LEGACY_VERSION, "capabilities": {}, "clientInfo": client });
        let reply = self.ask(0, "initialize", &params).await?;
        let version = Message::parse(&reply)
            .ok()
            .and_then(|reply| reply.result.string("protocolVersion").ok()?);
        self.version = Some(version.as_deref().unwrap_or(MODERN_VERSION).to_owned());
        if version.is_none() {
            return Ok(Era::Modern);
        }
        self.send(Some(json!({ "jsonrpc": "2.0", "method": "notifications/initialized" }))).await?;
        Ok(Era::Legacy)
    }

    async fn close(mut self) {
        if self.session.is_some() {
            _ = self.send(None).await;
        }
        self.server.upstream.release_probe();
    }

    /// The text of the response, whichever way it comes.
    async fn ask(
        &mut self,
        id: usize,
        method: &str,
        params: &Value,
    ) -> Result<String, UpstreamError> {
        let request = json!({ "jsonrpc": "2.0", "id": id, "method": method, "params": params });
        match self.send(Some(request)).await? {
            Content::Message(text) | Content::Refused { text, .. } => {
                return Ok(String::from_utf8_lossy(&text).into_owned());
            }
            Content::Events(mut events) => {
                while let Some(event) = events.next().await {
                    let data = event?.data.unwrap_or_default();
                    if Message::parse(&data).is_ok_and(|message| message.method.is_none()) {
                        return Ok(data);
                    }
                }
            }
            Content::Empty | Content::LongMessage(_) => {}
        }
        Ok(String::new())
    }

    /// Sends a message, or with none ends the session. Like any other, it needs a permit.
    async fn send(&mut self, message: Option<Value>) -> Result<Content, UpstreamError> {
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
        let nothing = ServerAccess::NOTHING;
        let permit = decide(self.server.policy.authority(&nothing), exchange, &OwnsNothing);
        let permit = permit.map_err(UpstreamError::unreadable)?;

        let outbound = Outbound {
            permit: &permit,
            headers: &sent,
            ids: Ids { session: self.session.as_deref(), last_event: None },
            caller: None,
            timeout: self.server.timeout,
            whole: true,
        };
        let Reply { session, content, .. } = self.server.upstream.send(outbound).await?;
        self.session = self.session.take().or(session);
        Ok(content)
    }
}

struct OwnsNothing;

impl Facts for OwnsNothing {
    fn is_read_only(&self, _: &str) -> bool {
        false
    }

    fn owns_task(&self, _: &str) -> bool {
        false
    }

    fn open_request_state<'s>(&self, _: &'s str) -> Option<&'s str> {
        None
    }
}
