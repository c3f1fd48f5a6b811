//! The audit log: one JSON object a line, append-only.

mod events;
mod record;
mod writer;

pub use events::{Events, RelayError};
pub use record::{Action, Actor, AuthResult, Event, Origin, RequestLine};
pub use writer::{AuditLog, Unwritable};
