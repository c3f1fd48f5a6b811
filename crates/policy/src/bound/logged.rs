//! The values of bounded arguments, as the audit log keeps them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::{Bound, Kind, Named};
use crate::rule::redact_credentials;

/// A client chooses the values, so it mustn't choose the size of the line.
const MOST_VALUES: usize = 64;
const LONGEST_VALUE: usize = 1024;

/// In the log, each argument has a list: a value, `null` for one that is missing, `false` for one
/// that couldn't be read, and `true` where values were too long or too many to keep.
#[derive(Clone, Debug, Default)]
pub struct Bounded(Vec<(Arc<str>, Vec<Value>)>);

impl Bounded {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether nothing was left out.
    pub fn is_complete(&self) -> bool {
        !self.0.iter().any(|(_, values)| values.contains(&Value::Bool(true)))
    }

    pub fn arguments(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(argument, _)| argument.as_ref())
    }

    pub fn values_of(&self, argument: &str) -> impl Iterator<Item = Named<'_>> {
        let values = self
            .0
            .iter()
            .find(|(name, _)| name.as_ref() == argument)
            .map_or(&[][..], |(_, values)| values);
        values.iter().map(|value| match value {
            Value::String(text) => Named::Text(text.into()),
            Value::Null => Named::Missing,
            _ => Named::Unreadable,
        })
    }

    pub(super) fn note(&mut self, argument: &Arc<str>, bound: &Bound, named: &Named<'_>) {
        let position = self.0.iter().position(|(name, _)| name == argument).unwrap_or_else(|| {
            self.0.push((Arc::clone(argument), Vec::new()));
            self.0.len() - 1
        });
        let values = &mut self.0[position].1;
        values.push(match (named, bound.kind) {
            _ if values.len() > MOST_VALUES => return,
            _ if values.len() == MOST_VALUES => true.into(),
            (Named::Missing, _) => Value::Null,
            (Named::Unreadable, _) => false.into(),
            // The rest of a URL, and the end of a command, often hold secrets.
            (Named::Text(url), Kind::Host) => Kind::Host.read(url).map_or(false.into(), |host| {
                format!("{}://{host}", url.split(':').next().unwrap_or_default()).into()
            }),
            (Named::Text(text), _) if text.len() > LONGEST_VALUE => true.into(),
            (Named::Text(command), Kind::Command) => redact_credentials(command, "REDACTED").into(),
            (Named::Text(text), _) => text.as_ref().into(),
        });
    }
}

impl Serialize for Bounded {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        self.0.iter().try_for_each(|(argument, values)| map.serialize_entry(argument, values))?;
        map.end()
    }
}

impl<'de> Deserialize<'de> for Bounded {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(BTreeMap::deserialize(deserializer)?.into_iter().collect()))
    }
}
