//! Users, their passwords and their browser sessions.

mod owner;
mod password;
mod sessions;
mod sign_in;

use std::sync::Arc;

use leastwise_audit::{Actor, Events};
use leastwise_base::{Clock, RetryAfter};
use leastwise_store::users::User;
use leastwise_store::{Store, StoreError};

pub use password::SHORTEST_PASSWORD;
pub use sessions::SESSION_TTL;

pub struct Identity {
    store: Store,
    events: Arc<Events>,
    clock: Clock,
    passwords: password::Passwords,
    attempts: sign_in::Attempts,
}

/// It displays as a sentence for the person at the form.
#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error("That e-mail address and password don't match an account.")]
    WrongCredentials,
    #[error("Too many attempts. Try again in {} seconds.", .0.0)]
    TooManyAttempts(RetryAfter),
    #[error("Enter an e-mail address, such as you@example.com.")]
    BadEmail,
    #[error("Choose a password of at least {SHORTEST_PASSWORD} characters.")]
    ShortPassword,
    #[error("This link has expired or was already used.")]
    SetupClosed,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Identity {
    pub fn new(store: Store, events: Arc<Events>, clock: Clock) -> Self {
        Self { store, events, clock, passwords: Default::default(), attempts: Default::default() }
    }
}

/// An address as it is stored and compared.
fn normalize_email(email: &str) -> Result<String, IdentityError> {
    let email = email.trim().to_lowercase();
    let has_parts =
        email.split_once('@').is_some_and(|(name, host)| !name.is_empty() && !host.is_empty());
    let plain = !email.contains(|c: char| c.is_whitespace() || c.is_control());
    if has_parts && plain && email.len() <= 254 { Ok(email) } else { Err(IdentityError::BadEmail) }
}

fn actor(user: &User) -> Actor {
    Actor { user: Some(user.email.clone()), user_id: Some(user.id.clone()), ..Actor::default() }
}
