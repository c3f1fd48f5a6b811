use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;

use crate::IdentityError;

pub const SHORTEST_PASSWORD: usize = 8;

/// Argon2id, off the async threads. Each run takes 19 MiB, so only two go at once.
pub struct Hasher {
    slots: Arc<Semaphore>,
}

impl Default for Hasher {
    fn default() -> Self {
        Self { slots: Arc::new(Semaphore::new(2)) }
    }
}

impl Hasher {
    pub async fn hash(&self, password: SecretString) -> Result<String, IdentityError> {
        if password.expose_secret().chars().count() < SHORTEST_PASSWORD {
            return Err(IdentityError::Invalid(format!(
                "Choose a password of at least {SHORTEST_PASSWORD} characters."
            )));
        }
        Ok(self.run(move || hash(&password)).await)
    }

    /// With no account to check against, it does the same work, so the time taken tells nothing.
    pub async fn verify(&self, password: SecretString, stored: Option<String>) -> bool {
        self.run(move || match stored.as_deref().map(PasswordHash::new) {
            Some(Ok(stored)) => Argon2::default()
                .verify_password(password.expose_secret().as_bytes(), &stored)
                .is_ok(),
            _ => {
                std::hint::black_box(hash(&password));
                false
            }
        })
        .await
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let slot = Arc::clone(&self.slots).acquire_owned().await;
        let work = tokio::task::spawn_blocking(move || (work(), drop(slot)).0);
        work.await.expect("hashing doesn't panic")
    }
}

fn hash(password: &SecretString) -> String {
    let hash = Argon2::default().hash_password(password.expose_secret().as_bytes());
    hash.expect("the default parameters are valid").to_string()
}
