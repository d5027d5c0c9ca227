//! `ringcache detach`: drains a disk and takes it out of the daemon and the cache.

use anyhow::Result;

use super::remote::Remote;
use crate::server::control::Request;

#[derive(clap::Args)]
pub struct Args {
    /// The disk
    name: String,
    /// Cut off clients that are still connected
    #[arg(long)]
    disconnect: bool,
    /// Lose dirty data that cannot be written to the disk
    #[arg(long)]
    discard_dirty: bool,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(Args { name, disconnect, discard_dirty, remote }: Args) -> Result<()> {
    let request = Request::Detach { name: name.clone(), disconnect, discard_dirty };
    remote.call_draining(&request, Some(&name))
}
