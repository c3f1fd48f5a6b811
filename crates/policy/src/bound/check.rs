//! Holding one call to a server's bounds.

use leastwise_mcp::json::Object;
use leastwise_mcp::{Item, Malformed};

use super::limit::Source;
use super::{Bound, Bounded, Kind, Limit, Named, Reach, intersect, path};
use crate::judge::reach_of;
use crate::patterns::is_disguised;
use crate::{Arguments, Authority, Breach, Call, Denial, Scope, ServerPolicy};

/// One value of a call, or the lack of one.
pub struct Found<'a> {
    bound: &'a Bound,
    argument: &'a str,
    named: Named<'a>,
    role: Role,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Value,
    /// A value of `appended` that would climb out.
    Climbs,
}

/// Collects every value that any bound speaks of, and notes it for the log.
pub fn gather<'a>(
    policy: &'a ServerPolicy,
    call: Call<'a>,
    log: &mut Bounded,
) -> Result<Vec<Found<'a>>, Malformed> {
    let mut all = Vec::new();
    let Some((item, name)) = call.target.filter(|_| !policy.bounds.is_empty()) else {
        return Ok(all);
    };
    let object = match call.arguments {
        Arguments::Sent(text) => Object::parse(text)
            .map_err(|_| Malformed::NotJsonRpc("`arguments` must be an object"))?,
        Arguments::Logged(_) => Object::default(),
    };

    for bound in &policy.bounds {
        if item == Item::Resource {
            if let Some(named) = bound.in_uri(name) {
                log.note(&format!("uri:{}", bound.name).into(), bound, &named);
                all.push(Found { bound, argument: "uri", named, role: Role::Value });
            }
            continue;
        }
        let reach = reach_of(call, bound.position);
        let (needed, first) = match reach {
            Reach::Exempt => continue,
            Reach::Checked { needed, .. } => (needed, all.len()),
            Reach::Unseen | Reach::Withheld => (0, all.len()),
        };
        for (bit, selector) in bound.arguments.iter().enumerate() {
            let mut found = |named| {
                if named != Named::Missing || needed & 1 << bit != 0 {
                    log.note(&selector.name, bound, &named);
                    all.push(Found { bound, argument: selector.name(), named, role: Role::Value });
                }
            };
            match call.arguments {
                Arguments::Sent(_) => selector.find(bound.kind, &object, &mut found)?,
                Arguments::Logged(logged) => logged.values_of(selector.name()).for_each(found),
            }
        }
        // With nothing named, the server would fall back on a default that we can't see.
        if let (Reach::Checked { .. }, true, Some(selector)) =
            (reach, all.len() == first, bound.arguments.first())
        {
            log.note(&selector.name, bound, &Named::Missing);
            all.push(Found {
                bound,
                argument: selector.name(),
                named: Named::Missing,
                role: Role::Value,
            });
        }
        for selector in &bound.appended {
            selector.find(Kind::Value, &object, &mut |named| {
                if matches!(&named, Named::Text(text) if is_disguised(text)) {
                    all.push(Found { bound, argument: selector.name(), named, role: Role::Climbs });
                }
            })?;
        }
    }
    Ok(all)
}

