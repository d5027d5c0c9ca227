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
    let options = match target {
        "traces" => "-dict=fuzz/traces.dict",
        "peer_protocol" => "-dict=fuzz/peer.dict",
        // Short inputs would reach only the queue's first bytes.
        "vhost_requests" => "-len_control=0 -max_len=1024",
        _ => "-dict=fuzz/nbd.dict",
    };
    command.args([target, "--", &format!("-max_total_time={seconds}")]);
    run(command.args(options.split(' ')))
}
