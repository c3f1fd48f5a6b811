//! Finding a bound's values among a call's arguments.

use std::borrow::Cow;
use std::sync::Arc;

use leastwise_base::config::FromSetting;
use leastwise_mcp::Malformed;
use leastwise_mcp::json::{self, Object};
use serde_json::Value;

use super::Kind;

/// What stands where a value should.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Named<'a> {
    Text(Cow<'a, str>),
    /// Absent, null, or an empty list.
    Missing,
    /// Of the wrong type or form.
    Unreadable,
}

/// An argument: `path`, or `options.path` inside an object, or `owner/repo` for two that go
/// together. `*` stands for every key, and a list at any level for each of its elements.
#[derive(Clone, Debug)]
pub struct Selector {
    pub(super) name: Arc<str>,
    steps: Vec<String>,
    /// The key of the second of a pair, beside the last step.
    partner: Option<String>,
}

impl FromSetting for Selector {
    fn from_setting(text: &str) -> Result<Self, String> {
        let (path, partner) =
            text.split_once('/').map_or((text, None), |(path, partner)| (path, Some(partner)));
        let steps: Vec<_> =
            path.split('.').map(|step| step.trim_end_matches("[]").to_owned()).collect();
        let plain = |key: &str| !key.is_empty() && !key.contains(['/', '.', '[', ']']);
        if !steps.iter().map(String::as_str).chain(partner).all(plain) {
            return Err("expected an argument such as path, options.path or owner/repo".into());
        }
        Ok(Self { name: text.into(), steps, partner: partner.map(str::to_owned) })
    }
}

impl Selector {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn check_for(&self, kind: Kind) -> Result<(), &'static str> {
        match (kind, &self.partner, self.steps.last().map(String::as_str)) {
            (Kind::Repo, None, Some("owner" | "org")) => Err(
                "an owner alone names no repository; write a pair as one entry, such as owner/repo",
            ),
            (Kind::Repo | Kind::Command, ..) | (_, None, _) => Ok(()),
            _ => Err("only a repo or a command comes as a pair of arguments"),
        }
    }

    /// Whether a tool with this input schema takes the argument. Where the schema of a nested
    /// value doesn't say, it does.
    pub fn is_declared(&self, schema: &Value) -> bool {
        fn declares(mut schema: &Value, steps: &[String]) -> bool {
            while schema["items"].is_object() {
                schema = &schema["items"];
            }
            match (steps.split_first(), schema["properties"].as_object()) {
                (Some((step, rest)), Some(properties)) if step != "*" => {
                    properties.get(step).is_some_and(|inner| declares(inner, rest))
                }
                _ => true,
            }
        }
        let partner = self.partner.as_ref().map(|partner| {
            [&self.steps[..self.steps.len() - 1], std::slice::from_ref(partner)].concat()
        });
        schema["properties"].is_object()
            && declares(schema, &self.steps)
            && partner.is_none_or(|steps| declares(schema, &steps))
    }

    /// Passes on every value that it finds in `arguments`, and every place where one is lacking.
    pub fn find<'a>(
        &self,
        kind: Kind,
        arguments: &Object<'a>,
        found: &mut dyn FnMut(Named<'a>),
    ) -> Result<(), Malformed> {
        self.in_object(kind, arguments, &self.steps, found)
    }

    fn in_object<'a>(
        &self,
        kind: Kind,
        object: &Object<'a>,
        steps: &[String],
        found: &mut dyn FnMut(Named<'a>),
    ) -> Result<(), Malformed> {
        match (steps, &self.partner) {
            ([last], Some(partner)) => found(pair(kind, object.get(last)?, object.get(partner)?)),
            ([step, rest @ ..], _) if step == "*" => {
                object
                    .members()
                    .try_for_each(|(_, value)| self.in_value(kind, value, rest, found))?;
            }
            ([step, rest @ ..], _) => {
                self.in_value(kind, object.get(step)?.unwrap_or("null"), rest, found)?
            }
            ([], _) => found(Named::Unreadable),
        }
        Ok(())
    }

    fn in_value<'a>(
        &self,
        kind: Kind,
        value: &'a str,
        steps: &[String],
        found: &mut dyn FnMut(Named<'a>),
    ) -> Result<(), Malformed> {
        match json::elements(value) {
            Some(elements) if elements.is_empty() => found(Named::Missing),
            Some(elements) => {
                for element in elements {
                    match element {
                        "null" => found(Named::Unreadable),
                        _ => self.in_value(kind, element, steps, found)?,
                    }
                }
            }
            None if value == "null" => found(Named::Missing),
            None if value.starts_with('{') => {
                self.in_object(kind, &Object::parse(value)?, steps, found)?
            }
            None if steps.is_empty() => found(scalar(kind, value)),
            None => found(Named::Unreadable),
        }
        Ok(())
    }
}

fn scalar(kind: Kind, value: &str) -> Named<'_> {
    let plain =
        kind == Kind::Value && (value.parse::<i64>().is_ok() || value.parse::<bool>().is_ok());
    if plain {
        Named::Text(value.into())
    } else {
        json::unquote(value).map_or(Named::Unreadable, Named::Text)
    }
}

/// An owner and a name, or a program and its arguments, as one value.
fn pair<'a>(kind: Kind, first: Option<&'a str>, second: Option<&'a str>) -> Named<'a> {
    let given = |value: Option<&'a str>| value.filter(|value| *value != "null");
    let (first, second) = (given(first), given(second));
    if (first, second) == (None, None) {
        return Named::Missing;
    }
    let rest = match second.and_then(json::elements) {
        Some(words) if kind == Kind::Command => words,
        _ => second.into_iter().collect(),
    };
    let parts = [first.unwrap_or("null")]
        .into_iter()
        .chain(rest)
        .map(json::unquote)
        .collect::<Option<Vec<_>>>();
    match parts {
        // A repository needs both halves, or one argument could pass for the two.
        Some(parts) if kind == Kind::Repo && parts.len() == 2 => {
            Named::Text(parts.join("/").into())
        }
        Some(parts) if kind == Kind::Command => Named::Text(parts.join(" ").into()),
        _ => Named::Unreadable,
    }
}
