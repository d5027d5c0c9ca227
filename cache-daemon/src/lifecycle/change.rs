//! Tells whether a disk was written while the daemon was down.

use std::io;
use std::rc::Rc;

use twox_hash::XxHash3_64;

use crate::device::retry::{Retrying, answers};
use crate::device::{Device, Stamp};
use crate::engine::flash::recovery::Recovered;
use crate::engine::format::record::Record;
use crate::engine::landmarks::{LANDMARK_BYTES, landmark_offsets, likeliest_blocks};
use crate::runtime::executor::Runtime;
use crate::units::BLOCK_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Every write would have shown.
    Disproved,
    Unknown,
    Found(Sign),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Sign {
    #[error("it has shrunk")]
    Size,
    #[error("the kernel has counted writes to it")]
    Counters,
    #[error("its file has been modified")]
    FileTime,
    #[error("its first or last blocks have changed")]
    Fingerprint,
    #[error("its first or last blocks can no longer be read, so that cannot be ruled out")]
    BadSectors,
    #[error("it differs from its cached blocks")]
    Blocks,
    #[error("the state folder has a note of that")]
    Noted,
}

/// Of the disk's first `size_bytes`.
pub(super) async fn fingerprint(disk: &dyn Device, size_bytes: u64) -> io::Result<u64> {
    let mut hash: u64 = 0;
    for offset in landmark_offsets(size_bytes) {
        let length_bytes = (size_bytes - offset).min(LANDMARK_BYTES + BLOCK_BYTES);
        let data = disk.read(offset, disk.buffer(length_bytes as usize)).await?;
        hash = XxHash3_64::oneshot_with_seed(hash, data.bytes());
    }
    Ok(hash)
}

pub(super) fn compare(then: Option<Stamp>, now: Stamp) -> Change {
    let Some(then) = then else { return Change::Unknown };
    // A partition's counters start again when it is added again, so only a rise shows a write.
    let is_counted = then.counter_life != 0 && then.counter_life == now.counter_life;
    // A power cut can take a file's times back, since a flush does not cover them.
    let is_modified = now.modified_ns > then.modified_ns
        || now.modified_ns < then.modified_ns && then.boot == now.boot;
    if is_counted && now.written_sectors > then.written_sectors {
        Change::Found(Sign::Counters)
    } else if is_modified && then.modified_ns != 0 && now.modified_ns != 0 {
        Change::Found(Sign::FileTime)
    } else if then.digest != 0 && then.digest == now.digest {
        Change::Disproved
    } else {
        Change::Unknown
    }
}

/// Leaves the log's clean blocks unverified, unless they are shown to be current. After a start that
/// `may_follow_power_cut`, a clean block that differs may only have lost its drop.
pub(super) async fn examine(
    disk: &Rc<dyn Device>,
    runtime: &Rc<Runtime>,
    record: &Record,
    log: Option<&mut Recovered>,
    may_follow_power_cut: bool,
    comparison_ns: u64,
) -> io::Result<Change> {
    let has_grown = disk.size_bytes() > record.disk_bytes;
    let by_stamps = match compare(record.stamp, disk.stamp().await?) {
        _ if !has_grown && disk.size_bytes() != record.disk_bytes => Change::Found(Sign::Size),
        Change::Found(Sign::FileTime) if has_grown => Change::Unknown,
        change => change,
    };
    if let Change::Found(_) = by_stamps {
        return Ok(by_stamps);
    }
    if let Some(closed) = record.closed {
        let retrying = Retrying::new(disk.clone(), runtime);
        let mut found = fingerprint(&retrying, record.disk_bytes).await;
        if found.is_err() && answers(&**disk).await {
            // The second try tells bad sectors from an outage that has just ended.
            found = fingerprint(&retrying, record.disk_bytes).await;
            match (&found, by_stamps) {
                (Err(_), Change::Disproved) => return Ok(by_stamps),
                (Err(_), _) if answers(&**disk).await => {
                    return Ok(Change::Found(Sign::BadSectors));
                }
                _ => {}
            }
        }
        if found? != closed.fingerprint {
            return Ok(Change::Found(Sign::Fingerprint));
        }
    }
    let Some(log) = log.filter(|_| by_stamps == Change::Unknown) else { return Ok(by_stamps) };
    let likeliest = likeliest_blocks(record.disk_bytes);
    let deadline_ns = runtime.now_ns() + comparison_ns;
    let was_writing_through = record.stamp.is_none() && log.dirty_bytes() == 0;
    let stale_position =
        if may_follow_power_cut && was_writing_through { u64::MAX } else { record.stale_position };
    let agrees = log
        .start_verifying(&**disk, stale_position, likeliest, || runtime.now_ns() < deadline_ns)
        .await;
    Ok(if agrees { Change::Unknown } else { Change::Found(Sign::Blocks) })
}
