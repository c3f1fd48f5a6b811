use crate::scope::ScopeSet;
use crate::{Denial, Scope, ServerPolicy, Target};

/// What one grant may do on one server, as of now.
#[derive(Clone, Copy, Debug)]
pub struct Authority<'a> {
    pub(crate) policy: &'a ServerPolicy,
    pub(crate) scopes: ScopeSet,
}

impl<'a> Authority<'a> {
    /// Whether lists and notifications may show `target`.
    pub fn shows(&self, target: Target<'_>) -> bool {
        self.policy.least_covering(self.scopes, target).is_some()
    }

    /// The scope under which `target` may be used.
    pub(crate) fn scope_for(&self, target: Target<'_>) -> Result<&'a Scope, Denial> {
        if let Some(scope) = self.policy.least_covering(self.scopes, target) {
            return Ok(scope);
        }
        Err(match self.policy.least_covering(ScopeSet::MAX, target) {
            Some(needed) => Denial::InsufficientScope {
                held: self.policy.scopes_in(self.scopes).map(|held| held.name.clone()).collect(),
                needed: needed.name.clone(),
            },
            None => Denial::NotInScope(target.item),
        })
    }
}
