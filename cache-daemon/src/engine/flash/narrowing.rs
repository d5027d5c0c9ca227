//! Finds the parts of a range that a disk refuses.

use std::io;
use std::ops::Range;

use crate::device::Device;
use crate::device::failure::Failure;
use crate::device::retry::answers;

/// A range that the disk refuses is tried in this many parts. With two, a bad sector would be met
/// nine times in a MiB.
const PARTS: u64 = 16;
/// After this many failures in one range, parts that fail are not divided any further.
const MAX_FAILURES: u32 = 64;

/// The last comes first, for a stack.
pub fn parts_of(blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let step = (blocks.end - blocks.start).div_ceil(PARTS);
    let part =
        move |nth: u64| blocks.start + nth * step..blocks.end.min(blocks.start + (nth + 1) * step);
    (0..PARTS).rev().map(part).filter(|part| !part.is_empty())
}

/// `is_first` is for the first failure of a range, which is the one worth a test of the disk.
pub async fn is_disk_down(disk: &dyn Device, error: &io::Error, is_first: bool) -> bool {
    Failure::of(error).is_of_whole_device() || is_first && !answers(disk).await
}

/// Returns the parts that the disk refuses, in order, and its last error. Fails if the disk is down.
pub async fn zero_what_works(
    disk: &dyn Device,
    blocks: Range<u64>,
    zero: impl AsyncFn(Range<u64>) -> io::Result<()>,
) -> io::Result<(Vec<Range<u64>>, Option<io::Error>)> {
    let (mut parts, mut refused): (Vec<Range<u64>>, Vec<Range<u64>>) = (vec![blocks], Vec::new());
    let (mut failures, mut last_error): (u32, Option<io::Error>) = (0, None);
    while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
        let Err(error) = zero(part.clone()).await else { continue };
        if is_disk_down(disk, &error, failures == 0).await {
            return Err(error);
        }
        (failures, last_error) = (failures + 1, Some(error));
        match refused.last_mut() {
            _ if part.end - part.start > 1 && failures < MAX_FAILURES => {
                parts.extend(parts_of(part))
            }
            Some(last) if last.end == part.start => last.end = part.end,
            _ => refused.push(part),
        }
    }
    Ok((refused, last_error))
}
