//! The first account.

use leastwise_audit::{Event, Origin};
use leastwise_base::{DAY, Digest, random_id, random_secret};
use leastwise_store::users::{self, User};
use leastwise_store::{StoreError, setup_links};
use secrecy::{ExposeSecret, SecretString};

use crate::{Identity, IdentityError, actor, normalize_email};

impl Identity {
    /// The user with this address, or else the owner.
    pub async fn user_or_owner(&self, email: Option<&str>) -> Result<Option<User>, StoreError> {
        let mut db = self.store.connection().await?;
        match email.map(normalize_email) {
            None => users::owner(&mut db).await,
            Some(Ok(email)) => users::find_by_email(&mut db, &email).await,
            Some(Err(_)) => Ok(None),
        }
    }

    pub async fn is_admin(&self, user: &User) -> Result<bool, StoreError> {
        let role =
            users::role(&mut *self.store.connection().await?, users::DEFAULT_ORG, &user.id).await?;
        Ok(matches!(role.as_deref(), Some("owner" | "admin")))
    }

    /// The secret of a new link that creates the owner. It ends any earlier link.
    pub async fn open_setup(&self) -> Result<SecretString, StoreError> {
        let secret = random_secret();
        let (digest, expires_at) = (Digest::of(secret.expose_secret()), self.clock.now() + DAY);
        setup_links::replace(&mut *self.store.connection().await?, &digest, expires_at).await?;
        Ok(secret)
    }

    pub async fn check_setup(&self, secret: &str) -> Result<(), IdentityError> {
        let mut db = self.store.connection().await?;
        match setup_links::is_valid(&mut db, &Digest::of(secret), self.clock.now()).await? {
            true => Ok(()),
            false => Err(IdentityError::SetupClosed),
        }
    }

    /// Succeeds once in the life of a store, however many try at the same time.
    pub async fn create_owner(
        &self,
        email: &str,
        password: SecretString,
        origin: Option<Origin>,
    ) -> Result<User, IdentityError> {
        let email = normalize_email(email)?;
        let password_hash = self.passwords.hash(password).await?;
        let user = User { id: random_id(), email, password_hash };

        let mut transaction = self.store.begin().await?;
        if !users::insert_owner(&mut transaction, &user, self.clock.now()).await? {
            return Err(IdentityError::SetupClosed);
        }
        setup_links::clear(&mut transaction).await?;
        self.events.record(&mut transaction, &Event::OwnerCreated, origin, &actor(&user)).await?;
        self.events.commit(transaction).await?;
        Ok(user)
    }
}
