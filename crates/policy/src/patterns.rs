use globset::{GlobBuilder, GlobSet};
use leastwise_base::config::{ConfigError, List, Place, Setting};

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

    /// With no list, nothing matches.
    pub fn optional(written: Option<&List<String>>) -> Result<Self, ConfigError> {
        Self::compile(written.map_or(&[], |list| list))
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

    pub fn written(&self) -> &[Setting<String>] {
        &self.written
    }

    /// The place of the first pattern that matches `name`.
    pub fn place_of(&self, name: &str) -> Option<Place> {
        let first = self.set.matches(name).first().copied().or(self.everything.then_some(0))?;
        Some(self.written[first].place)
    }

    /// The patterns that match none of `names`.
    pub fn unused<'a>(
        &'a self,
        names: &[&str],
    ) -> impl Iterator<Item = &'a Setting<String>> + use<'a> {
        let mut used = vec![false; self.written.len()];
        names.iter().flat_map(|name| self.set.matches(name)).for_each(|index| used[index] = true);
        let unused =
            self.written.iter().zip(used).filter(|(pattern, used)| !used && pattern.value != "*");
        unused.map(|(pattern, _)| pattern)
    }
}

/// Whether decoding could take `uri` somewhere other than it seems to lead.
pub fn is_disguised(uri: &str) -> bool {
    let decoded = percent_encoding::percent_decode_str(uri).decode_utf8_lossy();
    let encoded_twice = percent_encoding::percent_decode_str(&decoded).count() != decoded.len();
    let climbs = decoded.split(['/', '\\', '?', '#', ';']).any(|part| part.trim() == "..");
    encoded_twice || climbs || decoded.contains(char::is_control)
}
