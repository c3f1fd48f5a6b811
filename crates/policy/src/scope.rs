use indexmap::IndexMap;
use leastwise_base::config::{ConfigError, FromSetting, Setting, unknown};
use leastwise_mcp::Item;
use serde::Deserialize;

use crate::Target;
use crate::patterns::Patterns;

/// A server's scopes as bits, by their position in the configuration.
pub(crate) type ScopeSet = u128;

/// What clients ask for out of habit from OpenID Connect. We ignore them.
pub const OPENID_SCOPES: [&str; 4] = ["offline_access", "openid", "email", "profile"];

pub type ScopesConfig = IndexMap<Setting<String>, ScopeConfig>;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ScopeConfig {
    description: Option<Setting<String>>,
    tools: Vec<Setting<String>>,
    resources: Vec<Setting<String>>,
    prompts: Vec<Setting<String>>,
    implies: Vec<Setting<String>>,
    risk: Setting<Risk>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    #[default]
    Low,
    /// Marked at consent, and each call is in the audit log before it is forwarded.
    High,
}

impl FromSetting for Risk {
    fn from_setting(text: &str) -> Result<Self, String> {
        match text {
            "low" => Ok(Self::Low),
            "high" => Ok(Self::High),
            _ => Err("expected low or high".into()),
        }
    }
}

/// A named set of one server's tools, resources and prompts.
#[derive(Debug, Default)]
pub struct Scope {
    pub name: String,
    pub description: String,
    pub risk: Risk,
    tools: Patterns,
    /// Covers just those of `tools` that the server marks `readOnlyHint`.
    pub(crate) read_only: bool,
    resources: Patterns,
    prompts: Patterns,
    /// This scope and all that it implies, directly or not.
    pub(crate) closure: ScopeSet,
}

impl Scope {
    /// Whether this scope itself, leaving aside those that it implies, covers `target`.
    pub fn covers(&self, target: Target<'_>) -> bool {
        match target.item {
            Item::Tool => (target.read_only || !self.read_only) && self.tools.matches(target.name),
            Item::Resource => self.resources.matches_uri(target.name),
            Item::Prompt => self.prompts.matches(target.name),
        }
    }

    /// The patterns for one kind of item, as the operator wrote them.
    pub fn patterns(&self, item: Item) -> impl Iterator<Item = &str> {
        match item {
            Item::Tool => self.tools.written(),
            Item::Resource => self.resources.written(),
            Item::Prompt => self.prompts.written(),
        }
    }
}

/// The two scopes of a server that has none configured.
pub(crate) fn derive(server: &str) -> Vec<Scope> {
    let read = Scope {
        name: format!("{server}:read"),
        description: "Read, with its read-only tools".to_owned(),
        risk: Risk::Low,
        tools: Patterns::everything(),
        read_only: true,
        resources: Patterns::everything(),
        prompts: Patterns::everything(),
        closure: 0b01,
    };
    let write = Scope {
        name: format!("{server}:write"),
        description: "Make changes, with any tool".to_owned(),
        risk: Risk::High,
        tools: Patterns::everything(),
        closure: 0b11,
        ..Scope::default()
    };
    vec![read, write]
}

pub(crate) fn compile(config: &ScopesConfig) -> Result<Vec<Scope>, ConfigError> {
    if let Some((name, _)) = config.get_index(ScopeSet::BITS as usize) {
        return Err(name.error(format!("a server can have at most {} scopes", ScopeSet::BITS)));
    }
    let mut closures = vec![0; config.len()];
    let scope = |(index, (name, scope)): (usize, (&Setting<String>, &ScopeConfig))| {
        check_name(name)?;
        let lists = [&scope.tools, &scope.resources, &scope.prompts, &scope.implies];
        if lists.iter().all(|list| list.is_empty()) {
            return Err(
                name.error("this scope covers nothing; give it tools, resources or prompts")
            );
        }
        Ok(Scope {
            name: name.value.clone(),
            description: scope.description.as_ref().unwrap_or(name).value.clone(),
            risk: *scope.risk,
            tools: Patterns::compile(&scope.tools)?,
            read_only: false,
            resources: Patterns::compile(&scope.resources)?,
            prompts: Patterns::compile(&scope.prompts)?,
            closure: closure(config, index, 0, &mut closures)?,
        })
    };
    let mut scopes = config.iter().enumerate().map(scope).collect::<Result<Vec<_>, _>>()?;

    // A scope is as risky as anything that it implies, or consent would hide the risk.
    let high = |(_, scope): &(usize, &Scope)| scope.risk == Risk::High;
    let risky: ScopeSet = scopes.iter().enumerate().filter(high).map(|(bit, _)| 1 << bit).sum();
    for scope in scopes.iter_mut().filter(|scope| scope.closure & risky != 0) {
        scope.risk = Risk::High;
    }
    Ok(scopes)
}

/// RFC 6749 §3.3, less `*`, which clients send as a wildcard.
fn check_name(name: &Setting<String>) -> Result<(), ConfigError> {
    let allowed = |c: char| c.is_ascii_graphic() && !"\"\\*".contains(c);
    if name.is_empty() || !name.chars().all(allowed) {
        return Err(name.error("a scope's name is ASCII with no spaces, quotes, `\\` or `*`"));
    }
    if OPENID_SCOPES.contains(&name.as_str()) {
        return Err(
            name.error("clients send this name for another purpose; choose a different one")
        );
    }
    Ok(())
}

/// `path` holds the scopes that led here; `known` the closures that are already worked out.
fn closure(
    config: &ScopesConfig,
    index: usize,
    path: ScopeSet,
    known: &mut [ScopeSet],
) -> Result<ScopeSet, ConfigError> {
    if known[index] == 0 {
        let (mut set, path) = (1 << index, path | 1 << index);
        for implied in &config[index].implies {
            let next = config.get_index_of(implied).ok_or_else(|| {
                implied.error(unknown("scope", implied, config.keys().map(|name| name.as_str())))
            })?;
            if path & 1 << next != 0 {
                return Err(implied.error(format!("`{}` implies itself in a cycle", **implied)));
            }
            set |= closure(config, next, path, known)?;
        }
        known[index] = set;
    }
    Ok(known[index])
}
