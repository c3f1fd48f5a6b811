//! The command line. One file for each command.

mod admin;
mod check;
mod keys;
mod output;
mod serve;
mod server_name;
mod warnings;

use std::process::ExitCode;

use clap::Parser;
use leastwise_base::config::FromSetting;
use tokio::runtime::Builder;

use crate::failure::{Context, Failure};

/// An authorization gateway for MCP servers.
#[derive(Parser)]
#[command(name = "leastwise", version)]
enum Command {
    /// Run the gateway
    Serve(Box<serve::Serve>),
    /// Check a configuration file
    Check(check::Check),
    /// Manage API keys, on the running gateway
    #[command(subcommand)]
    Keys(keys::Keys),
}

pub fn run() -> ExitCode {
    match execute(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output::complain(format_args!("error: {failure}"));
            ExitCode::from(failure.exit_code())
        }
    }
}

fn execute(command: Command) -> Result<(), Failure> {
    // On one core, handing work between threads only costs.
    let mut runtime = match std::thread::available_parallelism().map(usize::from) {
        Ok(2..) => Builder::new_multi_thread(),
        _ => Builder::new_current_thread(),
    };
    runtime.enable_all().build().context("can't start")?.block_on(async {
        match command {
            Command::Serve(serve) => serve.run().await,
            Command::Check(check) => check.run(),
            Command::Keys(keys) => keys.run().await,
        }
    })
}

/// Reads a flag by the rules of the setting that it stands for.
fn setting<T: FromSetting>(text: &str) -> Result<T, String> {
    T::from_setting(text)
}
