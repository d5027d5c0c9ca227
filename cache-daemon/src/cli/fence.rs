//! `ringcache fence`: fails the block devices that a daemon has left, so that nothing waits for them.

use anyhow::{Result, ensure};

use crate::export::ublk::control::Driver;
use crate::export::ublk::device::{Devices, unserved_names};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("devices").required(true))]
pub struct Args {
    /// The disk whose block device nobody serves
    #[arg(group = "devices")]
    name: Option<String>,
    /// Every such device of this host
    #[arg(long, group = "devices")]
    all: bool,
}

pub fn run(Args { name, .. }: Args) -> Result<()> {
    let driver = match Driver::open() {
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            anyhow::bail!("cannot reach the ublk driver: {error}; run this as root")
        }
        opened => opened.ok(),
    };
    let mut names: Vec<String> = driver.iter().flat_map(unserved_names).collect();
    if let Some(name) = name {
        ensure!(
            names.contains(&name),
            "no block device named {name:?} waits for a daemon; for one that is served, use ringcache detach"
        );
        names = vec![name];
    }
    let devices = names.into_iter().zip(driver.iter().cloned().cycle());
    let fenced =
        devices.map(|(name, driver)| Devices { driver, name, identity: None, hooks: None }.fence());
    fenced.fold(Ok(()), Result::and)
}
