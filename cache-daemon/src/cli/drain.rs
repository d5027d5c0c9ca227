//! `ringcache drain`: returns once a disk holds all dirty data.

use anyhow::Result;

use super::remote::Remote;
use crate::server::control::Request;

#[derive(clap::Args)]
pub struct Args {
    /// The disk
    name: String,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(Args { name, remote }: Args) -> Result<()> {
    remote.call_draining(&Request::Drain { name: name.clone() }, Some(&name)).map(drop)
}
