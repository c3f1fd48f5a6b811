use std::fmt;

use leastwise_mcp::{Item, Malformed};

/// Why [`crate::decide`] gave no permit. It displays as advice to the agent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Denial {
    /// The user could grant `needed`.
    InsufficientScope {
        held: Vec<String>,
        needed: String,
    },
    /// No scope covers it, so no consent would help.
    NotInScope(Item),
    UnknownMethod,
    /// An id that doesn't exist or belongs to another grant; the two look the same.
    NotFound(&'static str),
    /// A notice that the client's roots changed, which would make the server ask for them.
    RootsWithheld,
    Malformed(Malformed),
}

impl Denial {
    /// A stable word for `data.reason` and the audit log.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::InsufficientScope { .. } => "insufficient_scope",
            Self::NotInScope(_) => "not_in_scope",
            Self::UnknownMethod => "unknown_method",
            Self::NotFound(_) => "not_found",
            Self::RootsWithheld => "roots_withheld",
            Self::Malformed(_) => "malformed",
        }
    }
}

impl From<Malformed> for Denial {
    fn from(malformed: Malformed) -> Self {
        Self::Malformed(malformed)
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InsufficientScope { needed, .. } => {
                write!(f, "this needs the scope {needed}; ask the user to approve it")
            }
            Self::NotInScope(item) => {
                write!(f, "this {} is in no scope; only the operator can allow it", item.noun())
            }
            Self::UnknownMethod => f.write_str("method not found"),
            Self::NotFound(what) => write!(f, "no such {what}"),
            Self::RootsWithheld => f.write_str("the client's roots are withheld from this server"),
            Self::Malformed(malformed) => malformed.fmt(f),
        }
    }
}
