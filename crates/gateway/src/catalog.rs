//! The tools that a server is known to offer: from our own asking, and from lists that pass through.

use indexmap::IndexMap;
use leastwise_base::Timestamp;
use leastwise_mcp::json::Object;
use parking_lot::RwLock;

pub const MOST_TOOLS: usize = 10_000;
const LONGEST_NAME: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tool {
    pub name: String,
    /// The server's `readOnlyHint`.
    pub read_only: bool,
}

impl Tool {
    /// Reads one entry of a `tools/list` reply.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let tool = Object::parse(text).ok()?;
        let name = tool.string("name").ok()?.filter(|name| name.len() <= LONGEST_NAME)?;
        let hint = tool.object("annotations").and_then(|hints| hints.get("readOnlyHint"));
        Some(Self { name: name.into_owned(), read_only: hint == Ok(Some("true")) })
    }
}

#[derive(Default)]
pub struct Catalog {
    /// `None` until the server has answered once.
    tools: RwLock<Option<IndexMap<String, Tool>>>,
    /// Held while we ask, so that callers share one question.
    pub asked: tokio::sync::Mutex<Asked>,
}

/// Our own last question to the server.
#[derive(Default)]
pub struct Asked {
    pub at: Timestamp,
    pub answered_at: Option<Timestamp>,
    /// The tools in the last answer.
    pub names: Vec<String>,
}

impl Catalog {
    pub fn tools(&self) -> Option<Vec<Tool>> {
        self.tools.read().as_ref().map(|tools| tools.values().cloned().collect())
    }

    pub fn knows(&self, name: &str) -> bool {
        self.tools.read().as_ref().is_some_and(|tools| tools.contains_key(name))
    }

    pub fn is_read_only(&self, name: &str) -> bool {
        let tools = self.tools.read();
        tools.as_ref().and_then(|tools| tools.get(name)).is_some_and(|tool| tool.read_only)
    }

    pub fn learn(&self, tool: Tool) {
        self.replace(&[], vec![tool]);
    }

    /// Drops the tools named in `old`, and adds `new`. Others stay: a server may show a client
    /// tools that it doesn't show us.
    pub fn replace(&self, old: &[String], new: Vec<Tool>) {
        let mut tools = self.tools.write();
        let tools = tools.get_or_insert_default();
        old.iter().for_each(|name| drop(tools.swap_remove(name)));
        for tool in new {
            if tools.len() < MOST_TOOLS || tools.contains_key(&tool.name) {
                tools.insert(tool.name.clone(), tool);
            }
        }
    }
}
