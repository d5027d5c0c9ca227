//! `ringcache set`: changes settings until the daemon stops.

use anyhow::Result;

use super::remote::Remote;
use crate::server::control::{Changes, Request};

#[derive(clap::Args)]
pub struct Args {
    /// The disk [default: all, and those attached later]
    name: Option<String>,
    #[command(flatten)]
    changes: Changes,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(Args { name, changes, remote }: Args) -> Result<()> {
    remote.call_draining(&Request::Set { name: name.clone(), changes }, name.as_deref()).map(drop)
}
