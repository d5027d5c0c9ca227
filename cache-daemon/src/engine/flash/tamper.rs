//! Tells whether a disk was written while the daemon was down.

use std::io;

use futures_util::{StreamExt, stream};
use twox_hash::XxHash3_64;

use super::index::Cached;
use super::log::block_checksum;
use super::recovery::Recovered;
use crate::device::buffer::Buffer;
use crate::device::{Device, Stamp};
use crate::engine::disk::Disk;
use crate::engine::format::record::Record;
use crate::engine::sectors::Sectors;
use crate::units::{BLOCK_BYTES, KIB, MIB, SECOND_NS};

/// Where partition tables, volume labels and the superblocks of filesystems lie, on the disk or in
/// its first partition. The disk's end is added.
const FINGERPRINT_OFFSETS: [u64; 3] = [0, MIB, 64 * MIB];
const FINGERPRINT_BYTES: u64 = 256 * KIB;
const MAX_SAMPLE_BLOCKS: u64 = 1024;
const MAX_SAMPLE_NS: u64 = 2 * SECOND_NS;

pub enum Verdict {
    Unchanged,
    /// Enough to drop a clean log, but not to question dirty data.
    Suspect(&'static str),
    Changed(&'static str),
}

fn fingerprint_offsets(size_bytes: u64) -> impl Iterator<Item = u64> {
    let end = size_bytes.saturating_sub(FINGERPRINT_BYTES) / BLOCK_BYTES * BLOCK_BYTES;
    FINGERPRINT_OFFSETS.into_iter().filter(move |&offset| offset < end).chain([end])
}

pub async fn fingerprint(disk: &dyn Device) -> io::Result<u64> {
    let mut hash: u64 = 0;
    for offset in fingerprint_offsets(disk.size_bytes()) {
        let length_bytes = (disk.size_bytes() - offset).min(FINGERPRINT_BYTES + BLOCK_BYTES);
        let data = disk.read(offset, disk.buffer(length_bytes as usize)).await?;
        hash = XxHash3_64::oneshot_with_seed(hash, data.bytes());
    }
    Ok(hash)
}

/// `None` if the stamps cannot tell.
fn compare(then: Stamp, now: Stamp) -> Option<Verdict> {
    let counted = then.counter_life != 0 && then.counter_life == now.counter_life;
    // A power cut can take a file's times back, since a flush does not cover them.
    let differs =
        |then_ns: u64, now_ns: u64| now_ns > then_ns || now_ns < then_ns && then.boot == now.boot;
    if counted && then.written_sectors != now.written_sectors {
        Some(Verdict::Changed("the kernel has counted writes to it"))
    } else if differs(then.modified_ns, now.modified_ns) {
        Some(Verdict::Changed("its file has been modified"))
    } else if differs(then.inode_changed_ns, now.inode_changed_ns) {
        Some(Verdict::Suspect("its file's attributes have changed"))
    } else {
        (counted || now.modified_ns != 0 && then.modified_ns == now.modified_ns)
            .then_some(Verdict::Unchanged)
    }
}

pub async fn examine(disk: &Disk, record: &Record, recovered: &Recovered) -> io::Result<Verdict> {
    if record.disk_bytes != disk.device.size_bytes() {
        return Ok(Verdict::Changed("its size has changed"));
    }
    let by_stamps = record.stamp.and_then(|then| compare(then, disk.device.stamp()));
    if let Some(changed @ Verdict::Changed(_)) = by_stamps {
        return Ok(changed);
    }
    if let Some(closed) = record.closed
        && closed.fingerprint != fingerprint(&*disk.device).await?
    {
        return Ok(Verdict::Changed("its first or last blocks have changed"));
    }
    if !matches!(by_stamps, Some(Verdict::Unchanged)) && !sample_agrees(disk, recovered).await {
        return Ok(Verdict::Changed("it differs from its cached blocks"));
    }
    Ok(by_stamps.unwrap_or(Verdict::Unchanged))
}

/// Compares clean blocks with the disk: those in the fingerprint's ranges, then some from all over.
async fn sample_agrees(disk: &Disk, recovered: &Recovered) -> bool {
    let log = &recovered.log;
    let fingerprinted = fingerprint_offsets(disk.device.size_bytes())
        .flat_map(|offset| offset / BLOCK_BYTES..=(offset + FINGERPRINT_BYTES) / BLOCK_BYTES);
    let step = log.index().blocks.div_ceil(MAX_SAMPLE_BLOCKS).max(1) as usize;
    let sample = fingerprinted
        .filter_map(|block| log.index().find(block))
        .chain(recovered.blocks().step_by(step));
    let deadline_ns = disk.runtime.now_ns() + MAX_SAMPLE_NS;
    let sample =
        sample.filter(|it| !it.is_dirty()).take_while(|_| disk.runtime.now_ns() < deadline_ns);
    let agrees = |cached: Cached| async move {
        let bytes = disk.bytes_of(&(cached.block..cached.block + 1));
        let into = Buffer::new((bytes.end - bytes.start) as usize);
        // A sector that cannot be read is no sign of another process's write.
        let Ok(mut data) = disk.device.read(bytes.start, into).await else { return true };
        (Sectors::ALL - cached.sectors).clear(data.block_mut(0));
        block_checksum(log.id(), cached.block, data.block(0)) == cached.checksum
    };
    // Every read is awaited, so that none is still in flight when the disk is first written.
    stream::iter(sample)
        .map(agrees)
        .buffer_unordered(16)
        .fold(true, async |all, one| all && one)
        .await
}
