use std::sync::Arc;

use indexmap::IndexMap;
use leastwise_base::config::{ConfigError, Setting};
use leastwise_mcp::Item;

use crate::scope::{self, ScopeSet};
use crate::{Authority, Risk, Scope, ScopesConfig, ServerAccess};

/// Every server's policy, by name, in the order of the configuration.
pub type Policy = IndexMap<String, Arc<ServerPolicy>>;

/// One tool, resource or prompt.
#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    pub item: Item,
    pub name: &'a str,
    /// Whether the server marks this tool `readOnlyHint`.
    pub read_only: bool,
}

/// The compiled policy of one server.
#[derive(Debug)]
pub struct ServerPolicy {
    pub name: String,
    pub scopes: Vec<Scope>,
}

impl ServerPolicy {
    pub fn compile(
        name: &Setting<String>,
        scopes: Option<&ScopesConfig>,
    ) -> Result<Self, ConfigError> {
        let scopes = match scopes {
            None => scope::derive(name),
            Some(scopes) if scopes.is_empty() => {
                return Err(name.error("`scopes` is empty; leave it out for read and write scopes"));
            }
            Some(scopes) => scope::compile(scopes)?,
        };
        Ok(Self { name: name.value.clone(), scopes })
    }

    /// What `access` amounts to today. A scope that is no longer configured counts for nothing.
    pub fn authority<'a>(&'a self, access: &ServerAccess) -> Authority<'a> {
        let held = self.scopes.iter().filter(|scope| access.scopes.contains(&scope.name));
        Authority { policy: self, scopes: held.fold(0, |set, scope| set | scope.closure) }
    }

    pub fn scope(&self, name: &str) -> Option<&Scope> {
        self.scopes.iter().find(|scope| scope.name == name)
    }

    pub fn scope_names(&self) -> impl Iterator<Item = &str> {
        self.scopes.iter().map(|scope| scope.name.as_str())
    }

    /// The other scopes that come with `scope`.
    pub fn implied_by<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a Scope> {
        self.scopes_in(scope.closure).filter(|other| other.name != scope.name)
    }

    /// What a client should ask for first: the low-risk scopes that build on no other.
    pub fn default_scopes(&self) -> Vec<&str> {
        let basic = |scope: &&Scope| scope.risk == Risk::Low && scope.closure.count_ones() == 1;
        self.scopes.iter().filter(basic).map(|scope| scope.name.as_str()).collect()
    }

    /// Whether any decision depends on which tools the server marks `readOnlyHint`.
    pub fn uses_annotations(&self) -> bool {
        self.scopes.iter().any(|scope| scope.read_only)
    }

    pub(crate) fn scopes_in(&self, set: ScopeSet) -> impl Iterator<Item = &Scope> {
        let scopes = self.scopes.iter().enumerate();
        scopes.filter(move |(bit, _)| set & 1 << bit != 0).map(|(_, scope)| scope)
    }

    /// The least scope among `set` that covers `target`.
    pub(crate) fn least_covering(&self, set: ScopeSet, target: Target<'_>) -> Option<&Scope> {
        let covering = self.scopes_in(set).filter(|scope| scope.covers(target));
        covering.min_by_key(|scope| (scope.risk, scope.closure.count_ones()))
    }
}
