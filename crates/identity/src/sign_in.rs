//! Signing in with a password.

use leastwise_audit::{Event, Origin};
use leastwise_base::{Address, HOUR, MINUTE, RateLimiter};
use leastwise_store::users::User;
use secrecy::SecretString;

use crate::{Identity, IdentityError, actor, normalize_email};

/// Budgets of failures. The tightest is for one account from one address, so that a stranger
/// elsewhere can't easily lock its owner out, and one person's typos don't lock out an office.
pub struct Attempts {
    by_pair: RateLimiter<(Address, String)>,
    by_address: RateLimiter<Address>,
    by_account: RateLimiter<String>,
}

impl Default for Attempts {
    fn default() -> Self {
        Self {
            by_pair: RateLimiter::new(10, 10 * MINUTE),
            by_address: RateLimiter::new(100, 10 * MINUTE),
            by_account: RateLimiter::new(200, HOUR),
        }
    }
}

impl Identity {
    /// An unknown account gets the same answer, limits and delay as a wrong password.
    pub async fn check_password(
        &self,
        email: &str,
        password: SecretString,
        origin: Origin,
    ) -> Result<User, IdentityError> {
        let (attempts, now) = (&self.attempts, self.clock.now());
        let pair = (Address::from(origin.client_ip), normalize_email(email)?);
        let (address, email) = &pair;
        (attempts.by_address.take(address, 1, now))
            .and_then(|()| attempts.by_pair.take(&pair, 1, now))
            .and_then(|()| attempts.by_account.take(email, 1, now))
            .map_err(IdentityError::TooManyAttempts)?;

        let user = self.user_or_owner(Some(email)).await?;
        let stored = user.as_ref().map(|user| user.password_hash.clone());
        match (self.passwords.verify(password, stored).await, user) {
            (true, Some(user)) => {
                attempts.by_address.refund(address, 1);
                attempts.by_pair.refund(&pair, 1);
                attempts.by_account.refund(email, 1);
                Ok(user)
            }
            (_, user) => {
                // What was typed is not logged: it is sometimes a password.
                let actor = user.as_ref().map(actor).unwrap_or_default();
                self.events.note(&Event::SignInFailed, origin, &actor);
                Err(IdentityError::WrongCredentials)
            }
        }
    }
}
