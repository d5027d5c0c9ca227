//! `ringcache detach`: drains a disk and takes it out of the daemon and the cache.

use anyhow::Result;

use super::output;
use super::remote::Remote;
use crate::lifecycle::detach::Discarded;
use crate::server::control::Request;
use crate::units::format_size;

#[derive(clap::Args)]
pub struct Args {
    /// The disk
    name: String,
    /// Cut off clients that are still connected
    #[arg(long)]
    disconnect: bool,
    /// Lose dirty data that cannot be written to the disk, and list it
    #[arg(long)]
    discard_dirty: bool,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(Args { name, disconnect, discard_dirty, remote }: Args) -> Result<()> {
    let request = Request::Detach { name: name.clone(), disconnect, discard_dirty };
    let answer = remote.call_draining(&request, Some(&name))?;
    remote.say_whether_it_lasts();
    let Some(Discarded { discarded_bytes, discarded_ranges }) = serde_json::from_value(answer)?
    else {
        return Ok(());
    };
    let lines: String = discarded_ranges.0.iter().map(|range| format!("\n  {range}")).collect();
    output::print(&format!(
        "{name} is detached. {} of dirty data was discarded, so the disk has older bytes there; \
         check its filesystem.{lines}",
        format_size(discarded_bytes)
    ))
}
