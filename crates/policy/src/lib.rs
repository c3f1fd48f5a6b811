//! What a grant may do, and the decision on each request. Pure: no I/O and no clock.

mod access;
mod authority;
mod decide;
mod denial;
mod patterns;
mod roots;
mod scope;
mod server;

pub use access::{Access, ServerAccess};
pub use authority::Authority;
pub use decide::{Exchange, Facts, Permit, decide};
pub use denial::Denial;
pub use scope::{OPENID_SCOPES, Risk, Scope, ScopeConfig, ScopesConfig};
pub use server::{Policy, ServerPolicy, Target};
