//! Runs other programs in the user's sight.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub fn announce(step: &str) {
    eprintln!("==> {step}");
}

/// Cargo, in the workspace, with arguments that are separated by spaces.
pub fn cargo(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.args(arguments.split(' ')).current_dir(support::workspace_root());
    command
}

pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(status.success(), "{command:?} ended with {status}");
    Ok(())
}

/// Standard output, if the command exists and succeeds.
pub fn output_of(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// `ringcache`, built now, unless the environment names another.
fn binary(step: &str, arguments: &[&str]) -> Result<PathBuf> {
    if let Some(path) = std::env::var_os(support::BINARY_VARIABLE) {
        return Ok(path.into());
    }
    announce(step);
    support::build_ringcache(arguments)
}

pub fn release_binary() -> Result<PathBuf> {
    binary(
        "Building ringcache for release, which takes some minutes at first",
        &["--locked", "--release"],
    )
}

/// With light optimisation. It shares most of its crates with this program.
pub fn quick_binary() -> Result<PathBuf> {
    binary("Building ringcache, with light optimisation", &["--locked", "--bin", "ringcache"])
}
