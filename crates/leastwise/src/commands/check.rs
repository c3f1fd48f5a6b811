use std::path::PathBuf;

use super::{output, warnings};
use crate::config::DEFAULT_FILE;
use crate::{Failure, Settings};

#[derive(clap::Args)]
pub struct Check {
    /// The configuration file
    #[arg(long, value_name = "FILE", default_value = DEFAULT_FILE)]
    config: PathBuf,
}

impl Check {
    pub fn run(self) -> Result<(), Failure> {
        let settings = Settings::load(&self.config)?;
        warnings::show(&settings);
        output::say(format_args!("{} is valid.", self.config.display()));
        for server in &settings.servers {
            let scopes: Vec<_> = server.policy.scope_names().collect();
            output::say(format_args!("  {}: {}", server.policy.name, scopes.join(", ")));
        }
        Ok(())
    }
}
