use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// What a user approved, by server name. This is a stored format: add to it, never rename.
pub type Access = BTreeMap<String, ServerAccess>;

/// The values that were chosen, by `<bound>`, or by `<bound>.<scope>` for one scope alone.
pub type Bounds = BTreeMap<String, Vec<String>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerAccess {
    pub scopes: Vec<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub bounds: Bounds,
    /// An admin's yes or no, for each scope that needs one and has had it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub admin: BTreeMap<String, bool>,
}

impl ServerAccess {
    /// Whether this is what a client has after stepping up from `earlier`.
    pub fn steps_up_from(&self, earlier: &Self) -> bool {
        (&self.scopes, &self.bounds) != (&earlier.scopes, &earlier.bounds)
            && earlier.scopes.iter().all(|scope| self.scopes.contains(scope))
    }
}
