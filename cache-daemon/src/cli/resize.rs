//! `ringcache resize`: takes up what a disk has gained.

use anyhow::Result;

use super::output;
use super::remote::Remote;
use crate::server::control::Request;
use crate::units::format_size;

#[derive(clap::Args)]
pub struct Args {
    /// The disk, whose device or file has grown
    name: String,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(Args { name, remote }: Args) -> Result<()> {
    remote.call(&Request::Resize { name: name.clone() })?;
    let Some(disk) = remote.status()?.disks.into_iter().find(|disk| disk.name == name) else {
        return Ok(());
    };
    let hint = disk.size_hint().map(|hint| format!("\n{name}: {hint}")).unwrap_or_default();
    output::print(&format!("{name} has {}.{hint}", format_size(disk.size_bytes)))
}
