//! Who the user of a grant is, as far as the policy can ask.

use std::sync::Arc;

use leastwise_identity::Person;
use leastwise_policy::{Ceiling, Client, ServerPolicy};
use leastwise_store::grants::Grant;

/// The most that `person` may grant to `client` on `server`, today. `None` outside its org.
pub fn ceiling(
    server: &Arc<ServerPolicy>,
    person: &Person,
    client: Option<Client>,
) -> Option<Ceiling> {
    Some(Ceiling::new(server, person.subject(&server.org, client)?))
}

/// `None` also once the server has moved to another org than the grant's.
pub(crate) fn ceiling_of(
    server: &Arc<ServerPolicy>,
    person: &Person,
    grant: &Grant,
) -> Option<Ceiling> {
    let client = grant.client_id.clone().map(|id| Client { id, name: grant.name.clone() });
    ceiling(server, person, client).filter(|_| server.org == grant.org_id)
}
