//! What a user is offered under a ceiling, and what their choice comes to.

use leastwise_base::config::unknown;

use crate::bound::{self, Limit, Reach};
use crate::scope::ScopeSet;
use crate::{Bound, Bounds, Ceiling, Profile, Scope, ServerAccess, ServerPolicy};

const MOST_VALUES: usize = 100;

/// One bound, as the consent page explains it.
pub struct BoundOffer<'a> {
    pub bound: &'a Bound,
    /// All that may be chosen; `None` if there is no limit.
    pub within: Option<Vec<&'a str>>,
    pub never: Vec<&'a str>,
    /// Tools that are withheld while the bound is set.
    pub withheld: Vec<&'a str>,
    /// Tools that the bound doesn't hold, since they name nothing that it knows.
    pub unchecked: Vec<&'a str>,
    /// Tools that reach below the folder that they are given, past a `never` that could be anywhere.
    pub reach_below: Vec<&'a str>,
}

impl Ceiling {
    /// `bound` for all scopes, or for one.
    pub fn offer<'a>(
        &'a self,
        bound: &'a Bound,
        scope: Option<&Scope>,
        tools: &[(&'a str, &Profile)],
    ) -> BoundOffer<'a> {
        let limits = self.limits_on(bound, scope.map_or(ScopeSet::MAX, |scope| scope.bit));
        let never: Vec<_> = limits.clone().flat_map(Limit::never).collect();
        let anywhere = never.iter().any(|pattern| pattern.starts_with("**"));
        let tools = |wanted: &dyn Fn(Reach) -> bool| {
            let offered = tools.iter().filter(|(_, tool)| tool.scopes & self.scopes != 0);
            offered
                .filter(|(_, tool)| wanted(tool.reach[bound.position]))
                .map(|(name, _)| *name)
                .collect()
        };
        BoundOffer {
            bound,
            within: bound::intersect(bound.kind, limits),
            withheld: tools(&|reach| reach == Reach::Withheld),
            unchecked: tools(&|reach| matches!(reach, Reach::Exempt | Reach::Unseen)),
            reach_below: tools(&|reach| {
                anywhere && matches!(reach, Reach::Checked { recursive: true, .. })
            }),
            never,
        }
    }

    /// Checks a choice against the ceiling, and puts it in the form in which it is stored.
    /// The error is a sentence for whoever chose.
    pub fn grant(&self, scopes: &[&str], bounds: &Bounds) -> Result<ServerAccess, String> {
        let policy = &self.policy;
        for name in scopes {
            let scope =
                policy.scope(name).ok_or_else(|| unknown("scope", name, policy.scope_names()))?;
            if scope.bit & self.scopes == 0 {
                return Err(format!(
                    "the scope {name} is over the ceiling that the operator has set"
                ));
            }
        }
        let ticked = policy.set_of(|scope| scopes.contains(&scope.name.as_str()));
        if ticked == 0 {
            return Err("at least one scope is needed".into());
        }

        let scopes = policy.scopes_in(ticked).map(|scope| scope.name.clone()).collect();
        let access =
            ServerAccess { scopes, bounds: self.read_bounds(bounds)?, ..ServerAccess::default() };
        for bound in policy.bounds.iter().filter(|bound| bound.required) {
            let chosen = |scope: &Scope| {
                [bound.key(None), bound.key(Some(scope))]
                    .iter()
                    .any(|key| access.bounds.contains_key(key))
            };
            if !policy.scopes_in(policy.closure(ticked)).all(chosen) {
                return Err(format!("{} needs at least one value", bound.name));
            }
        }
        Ok(access)
    }

    /// Bounds as they were typed, checked against the ceiling and in normal form.
    pub fn read_bounds(&self, typed: &Bounds) -> Result<Bounds, String> {
        let mut bounds = Bounds::new();
        for (key, values) in typed {
            let names = self.policy.bounds.iter().map(|bound| bound.name.as_str());
            let (bound, scope) =
                self.policy.bound_for(key).ok_or_else(|| unknown("bound", key, names))?;
            let values = self.read_values(bound, scope, values)?;
            bounds.extend((!values.is_empty()).then(|| (key.clone(), values)));
        }
        Ok(bounds)
    }

    fn read_values(
        &self,
        bound: &Bound,
        scope: Option<&Scope>,
        written: &[String],
    ) -> Result<Vec<String>, String> {
        let limits = self.limits_on(bound, scope.map_or(ScopeSet::MAX, |scope| scope.bit));
        let within = bound::intersect(bound.kind, limits.clone());
        let mut values = Vec::new();
        for text in written.iter().flat_map(|text| bound.kind.split(text)) {
            let refuse = |why: &str| {
                format!("{}: `{}` {why}", bound.name, text.chars().take(200).collect::<String>())
            };
            for value in bound.spellings(text, within.as_deref()).map_err(refuse)? {
                if limits.clone().any(|limit| !limit.admits_choice(bound, &value)) {
                    let most = within.iter().flatten().copied().collect::<Vec<_>>().join(", ");
                    return Err(
                        match most.is_empty()
                            || limits.clone().all(|limit| limit.covers(bound.kind, &value))
                        {
                            true => refuse("is off limits"),
                            false => refuse(&format!("is outside what may be chosen: {most}")),
                        },
                    );
                }
                values.push(value);
            }
            if values.len() > MOST_VALUES {
                return Err(format!("{} takes at most {MOST_VALUES} values", bound.name));
            }
        }
        values.sort_unstable();
        values.dedup();
        Ok(values)
    }

    /// The limits on `bound` that hold for each of `scopes`.
    pub(crate) fn limits_on(
        &self,
        bound: &Bound,
        scopes: ScopeSet,
    ) -> impl Iterator<Item = &Limit> + Clone + use<'_> {
        let position = bound.position;
        let limits = self.limits.iter().map(AsRef::as_ref);
        limits.filter(move |limit| limit.bound == position && limit.scopes & scopes == scopes)
    }
}

impl ServerPolicy {
    /// What a key of [`Bounds`] names.
    pub fn bound_for(&self, key: &str) -> Option<(&Bound, Option<&Scope>)> {
        let (name, scope) = match key.split_once('.') {
            Some((name, scope)) => (name, Some(self.scope(scope)?)),
            None => (key, None),
        };
        Some((self.bounds.iter().find(|bound| bound.name == name)?, scope))
    }

    pub(crate) fn chosen_limit(&self, key: &str, values: &[String]) -> Option<Limit> {
        let (bound, scope) = self.bound_for(key)?;
        Some(Limit::chosen(bound, scope.map_or(ScopeSet::MAX, |scope| scope.bit), values))
    }
}
