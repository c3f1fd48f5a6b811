use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// What a user approved, by server name. This is a stored format: add to it, never rename.
pub type Access = BTreeMap<String, ServerAccess>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerAccess {
    pub scopes: Vec<String>,
}

impl ServerAccess {
    pub const NOTHING: Self = Self { scopes: Vec::new() };

    /// Whether this is what a client has after stepping up from `earlier`.
    pub fn steps_up_from(&self, earlier: &Self) -> bool {
        self != earlier && earlier.scopes.iter().all(|scope| self.scopes.contains(scope))
    }
}
