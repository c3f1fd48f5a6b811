//! Ready scopes and bounds for well-known servers. They are plain configuration, in `presets/`.

use std::hash::Hash;

use indexmap::IndexMap;
use leastwise_base::config::{self, ConfigError, FromSetting, List, Place, Setting, choose};
use url::Url;

use crate::bound::BoundConfig;
use crate::{BoundsConfig, ScopeConfig, ScopesConfig, ServerSource};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preset {
    Filesystem,
    Git,
    Github,
    Fetch,
}

const NAMES: [(&str, Preset); 4] = [
    ("filesystem", Preset::Filesystem),
    ("git", Preset::Git),
    ("github", Preset::Github),
    ("fetch", Preset::Fetch),
];

impl FromSetting for Preset {
    fn from_setting(text: &str) -> Result<Self, String> {
        choose(text, &NAMES)
    }
}

/// A server's scopes and bounds, with its preset's worked in.
#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Expanded {
    pub scopes: ScopesConfig,
    pub bounds: BoundsConfig,
}

impl Preset {
    pub fn name(self) -> &'static str {
        NAMES[self as usize].0
    }

    /// The preset for a command or a URL, if it is one that we know.
    pub fn recognize(command: &[String], url: Option<&Url>) -> Option<Self> {
        if url.is_some_and(|url| url.host_str() == Some("api.githubcopilot.com")) {
            return Some(Self::Github);
        }
        let preset = NAMES
            .into_iter()
            .map(|(_, preset)| preset)
            .find(|preset| preset.arguments(command).is_some())?;
        // In a container, paths aren't this machine's.
        let contained = command
            .first()
            .is_some_and(|program| program.ends_with("docker") || program.ends_with("podman"));
        match preset {
            Self::Filesystem if contained || preset.ceiling(command).is_empty() => None,
            Self::Git if contained => None,
            _ => Some(preset),
        }
    }

    /// What follows the last mention of the server's package in a command.
    fn arguments(self, command: &[String]) -> Option<&[String]> {
        let packages: &[&str] = match self {
            Self::Filesystem => &["server-filesystem", "mcp-server-filesystem"],
            Self::Git => &["mcp-server-git", "mcp_server_git"],
            Self::Github => &["github-mcp-server"],
            Self::Fetch => &["mcp-server-fetch", "mcp_server_fetch"],
        };
        let names_it = |word: &String| {
            let file = word.trim_end_matches("/dist/index.js").rsplit('/').next().unwrap_or(word);
            packages.contains(&file.split(['@', '=', ':']).next().unwrap_or(file))
        };
        Some(&command[command.iter().rposition(names_it)? + 1..])
    }

    /// The folders that the command limits the server to.
    fn ceiling(self, command: &[String]) -> Vec<&str> {
        let mut arguments = self.arguments(command).unwrap_or_default().iter().map(String::as_str);
        match self {
            Self::Filesystem => arguments.filter(|word| !word.starts_with('-')).collect(),
            Self::Git => {
                let flag = arguments.find(|word| *word == "-r" || word.starts_with("--repository"));
                let joined = flag.and_then(|flag| flag.strip_prefix("--repository="));
                joined.or_else(|| arguments.next()).into_iter().collect()
            }
            Self::Github | Self::Fetch => Vec::new(),
        }
    }

    fn text(self) -> &'static str {
        match self {
            Self::Filesystem => include_str!("../presets/filesystem.yaml"),
            Self::Git => include_str!("../presets/git.yaml"),
            Self::Github => include_str!("../presets/github.yaml"),
            Self::Fetch => include_str!("../presets/fetch.yaml"),
        }
    }
}

pub(crate) fn expand(source: &ServerSource<'_>) -> Result<Expanded, ConfigError> {
    let built_in = |text: &str, place: Place| -> Expanded {
        config::parse_built_in(&text.replace("$server", source.name), place)
    };
    let mut base = match (source.preset, source.scopes) {
        (_, Some(scopes)) if scopes.is_empty() => {
            return Err(source
                .name
                .error("`scopes` is empty; leave it out for read and write scopes"));
        }
        (Some(preset), _) => built_in(preset.text(), preset.place),
        (None, None) => built_in(include_str!("../presets/derived.yaml"), source.name.place),
        (None, Some(_)) => Expanded::default(),
    };
    if let (Some(preset), Some((_, bound))) = (source.preset, base.bounds.first_mut()) {
        let folders = preset.ceiling(&source.command).into_iter();
        let folders =
            folders.map(|folder| Setting { value: folder.to_owned(), place: preset.place });
        bound.folders = Some(List(folders.collect())).filter(|folders| !folders.is_empty());
    }
    let expanded = Expanded {
        scopes: overlay(base.scopes, source.scopes.cloned().unwrap_or_default(), ScopeConfig::over),
        bounds: overlay(base.bounds, source.bounds.clone(), BoundConfig::over),
    };
    let is_open = |bound: &BoundConfig| bound.within.is_none() && bound.folders.is_none();
    match source.preset {
        Some(preset) if **preset == Preset::Filesystem && is_open(&expanded.bounds[0]) => {
            Err(preset
                .error("the command names no folder that we can find; set bounds.folder.within"))
        }
        _ => Ok(expanded),
    }
}

fn overlay<K: Hash + Eq, V>(
    base: IndexMap<K, V>,
    mut own: IndexMap<K, V>,
    over: fn(V, V) -> V,
) -> IndexMap<K, V> {
    let merge = |(key, base)| match own.shift_remove_entry(&key) {
        Some((key, own)) => (key, over(own, base)),
        None => (key, base),
    };
    let mut merged: IndexMap<K, V> = base.into_iter().map(merge).collect();
    merged.extend(own);
    merged
}
