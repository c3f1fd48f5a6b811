//! What of a server's messages reaches the client.
//!
//! Messages are judged by their shape, not by the request that they seem to answer: a resumed
//! stream can replay any reply, and a client can send two requests under one id.

use std::borrow::Cow;

use leastwise_mcp::json::{self, Object};
use leastwise_mcp::{Item, Malformed, Message, Operation};
use leastwise_policy::{Exchange, Facts, Target};

use crate::catalog::Tool;
use crate::visit::Visit;

/// What the entries of a list are.
#[derive(Clone, Copy)]
enum Entry {
    Tool,
    /// With the key that names it.
    Other(Item, &'static str),
    Task,
}

const LISTS: [(&str, Entry); 5] = [
    ("tools", Entry::Tool),
    ("prompts", Entry::Other(Item::Prompt, "name")),
    ("resources", Entry::Other(Item::Resource, "uri")),
    ("resourceTemplates", Entry::Other(Item::Resource, "uriTemplate")),
    ("tasks", Entry::Task),
];

/// Whether the reply may hold a list, which can't be passed on until all of it is read.
pub fn needs_whole_reply(exchange: Exchange<'_>) -> bool {
    !matches!(exchange, Exchange::Send(request) if request.operation != Operation::List)
}

pub struct Filter {
    pub visit: Visit,
    /// Whether the request was for a list, so that the tools in the reply are the server's word.
    lists: bool,
    /// Whether a task in the reply was started by this request.
    starts_tasks: bool,
}

impl Filter {
    pub fn new(visit: Visit, exchange: Exchange<'_>) -> Self {
        let starts_tasks = match exchange {
            Exchange::Send(request) => matches!(request.operation, Operation::Use(..)),
            Exchange::Listen => true,
            Exchange::EndSession => false,
        };
        Self { visit, lists: needs_whole_reply(exchange), starts_tasks }
    }

    /// The message as the client may see it; `None` if it may not see it at all.
    pub fn apply<'a>(&self, text: &'a str) -> Result<Option<Cow<'a, str>>, Malformed> {
        let message = Message::parse(text)?;
        match message.method.as_deref() {
            None => self.response(&message).map(Some),
            Some("notifications/resources/updated") => {
                let uri = message.params.string("uri")?.unwrap_or_default();
                Ok(self.shows(Item::Resource, &uri, false).then_some(text.into()))
            }
            Some(_) => Ok(Some(text.into())),
        }
    }

    fn response<'a>(&self, message: &Message<'a>) -> Result<Cow<'a, str>, Malformed> {
        let result = &message.result;
        let mut changes = Vec::new();

        for (key, entry) in LISTS {
            match result.get(key)?.map(json::elements) {
                Some(Some(entries)) => {
                    let shown = entries.into_iter().filter(|text| self.shows_entry(entry, text));
                    changes.push((key, format!("[{}]", shown.collect::<Vec<_>>().join(","))));
                }
                Some(None) if self.lists => return Err(Malformed::NotJsonRpc("expected a list")),
                _ => {}
            }
        }
        // What was cut for one grant, or read under its scopes, must not be cached for others.
        let cut_or_read = !changes.is_empty() || result.get("contents")?.is_some();
        if cut_or_read && result.string("cacheScope")?.is_some_and(|scope| scope != "private") {
            changes.push(("cacheScope", json::quote("private")));
        }
        if let Some(state) = result.string("requestState")? {
            changes.push(("requestState", json::quote(&self.visit.tag_request_state(&state))));
        }
        if self.starts_tasks
            && let Some(task) = started_task(result)
        {
            self.visit.claim_task(&task);
        }

        changes.iter().try_fold(message.text.into(), |text: Cow<'a, str>, (key, value)| {
            json::replace(&text, &["result", key], Some(value)).map(Cow::Owned)
        })
    }

    /// An entry that can't be read is left out.
    fn shows_entry(&self, entry: Entry, text: &str) -> bool {
        let name = |key| Object::parse(text).ok()?.string(key).ok()?;
        match entry {
            Entry::Tool => Tool::parse(text).is_some_and(|tool| {
                let shown = self.shows(Item::Tool, &tool.name, tool.read_only);
                if self.lists {
                    self.visit.server.catalog.learn(tool);
                }
                shown
            }),
            Entry::Other(item, key) => name(key).is_some_and(|name| self.shows(item, &name, false)),
            Entry::Task => name("taskId").is_some_and(|id| self.visit.owns_task(&id)),
        }
    }

    fn shows(&self, item: Item, name: &str, read_only: bool) -> bool {
        self.visit.authority().shows(Target { item, name, read_only })
    }
}

/// The id in a reply that stands for a task just begun, in either era.
fn started_task<'a>(result: &Object<'a>) -> Option<Cow<'a, str>> {
    match result.get("resultType").ok()? {
        Some("\"task\"") => result.string("taskId").ok()?,
        _ => result.object("task").ok()?.string("taskId").ok()?,
    }
}
