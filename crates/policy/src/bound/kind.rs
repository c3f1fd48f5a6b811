//! The kinds of thing that a bound can limit. Each has one normal form; a value that a server
//! could read in more than one way has none, and is refused.

use std::borrow::Cow;

use leastwise_base::config::{FromSetting, choose};
use url::{Position, Url};

use super::path;
use crate::patterns::is_disguised;

/// Why a value can't be read. It follows the argument's name in a sentence.
type Flaw = &'static str;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// An absolute path. A limit covers a folder and all that is below it.
    Path,
    /// `owner/name`. A limit may be `owner/*`.
    Repo,
    /// A URL. A limit is a host, perhaps with `*.` before it or a port after it.
    Host,
    /// A command line. A limit is its first words.
    Command,
    /// Any other text, compared exactly.
    Value,
}

impl FromSetting for Kind {
    fn from_setting(text: &str) -> Result<Self, String> {
        use Kind::*;
        choose(
            text,
            &[
                ("path", Path),
                ("repo", Repo),
                ("host", Host),
                ("command", Command),
                ("value", Value),
            ],
        )
    }
}

impl Kind {
    /// The normal form of a value in a call.
    pub fn read(self, text: &str) -> Result<Cow<'_, str>, Flaw> {
        if text.len() > 8192 || text.contains(char::is_control) {
            return Err("is too long, or holds a control character");
        }
        match self {
            Self::Path => path::normalize(text),
            Self::Repo => repo(text, false).map(Cow::Owned),
            Self::Host => host_and_port(text).map(Cow::Owned),
            Self::Command => command(text).map(Cow::Owned),
            Self::Value => Ok(text.into()),
        }
    }

    /// The normal form of a value in a limit.
    pub(crate) fn read_limit(self, text: &str) -> Result<String, Flaw> {
        match self {
            Self::Repo => repo(text, true),
            Self::Host => host_limit(text),
            _ => self.read(text).map(Cow::into_owned),
        }
    }

    /// Whether `limit` takes in `value`, which may be a limit itself. Both are in normal form.
    pub fn covers(self, limit: &str, value: &str) -> bool {
        let goes_on_after =
            |separator| value.strip_prefix(limit).is_some_and(|rest| rest.starts_with(separator));
        limit == value
            || match self {
                Self::Path => limit == "/" || goes_on_after('/'),
                Self::Repo => limit.strip_suffix('*').is_some_and(|owner| value.starts_with(owner)),
                Self::Host => {
                    let ((host, port), (other, other_port)) =
                        (split_port(limit), split_port(value));
                    let same = host == other
                        || host.strip_prefix('*').is_some_and(|domain| other.ends_with(domain));
                    same && (port.is_none() || port == other_port)
                }
                Self::Command => goes_on_after(' '),
                Self::Value => false,
            }
    }

    /// Whether an entry of `never` rules `value` out. It errs towards yes.
    pub(crate) fn forbids(self, never: &str, value: &str) -> bool {
        match self {
            // `git push` also rules out `/usr/bin/git -C repo push`.
            Self::Command => {
                let (never, value) = (never.to_lowercase(), value.to_lowercase());
                let mut words = value.split([' ', '=']);
                never.split([' ', '=']).filter(|wanted| !wanted.is_empty()).all(|wanted| {
                    words.any(|word| word == wanted || word.rsplit('/').next() == Some(wanted))
                })
            }
            Self::Value => never.to_lowercase() == value.trim().to_lowercase(),
            _ => self.covers(never, value),
        }
    }

    /// The values in a text field: one a line, and where it is safe, several on a line.
    pub(crate) fn split(self, text: &str) -> impl Iterator<Item = &str> {
        let separators: &[char] = if matches!(self, Self::Repo | Self::Host) {
            &['\n', '\r', ',', ' ']
        } else {
            &['\n', '\r']
        };
        text.split(separators).map(str::trim).filter(|value| !value.is_empty())
    }

    pub(crate) fn uri_prefixes(self) -> Vec<String> {
        match self {
            Self::Path => vec!["file://".to_owned()],
            Self::Host => vec!["http://".to_owned(), "https://".to_owned()],
            _ => Vec::new(),
        }
    }

    /// The value in a resource's `uri`, of which `rest` follows the bound's prefix.
    pub(crate) fn in_uri<'u>(self, uri: &'u str, rest: &'u str) -> Option<Cow<'u, str>> {
        let segments =
            |count| rest.match_indices('/').nth(count).map_or(rest, |(end, _)| &rest[..end]);
        let value = match self {
            Self::Host => return Some(uri.into()),
            _ if is_disguised(rest) || rest.contains(['?', '#']) => return None,
            Self::Path => rest,
            Self::Repo => segments(1),
            Self::Command | Self::Value => segments(0),
        };
        percent_encoding::percent_decode_str(value).decode_utf8().ok()
    }
}

fn repo(text: &str, wildcard: bool) -> Result<String, Flaw> {
    let text = text.to_ascii_lowercase();
    let text = text.strip_suffix(".git").unwrap_or(&text);
    let plain = |part: &str| {
        !matches!(part, "" | "." | "..")
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    };
    match text.split_once('/') {
        Some((owner, name)) if plain(owner) && (plain(name) || wildcard && name == "*") => {
            Ok(text.to_owned())
        }
        _ => Err("is not a repository written as owner/name"),
    }
}

/// URL parsers disagree at the edges, so the host must be written just as it is read.
fn host_and_port(text: &str) -> Result<String, Flaw> {
    const FLAW: Flaw = "is not a plain http or https URL";
    let url =
        Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or(FLAW)?;
    let (_, rest) = text
        .split_once("://")
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(url.scheme()))
        .ok_or(FLAW)?;
    let written = rest.split(['/', '?', '#']).next().unwrap_or_default();
    let (host, port) =
        (&url[Position::BeforeHost..Position::AfterHost], url.port_or_known_default().ok_or(FLAW)?);
    let as_read = [host.to_owned(), format!("{host}:{port}")];
    // An IPv4 address inside an IPv6 one would get past `never`.
    if host.starts_with("[::ffff:")
        || host.contains('*')
        || !as_read.iter().any(|read| read.eq_ignore_ascii_case(written))
    {
        return Err(FLAW);
    }
    Ok(format!("{}:{port}", host.trim_end_matches('.')))
}

fn host_limit(text: &str) -> Result<String, Flaw> {
    let text =
        text.trim_start_matches("https://").trim_start_matches("http://").trim_end_matches('/');
    let (wildcard, rest) = text.strip_prefix("*.").map_or(("", text), |rest| ("*.", rest));
    let read =
        host_and_port(&format!("http://{rest}")).ok().filter(|_| !rest.contains(['/', '?', '#']));
    let read =
        read.ok_or("is not a host such as example.com, *.example.com or example.com:8443")?;
    Ok(format!(
        "{wildcard}{}",
        if split_port(rest).1.is_some() { &read } else { split_port(&read).0 }
    ))
}

pub(crate) fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, Some(port)),
        _ => (text, None),
    }
}

/// Only characters that mean nothing to a shell, so the words are the words that run.
fn command(text: &str) -> Result<String, Flaw> {
    if !text.chars().all(|c| c.is_ascii_alphanumeric() || " -_./:=,@+".contains(c)) {
        return Err(
            "holds shell syntax; only letters, digits, spaces and - _ . / : = , @ + are allowed",
        );
    }
    let words: Vec<_> = text.split_whitespace().collect();
    match words.first() {
        Some(program) if !program.contains('=') => Ok(words.join(" ")),
        _ => Err("doesn't start with a program"),
    }
}
