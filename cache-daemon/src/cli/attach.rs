//! `ringcache attach`: adds a disk to a running daemon.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Result;

use super::remote::Remote;
use crate::config::options::Spelt;
use crate::config::serve::DiskSpec;
use crate::device::nbd::uri::NbdUri;
use crate::engine::settings::Mode;
use crate::host::disk::qcow2_advice;
use crate::lifecycle::decision::DirtyChoice;
use crate::policy::planner::AdmissionRule;
use crate::server::control::Request;

#[derive(clap::Args)]
pub struct Args {
    /// A block device, file or NBD URI to cache, exported as NAME
    #[arg(value_name = "NAME=PATH")]
    disk: DiskSpec,
    /// Where writes go [default: the daemon's]
    #[arg(long)]
    mode: Option<Mode>,
    /// What is written to flash, as for serve [default: the daemon's]
    #[arg(long, value_name = "POLICY")]
    admission: Option<Spelt<AdmissionRule>>,
    /// Refuse clients' writes, and never write to the disk [default: the daemon's]
    #[arg(long)]
    read_only: bool,
    /// Never wake the disk for background work [default: the daemon's]
    #[arg(long)]
    let_sleep: bool,
    /// The group that may connect to the disk [default: the daemon's]
    #[arg(long, value_name = "GROUP")]
    socket_group: Option<String>,
    /// Let one client at a time write to the disk [default: the daemon's]
    #[arg(long)]
    one_writer: bool,
    /// If this disk's dirty data is in doubt, lose it and keep the disk as it is
    #[arg(long, value_name = "NAME", conflicts_with = "keep_dirty")]
    discard_dirty: Option<String>,
    /// If this disk's dirty data is in doubt, write it over the disk
    #[arg(long, value_name = "NAME")]
    keep_dirty: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

/// The daemon gives it too, but only in its log.
fn advice_on(path: &Path) -> Option<String> {
    let mut start: [u8; 4] = [0; 4];
    path.is_file().then(|| File::open(path).ok())??.read_exact(&mut start).ok()?;
    qcow2_advice(path, &start)
}

pub fn run(args: Args) -> Result<()> {
    let Args {
        disk,
        mode,
        admission,
        read_only,
        let_sleep,
        socket_group,
        one_writer,
        discard_dirty,
        keep_dirty,
        remote,
    } = args;
    let choice = discard_dirty
        .map(|it| (it, DirtyChoice::Discard))
        .or(keep_dirty.map(|it| (it, DirtyChoice::Keep)));
    if let Some((name, _)) = choice.as_ref().filter(|(name, _)| *name != disk.name) {
        return Err(super::UsageError(format!(
            "the disk is named {}, not {name:?}; check the name",
            disk.name
        ))
        .into());
    }
    // The daemon has another working directory.
    let path = match NbdUri::of(&disk.path).transpose().map_err(super::UsageError)? {
        Some(uri) => uri.to_string().into(),
        None => std::path::absolute(&disk.path)?,
    };
    let [read_only, let_sleep, one_writer] =
        [read_only, let_sleep, one_writer].map(|is_given| is_given.then_some(true));
    let advice = advice_on(&path);
    let disk =
        DiskSpec { path, mode, admission, read_only, let_sleep, socket_group, one_writer, ..disk };
    remote.call(&Request::Attach { disk, choice: choice.map(|it| it.1) })?;
    advice.inspect(|advice| tracing::warn!("{advice}"));
    remote.say_whether_it_lasts();
    Ok(())
}
