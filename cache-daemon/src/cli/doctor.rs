//! `ringcache doctor`: what this host supports, and how to get what it lacks.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::output;
use super::remote::Remote;
use crate::config::boot_order::BootOrder;
use crate::config::file::SERVICE_FILE;
use crate::config::serve::Config;
use crate::config::traps::Setup;
use crate::export::ublk::control::Driver;
use crate::host::boot_tables::BootTables;
use crate::host::cache_file::warn_of_shared_drive;
use crate::host::doctor::{Check, examine};
use crate::telemetry::cache::{MemberState, MemberStatus};
use crate::text::printable;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// With --cache-mirror: check that these are on different drives
    #[arg(long, value_name = "PATH", requires = "cache_mirror")]
    cache: Option<PathBuf>,
    /// See --cache [default: the running daemon's members]
    #[arg(long, value_name = "PATH", requires = "cache")]
    cache_mirror: Option<PathBuf>,
    /// The configuration to check, with the tables of the boot and LVM [default: the service's]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    tables: BootTables,
    #[command(flatten)]
    remote: Remote,
}

/// What is wrong with the mirror that is given, or else with the daemon's. `None` without either.
fn mirror_problems(args: &Args) -> Option<Vec<String>> {
    if let Some((one, other)) = args.cache.as_ref().zip(args.cache_mirror.as_ref()) {
        return Some(warn_of_shared_drive(one, other).into_iter().collect());
    }
    let cache = args.remote.status().ok()?.cache.filter(|cache| cache.members.len() > 1)?;
    let is_troubled =
        |it: &&MemberStatus| it.state != MemberState::Current || it.repaired_blocks > 0;
    Some(
        cache
            .members
            .iter()
            .filter(is_troubled)
            .map(MemberStatus::sentence)
            .chain(cache.warnings)
            .collect(),
    )
}

fn examine_setup(args: &Args) -> Vec<Check> {
    let (path, boot) = (
        args.config.as_deref().unwrap_or(SERVICE_FILE.as_ref()),
        &args.tables.read().with_links_followed(),
    );
    let config = &match Config::default().or_file(path) {
        _ if args.config.is_none() && !path.exists() => return Vec::new(),
        Ok(config) => config,
        Err(error) => {
            return Check::each("configuration", "the service", "", vec![format!("{error:#}")]);
        }
    };
    let starts_at_boot = path == SERVICE_FILE && BootOrder::new(config, boot).starts_service();
    Setup { path, config, boot, starts_at_boot }.examine()
}

pub fn run(args: Args) -> Result<()> {
    let mut checks = examine(Driver::open().map(drop));
    if let Some(problems) = mirror_problems(&args) {
        let (needed_for, fine) =
            ("dirty data that outlives an SSD", "two members, on different drives");
        checks.extend(Check::each("mirror", needed_for, fine, problems));
    }
    checks.extend(examine_setup(&args));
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
