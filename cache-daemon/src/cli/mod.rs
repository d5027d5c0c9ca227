//! The command line: one file a subcommand, parsing and printing only.

mod analyze;
mod attach;
mod check;
mod config_file;
mod detach;
mod doctor;
mod drain;
mod fence;
mod format;
mod gateway;
mod generate;
mod member;
mod node;
mod observe;
pub mod output;
mod page_file;
mod progress;
mod reload;
mod remote;
mod replay;
mod reporting;
mod resize;
mod serve;
mod set;
mod startup;
mod status;
mod traces;
mod warm;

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
    /// Say from live devices whether a cache would help, and which, changing nothing
    Observe(observe::Args),
    /// Say from traces whether a cache would help, and which
    Analyze(analyze::Args),
    /// Run traces through the cache engine, and price what reaches the disk and the flash
    Replay(replay::Args),
    /// Cache disks and serve them, until SIGTERM or SIGINT
    Serve(Box<serve::Args>),
    /// Cache stripes of a cluster's disks, until SIGTERM or SIGINT
    Node(Box<node::Args>),
    /// Export a cluster's disks on this host, until SIGTERM or SIGINT
    Gateway(Box<gateway::Args>),
    /// Show what the cache has saved, and the state of each disk
    Status(status::Args),
    /// Add a disk to the running daemon
    Attach(attach::Args),
    /// Drain a disk, and take it out of the daemon and the cache
    Detach(detach::Args),
    /// Change settings of the running daemon, or add, mirror, move, resize or remove its cache
    Set(set::Args),
    /// Apply the configuration file to the running daemon
    Reload(reload::Args),
    /// Take up the new size of a disk that has grown
    Resize(resize::Args),
    /// Write a disk's dirty data to it, and keep it complete while a command runs
    Drain(drain::Args),
    /// Bring a range of a disk, or files on a mounted export, into flash
    Warm(warm::Args),
    /// Fail the requests of a block device that a daemon has left, so that it can be unmounted
    Fence(fence::Args),
    /// Prepare an empty cache
    Format(format::Args),
    /// Verify a cache that is not in use, and report its dirty data
    Check(check::Args),
    /// Say what this host lacks or has set up wrongly, and how to mend that
    Doctor(doctor::Args),
    /// Write shell completions, manual pages or systemd's drop-ins
    #[command(subcommand)]
    Generate(generate::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Observe(args) => observe::run(args),
            Self::Analyze(args) => analyze::run(args),
            Self::Replay(args) => replay::run(args),
            Self::Serve(args) => serve::run(*args),
            Self::Node(args) => node::run(*args),
            Self::Gateway(args) => gateway::run(*args),
            Self::Status(args) => status::run(args),
            Self::Attach(args) => attach::run(args),
            Self::Detach(args) => detach::run(args),
            Self::Set(args) => set::run(args),
            Self::Reload(args) => reload::run(args),
            Self::Resize(args) => resize::run(args),
            Self::Drain(args) => drain::run(args),
            Self::Warm(args) => warm::run(args),
            Self::Fence(args) => fence::run(args),
            Self::Format(args) => format::run(args),
            Self::Check(args) => check::run(args),
            Self::Doctor(args) => doctor::run(args),
            Self::Generate(args) => generate::run(args),
        }
    }
}

/// Wrong usage that the argument parser cannot see. It exits with status 2, other errors with 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// A failure that has been reported already.
#[derive(Debug, thiserror::Error)]
#[error("the exit status is {0}")]
struct ExitStatus(u8);

pub fn main() -> ExitCode {
    output::log_to_stderr();
    let Err(error) = Cli::try_parse().map_or_else(|usage| usage.exit(), |cli| cli.command.run())
    else {
        return ExitCode::SUCCESS;
    };
    if let Some(&ExitStatus(status)) = error.downcast_ref() {
        return status.into();
    }
    // With standard error closed, the status is all that can be said.
    let _ = writeln!(std::io::stderr(), "error: {error:#}");
    ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
}
