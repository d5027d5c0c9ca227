//! The command line: one file a subcommand, parsing and printing only.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "ringcache", version, about)]
struct Cli {}

pub fn main() -> ExitCode {
    let Cli {} = Cli::parse();
    ExitCode::SUCCESS
}
