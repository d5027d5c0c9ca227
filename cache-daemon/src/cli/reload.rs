//! `ringcache reload`: applies the configuration file to the running daemon.

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::output;
use super::remote::Remote;
use crate::config::differences::Difference;
use crate::server::control::{Reloaded, Request, UNKNOWN_REQUEST};
use crate::text::printable;

#[derive(clap::Args)]
pub struct Args {
    /// As SIGHUP does: with an unchanged file, read only the certificates again
    #[arg(long)]
    if_changed: bool,
    #[command(flatten)]
    remote: Remote,
}

fn describe_change(Difference { key, disk, file, .. }: &Difference) -> String {
    match (disk, file) {
        (Some(disk), None) if key == "disk" => format!("{disk} is detached"),
        (Some(disk), Some(_)) if key == "disk" => format!("{disk} is attached"),
        _ => {
            let disk = disk.as_ref().map_or(String::new(), |name| format!("{name}: "));
            format!("{disk}{key} is now {}", file.as_deref().unwrap_or("not set"))
        }
    }
}

/// After an upgrade, systemd runs this program against the older daemon, which knows only the signal.
fn signal_older_daemon(error: anyhow::Error) -> Result<()> {
    let process = std::env::var("MAINPID").ok().and_then(|it| it.parse::<i32>().ok());
    match process.filter(|&it| it > 0 && error.to_string().starts_with(UNKNOWN_REQUEST)) {
        Some(process) => {
            kill(Pid::from_raw(process), Signal::SIGHUP)?;
            output::print(
                "The daemon is an older version, which reads only its certificates again. Restart it to apply the file.",
            )
        }
        None => Err(error),
    }
}

pub fn run(Args { if_changed, remote }: Args) -> Result<()> {
    let Reloaded { changed, remaining, failures } =
        match remote.call_changing_cache(&Request::Reload { if_changed }) {
            Ok(answer) => serde_json::from_value(answer)?,
            Err(error) => return signal_older_daemon(error),
        };
    let left = remaining.iter().map(|it| format!("Not applied: {it}"));
    let lines: Vec<String> =
        changed.iter().map(describe_change).chain(left).map(|it| printable(&it)).collect();
    output::print(&if lines.is_empty() {
        "No setting has changed.".to_owned()
    } else {
        lines.join("\n")
    })?;
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}
