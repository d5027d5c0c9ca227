//! Runs a fuzz target with cargo-fuzz, on the stable compiler.

use anyhow::Result;

use crate::packages::{install_missing, package};
use crate::shell::{announce, cargo, output_of, run};

pub fn fuzz(target: &str, seconds: u64) -> Result<()> {
    install_missing(&[package("g++", "g++")])?;
    if output_of(&mut cargo("fuzz --version")).is_none() {
        announce("Installing with cargo: cargo-fuzz");
        run(&mut cargo("install --locked cargo-fuzz"))?;
    }
    // The targets run no unsafe code, so a sanitizer, which needs a nightly compiler, adds nothing.
    let mut command = cargo("fuzz run --dev --sanitizer none --features engine");
    let dictionary = match target {
        "traces" => "traces",
        "peer_protocol" => "peer",
        _ => "nbd",
    };
    command.args([
        target,
        "--",
        &format!("-dict=fuzz/{dictionary}.dict"),
        &format!("-max_total_time={seconds}"),
    ]);
    run(&mut command)
}
