//! `ringcache doctor`: what this host supports, and how to get what it lacks.

use std::fmt::Write;

use anyhow::{Result, ensure};

use super::output;
use crate::export::ublk::control::Driver;
use crate::host::doctor::{Check, examine};
use crate::text::printable;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let checks = examine(Driver::open().map(drop));
    let can_serve = checks.iter().all(|check| check.ok || !check.required);
    if args.json {
        output::print_json(&serde_json::json!({"can_serve": can_serve, "checks": checks}))?;
    } else {
        output::print(&describe(&checks)?)?;
    }
    ensure!(can_serve, "this host cannot serve disks; see the remedy for io_uring");
    Ok(())
}

fn describe(checks: &[Check]) -> Result<String> {
    let mut text = String::new();
    for Check { name, ok, found, needed_for, remedy, .. } in checks {
        writeln!(text, "{:<4}{name:<15}{}", if *ok { "ok" } else { "NO" }, printable(found))?;
        if let Some(remedy) = remedy {
            writeln!(text, "{0:19}needed for: {needed_for}\n{0:19}remedy: {remedy}", "")?;
        }
    }
    let can = |names: &[&str]| {
        let all_ok = checks.iter().all(|check| check.ok || !names.contains(&check.name));
        if all_ok { "yes" } else { "no" }
    };
    write!(
        text,
        "\nObserve disks: {}. Serve over NBD: {}. Make block devices with --ublk: {}.",
        can(&["probe"]),
        can(&["io_uring"]),
        can(&["io_uring", "ublk"])
    )?;
    Ok(text)
}