/// Whether the call is within every bound, under `scope`.
pub fn check_all(
    authority: &Authority,
    scope: &Scope,
    call: Call<'_>,
    found: &[Found<'_>],
) -> Result<(), Denial> {
    for bound in authority.policy().bounds.iter().filter(|bound| authority.is_limited(bound, scope))
    {
        let limits = authority.limits(bound, scope);
        let reach = reach_of(call, bound.position);
        let mut values =
            found.iter().filter(|found| found.bound.position == bound.position).peekable();
        let unchosen = bound.required && !limits.clone().any(|limit| limit.source == Source::User);

        let outcome = match reach {
            Reach::Withheld => Err(bound.breach("could get around the bound, so it is withheld")),
            _ if unchosen && values.peek().is_some() => {
                Err(bound.breach("needs values that this grant doesn't have"))
            }
            _ => values.try_for_each(|found| found.check(call, limits.clone())),
        };
        outcome.map_err(|breach| {
            let allowed = intersect(bound.kind, limits)
                .into_iter()
                .flatten()
                .take(20)
                .map(str::to_owned)
                .collect();
            Denial::OutOfBounds(Box::new(Breach { allowed, ..breach }))
        })?;
    }
    Ok(())
}

/// Whether the call keeps away from the gateway's own files, whatever else it does.
pub fn check_protected(
    policy: &ServerPolicy,
    call: Call<'_>,
    found: &[Found<'_>],
) -> Result<(), Denial> {
    for found in
        found.iter().filter(|found| found.bound.kind == Kind::Path && found.role == Role::Value)
    {
        let limits = policy.limits.iter().filter_map(|rule| match rule {
            super::LimitRule::Fixed(limit) if limit.source == Source::Protected => {
                Some(limit.as_ref())
            }
            _ => None,
        });
        // A path that can't be read could be one of them.
        found.check(call, limits).map_err(|breach| Denial::OutOfBounds(Box::new(breach)))?;
    }
    Ok(())
}

impl Found<'_> {
    fn check<'l>(
        &self,
        call: Call<'_>,
        limits: impl Iterator<Item = &'l Limit> + Clone,
    ) -> Result<(), Breach> {
        let recursive =
            matches!(reach_of(call, self.bound.position), Reach::Checked { recursive: true, .. });
        let outcome = match self.role {
            Role::Climbs => {
                Err(Breach { unlogged: true, ..self.bound.breach("holds `..`, plain or encoded") })
            }
            Role::Value => self.bound.check(
                &self.named,
                limits,
                recursive,
                matches!(call.arguments, Arguments::Sent(_)),
            ),
        };
        outcome.map_err(|breach| Breach { argument: self.argument.to_owned(), ..breach })
    }
}

impl Bound {
    /// Holds one value to `limits`. With `follow_links`, also where it leads.
    pub(crate) fn check<'l>(
        &self,
        named: &Named<'_>,
        limits: impl Iterator<Item = &'l Limit> + Clone,
        recursive: bool,
        follow_links: bool,
    ) -> Result<(), Breach> {
        let value = match named {
            _ if limits.clone().next().is_none() => return Ok(()),
            Named::Text(text) => self.kind.read(text).map_err(|flaw| self.breach(flaw))?,
            Named::Missing => return Err(self.breach("is missing")),
            Named::Unreadable => return Err(self.breach("is of the wrong type or form")),
        };
        self.check_value(&value, limits.clone(), recursive)?;

        let Some(resolve) = self.resolve.filter(|_| follow_links) else { return Ok(()) };
        let by_link = |breach| Breach {
            why: "leads through a link to somewhere out of bounds",
            unlogged: true,
            ..breach
        };
        match resolve(&value) {
            Some(target) if target == value => Ok(()),
            Some(target) => self.check_value(&target, limits, recursive).map_err(by_link),
            None => Err(Breach { unlogged: true, ..self.breach("can't be followed to its end") }),
        }
    }

    fn check_value<'l>(
        &self,
        value: &str,
        limits: impl Iterator<Item = &'l Limit>,
        recursive: bool,
    ) -> Result<(), Breach> {
        let folded = if self.kind == Kind::Path { &path::fold(value) } else { value };
        for limit in limits {
            let (within, never) = match limit.source {
                Source::Operator { within, never } => (Some(within), Some(never)),
                Source::Protected | Source::User => (None, None),
            };
            let (why, place) = if !limit.covers(self.kind, value) {
                ("is outside what is allowed", within)
            } else if limit.forbids(self.kind, folded) {
                ("is off limits", never)
            } else if recursive && limit.never_paths.lies_below(folded) {
                ("holds something that is off limits, and this tool would reach it", never)
            } else {
                continue;
            };
            return Err(Breach {
                place,
                protected: limit.source == Source::Protected,
                ..self.breach(why)
            });
        }
        Ok(())
    }

    fn breach(&self, why: &'static str) -> Breach {
        Breach { bound: self.name.clone(), why, place: Some(self.place), ..Breach::default() }
    }
}
