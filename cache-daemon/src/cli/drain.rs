//! `ringcache drain`: returns once disks hold all dirty data, or runs a command while they do.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use anyhow::{Result, anyhow};

use super::ExitStatus;
use super::remote::Remote;
use crate::host::programs::end_with_parent;
use crate::server::control::Request;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("disks").required(true))]
pub struct Args {
    /// The disk
    #[arg(group = "disks")]
    name: Option<String>,
    /// Every disk
    #[arg(long, group = "disks")]
    all: bool,
    #[command(flatten)]
    remote: Remote,
    /// Runs once the disks are complete, and they stay so until it ends. Its exit status is returned
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(Args { name, remote, command, .. }: Args) -> Result<()> {
    let (program, arguments) = match (command.split_first(), name.clone()) {
        (Some(words), _) => words,
        (None, Some(name)) => {
            return remote
                .call_draining(&Request::Drain { name: name.clone() }, Some(&name))
                .map(drop);
        }
        (None, None) => return remote.hold(None).map(drop),
    };
    let hold = remote.hold(name.as_deref())?;
    // A backup must not go on once nothing keeps its disk complete.
    let ended = end_with_parent(Command::new(program).args(arguments)).status();
    let status = ended
        .map_err(|error| anyhow!("cannot run {}: {error}; check the command", program.display()))?;
    hold.finish().map_err(|error| {
        anyhow!("the disk may not have stayed complete: {error}; discard what the command has made, and try again")
    })?;
    match status.code().or(status.signal().map(|number| 128 + number)) {
        Some(0) => Ok(()),
        code => Err(ExitStatus(code.unwrap_or(1) as u8).into()),
    }
}
