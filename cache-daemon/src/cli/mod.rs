//! The command line: one file a subcommand, parsing and printing only.

mod analyze;
mod observe;
pub mod output;
mod replay;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "ringcache", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Report from live devices how well a cache of each size would do, changing nothing
    Observe(observe::Args),
    /// Report from traces how well a cache of each size would do
    Analyze(analyze::Args),
    /// Run traces through the cache engine, and price what reaches the disk and the flash
    Replay(replay::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Observe(args) => observe::run(args),
            Self::Analyze(args) => analyze::run(args),
            Self::Replay(args) => replay::run(args),
        }
    }
}

/// Wrong usage that the argument parser cannot see. It exits with status 2, other errors with 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

pub fn main() -> ExitCode {
    output::log_to_stderr();
    let Err(error) = Cli::try_parse().map_or_else(|usage| usage.exit(), |cli| cli.command.run())
    else {
        return ExitCode::SUCCESS;
    };
    // With standard error closed, the status is all that can be said.
    let _ = writeln!(std::io::stderr(), "error: {error:#}");
    ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
}
