use std::time::Duration;

use leastwise_base::config::{ConfigError, Setting};
use leastwise_base::{DAY, HOUR};

use crate::access_token::SigningKey;

/// The `tokens` section.
#[derive(Clone, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TokensConfig {
    pub(crate) access_ttl: Setting<Duration>,
    pub(crate) refresh_ttl: Setting<Duration>,
    pub(crate) refresh_grace: Setting<Duration>,
    pub(crate) signing_key: Option<Setting<SigningKey>>,
}

impl Default for TokensConfig {
    fn default() -> Self {
        Self {
            access_ttl: HOUR.into(),
            refresh_ttl: (30 * DAY).into(),
            refresh_grace: Duration::from_secs(90).into(),
            signing_key: None,
        }
    }
}

impl TokensConfig {
    pub fn check(&self) -> Result<(), ConfigError> {
        match [&self.access_ttl, &self.refresh_ttl].into_iter().find(|ttl| ttl.as_secs() == 0) {
            Some(ttl) => Err(ttl.error("a token must last at least 1s")),
            None => Ok(()),
        }
    }
}
