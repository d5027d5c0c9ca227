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
    // A sanitizer needs a nightly compiler. Guest memory, the only unsafe part, is checked by its crate.
    let mut command = cargo("fuzz run --dev --sanitizer none --features engine");
    let dictionary = match target {
        "traces" => Some("traces"),
        "peer_protocol" => Some("peer"),
        "vhost_requests" => None,
        _ => Some("nbd"),
    };
    command.args([target, "--", &format!("-max_total_time={seconds}")]);
    run(command.args(dictionary.map(|name| format!("-dict=fuzz/{name}.dict"))))
}
