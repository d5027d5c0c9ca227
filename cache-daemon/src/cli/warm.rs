//! `ringcache warm`: brings a range of a disk, or files on a mounted export, into flash.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::remote::{Remote, progress_bar};
use super::{UsageError, output};
use crate::config::options::{Bytes, Spelt};
use crate::engine::flash::warming::Warmed;
use crate::host::file_trees::{
    cannot_read, devices_under, for_each_file, read_through, stored_bytes,
};
use crate::policy::split::IDLE_SEGMENTS;
use crate::server::control::Request;
use crate::telemetry::status::{DiskStatus, Status};
use crate::units::{MIB, format_size};

/// The bar moves after each such part of a range.
const PART_BYTES: u64 = 32 * MIB;
/// How often the daemon hears that files are still being read. Another `warm` may have told it to stop.
const RENEWAL: Duration = Duration::from_millis(200);
/// A busy cache may turn data away or evict it meanwhile, so there are up to this many passes.
const PASSES: u32 = 4;
/// A range is warm once a pass has had to fetch at most one part in this many. Writers may take some.
const WARM_PARTS: u64 = 100;
const TOO_BUSY: &str =
    "the cache was too busy to keep all of it, so a part may not be warm; try again later";

#[derive(clap::Args)]
pub struct Args {
    /// A disk's name, or files and folders on a mounted export. Write ./NAME for a file with a disk's name
    #[arg(required = true, value_name = "NAME|PATH")]
    targets: Vec<PathBuf>,
    /// Where the range of the disk begins [default: 0]
    #[arg(long, value_name = "SIZE")]
    offset: Option<Spelt<Bytes>>,
    /// Its length [default: up to the disk's end]
    #[arg(long, value_name = "SIZE")]
    length: Option<Spelt<Bytes>>,
    /// The disk that the files are on, where that cannot be found out. Repeatable
    #[arg(long, value_name = "NAME")]
    disk: Vec<String>,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(Args { targets, offset, length, disk: disk_names, remote }: Args) -> Result<()> {
    let status = remote.status()?;
    let named = |target: &PathBuf| status.disks.iter().find(|it| target.as_os_str() == &*it.name);
    let [offset_bytes, length_bytes] = [offset, length].map(|it| it.map(|size| size.0.0));
    match (targets.iter().find_map(named), &targets[..]) {
        (Some(_), _) if !disk_names.is_empty() => {
            Err(UsageError("--disk is for files; leave it out".to_owned()).into())
        }
        (Some(disk), [_]) => {
            warm_range(&remote, &status, disk, offset_bytes.unwrap_or(0), length_bytes)
        }
        (Some(disk), _) => {
            let name = &disk.name;
            Err(UsageError(format!("{name} is a disk; warm it alone, or write ./{name}")).into())
        }
        (None, [target]) if !target.exists() => {
            bail!("{} is neither a disk nor a file; see ringcache status", target.display())
        }
        (None, _) if offset.or(length).is_some() => {
            Err(UsageError("--offset and --length are for a disk; give its name".to_owned()).into())
        }
        (None, paths) => warm_files(&remote, &status, paths, &disk_names),
    }
}

/// Without this, the end of the data would evict its beginning.
fn check_room(status: &Status, disks: &[&DiskStatus], wanted_bytes: u64) -> Result<()> {
    let Some(cache) = &status.cache else {
        bail!("the daemon has no flash; add some with: ringcache set --cache PATH");
    };
    let idle_bytes = u64::from(IDLE_SEGMENTS) * cache.segment_bytes;
    let room_bytes: u64 = disks.iter().map(|it| it.quota_bytes.saturating_sub(idle_bytes)).sum();
    let names: Vec<&str> = disks.iter().map(|it| &*it.name).collect();
    ensure!(
        wanted_bytes <= room_bytes,
        "that is {}, and the flash of {} holds {}; warm less, or give it a larger min-quota or cache",
        format_size(wanted_bytes),
        names.join(" and "),
        format_size(room_bytes)
    );
    Ok(())
}

fn warm_range(
    remote: &Remote,
    status: &Status,
    disk: &DiskStatus,
    start_bytes: u64,
    length_bytes: Option<u64>,
) -> Result<()> {
    let DiskStatus { name, size_bytes, .. } = disk;
    ensure!(disk.mode.is_some(), "{name} is not served; see ringcache status");
    let end_bytes = length_bytes.map_or(*size_bytes, |it| start_bytes.saturating_add(it));
    ensure!(
        start_bytes <= end_bytes && end_bytes <= *size_bytes,
        "{name} ends at {}; give a range within it",
        format_size(*size_bytes)
    );
    check_room(status, &[disk], end_bytes - start_bytes)?;
    let (range_bytes, mut fetched_bytes) = (end_bytes - start_bytes, 0);
    for _ in 0..PASSES {
        let pass_bytes = fetch_range(remote, name, start_bytes..end_bytes)?;
        fetched_bytes += pass_bytes;
        if pass_bytes <= range_bytes / WARM_PARTS {
            let [range, fetched] = [range_bytes, fetched_bytes].map(format_size);
            return output::print(&format!(
                "{name}: {range} is warm, of which {fetched} came from the disk now\n"
            ));
        }
    }
    bail!(TOO_BUSY)
}

/// Returns the bytes that flash lacked.
fn fetch_range(remote: &Remote, name: &str, range: Range<u64>) -> Result<u64> {
    let (bar, mut all) = (progress_bar("warming", range.end - range.start), Warmed::default());
    for start in range.clone().step_by(PART_BYTES as usize) {
        let bytes = start..range.end.min(start + PART_BYTES);
        let request = Request::Warm { name: name.to_owned(), bytes: bytes.clone() };
        all.add(serde_json::from_value(remote.call(&request)?)?);
        bar.inc(bytes.end - bytes.start);
    }
    bar.finish_and_clear();
    ensure!(
        all.unreadable_bytes == 0,
        "{name}: {} could not be read, and the rest is on flash; see the daemon's log and check the disk",
        format_size(all.unreadable_bytes)
    );
    Ok(all.fetched_bytes)
}

/// The disks that answer while a little of the path is read. `None` if it has no data.
fn answering_disks(remote: &Remote, path: &Path) -> Result<Option<Vec<String>>> {
    let mut sample: Option<PathBuf> = None;
    for_each_file(path, |file, metadata| {
        sample = sample.take().or((stored_bytes(metadata) > 0).then(|| file.to_owned()));
        Ok(())
    })?;
    let Some(sample) = sample else { return Ok(None) };
    let before = remote.status()?.disks;
    read_through(&sample, |_| Ok(ControlFlow::Break(())))?;
    let has_answered = |now: &DiskStatus| {
        before.iter().any(|it| it.name == now.name && it.read_bytes() < now.read_bytes())
    };
    Ok(Some(remote.status()?.disks.into_iter().filter(has_answered).map(|it| it.name).collect()))
}

/// The names of the disks that a path is on.
fn disks_under(remote: &Remote, status: &Status, path: &Path) -> Result<Vec<String>> {
    let shown = path.display();
    let names = match devices_under(&path.metadata().map_err(|error| cannot_read(path, &error))?) {
        Some(devices) => {
            let is_under = |disk: &&DiskStatus| {
                let own =
                    disk.block_device.as_ref().and_then(|it| Path::new(it).canonicalize().ok());
                own.is_some_and(|own| devices.contains(&own))
            };
            status.disks.iter().filter(is_under).map(|disk| disk.name.clone()).collect()
        }
        None => match answering_disks(remote, path)? {
            None => return Ok(Vec::new()),
            Some(names) if names.len() > 1 => {
                bail!("{shown} may be on {}; say which with --disk NAME", names.join(" or "))
            }
            Some(names) => names,
        },
    };
    ensure!(
        !names.is_empty(),
        "{shown} is not on a disk that this daemon caches; give a path on a mounted export"
    );
    Ok(names)
}

/// Reads the files while their disks admit every read.
fn read_files(
    remote: &Remote,
    paths: &[PathBuf],
    names: &[String],
    total_bytes: u64,
) -> Result<()> {
    let admit_reads = |is_on: bool| {
        let request = |name: &String| Request::WarmReads { name: name.clone(), is_on };
        names.iter().try_for_each(|name| remote.call(&request(name)).map(drop))
    };
    let (bar, mut renewed) = (progress_bar("warming", total_bytes), Instant::now());
    admit_reads(true)?;
    let mut on_read = |read_bytes: u64| {
        bar.inc(read_bytes);
        if renewed.elapsed() > RENEWAL {
            renewed = Instant::now();
            admit_reads(true)?;
        }
        Ok(ControlFlow::Continue(()))
    };
    let read = (paths.iter())
        .try_for_each(|path| for_each_file(path, |file, _| read_through(file, &mut on_read)));
    bar.finish_and_clear();
    read.and(admit_reads(false))
}

/// Only a filesystem can find its files' blocks, whatever lies between it and the export.
fn warm_files(remote: &Remote, status: &Status, paths: &[PathBuf], given: &[String]) -> Result<()> {
    let (mut bytes_by_disks, mut files): (BTreeMap<Vec<String>, u64>, u64) = Default::default();
    for path in paths {
        let names =
            if given.is_empty() { disks_under(remote, status, path)? } else { given.to_vec() };
        let bytes = bytes_by_disks.entry(names).or_default();
        for_each_file(path, |_, metadata| {
            (files, *bytes) = (files + 1, *bytes + stored_bytes(metadata));
            Ok(())
        })?;
    }
    for (names, &bytes) in &bytes_by_disks {
        check_room(status, &disks_named(status, names)?, bytes)?;
    }
    let total_bytes: u64 = bytes_by_disks.values().sum();
    let names: Vec<String> = bytes_by_disks.into_keys().flatten().collect();
    let noun = if files == 1 { "file" } else { "files" };
    let what = format!("{} in {files} {noun}", format_size(total_bytes));
    for _ in 0..PASSES {
        let before = remote.status()?;
        read_files(remote, paths, &names, total_bytes)?;
        let after = remote.status()?;
        let gain = |count: fn(&DiskStatus) -> u64| -> Result<u64> {
            let sum = |status: &Status| -> Result<u64> {
                Ok(disks_named(status, &names)?.into_iter().map(count).sum())
            };
            Ok(sum(&after)?.saturating_sub(sum(&before)?))
        };
        let served_bytes = gain(DiskStatus::read_bytes)?;
        if gain(|it| it.skipped_admission_bytes)? > 0 {
            continue;
        } else if served_bytes >= total_bytes / 2 {
            return output::print(&format!("{what} is warm\n"));
        }
        return output::print(&format!(
            "{what} was read, but only {} came through the cache. The rest is compressed, came \
             from the filesystem's own cache, or is on another disk; name that one with --disk\n",
            format_size(served_bytes)
        ));
    }
    bail!(TOO_BUSY)
}

/// Each once, however often it is named.
fn disks_named<'a>(status: &'a Status, names: &[String]) -> Result<Vec<&'a DiskStatus>> {
    if let Some(name) = names.iter().find(|&name| status.disks.iter().all(|it| it.name != *name)) {
        bail!("there is no disk {name:?}; see ringcache status");
    }
    Ok(status.disks.iter().filter(|it| names.contains(&it.name)).collect())
}
