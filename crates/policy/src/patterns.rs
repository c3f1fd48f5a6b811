use globset::{GlobBuilder, GlobSet};
use leastwise_base::config::{ConfigError, Place, Setting};

/// Glob patterns over names and URIs. `*` matches any text, slashes included.
#[derive(Debug, Default)]
pub struct Patterns {
    written: Vec<Setting<String>>,
    set: GlobSet,
    everything: bool,
}

impl Patterns {
    pub fn compile(written: &[Setting<String>]) -> Result<Self, ConfigError> {
        let mut set = GlobSet::builder();
        for pattern in written {
            let glob = GlobBuilder::new(pattern).backslash_escape(true).build();
            set.add(glob.map_err(|error| pattern.error(format!("bad pattern: {}", error.kind())))?);
        }
        let place = written.first().map_or(Place::START, |first| first.place);
        Ok(Self {
            written: written.to_vec(),
            set: set.build().map_err(|error| place.error(format!("bad patterns: {error}")))?,
            everything: written.iter().any(|pattern| pattern.value == "*"),
        })
    }

    pub fn everything() -> Self {
        Self { written: vec!["*".to_owned().into()], set: GlobSet::empty(), everything: true }
    }

    pub fn matches(&self, name: &str) -> bool {
        self.everything || self.set.is_match(name)
    }

    /// `file:///docs/*.md` must match neither `file:///docs/../key.md` nor `file:///docs/key#.md`.
    pub fn matches_uri(&self, uri: &str) -> bool {
        // In a template, `{?query}` and `{#fragment}` are variables.
        let starts_tail = |(at, c): &(usize, char)| "?#".contains(*c) && !uri[..*at].ends_with('{');
        let end = uri.char_indices().find(starts_tail).map_or(uri.len(), |(at, _)| at);
        self.everything || self.set.is_match(&uri[..end]) && !is_disguised(uri)
    }

    pub fn written(&self) -> impl Iterator<Item = &str> {
        self.written.iter().map(|pattern| pattern.as_str())
    }
}

fn is_disguised(uri: &str) -> bool {
    let decoded = percent_encoding::percent_decode_str(uri).decode_utf8_lossy();
    let encoded_twice = percent_encoding::percent_decode_str(&decoded).count() != decoded.len();
    let climbs = decoded.split(['/', '\\', '?', '#', ';']).any(|part| part.trim() == "..");
    encoded_twice || climbs || decoded.contains(char::is_control)
}
