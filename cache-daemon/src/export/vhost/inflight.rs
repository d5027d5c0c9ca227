//! The memory that a front end keeps for the daemon across restarts: the guest's ticket, and which
//! requests have been taken and not completed. docs/format.md has the layout.
//!
//! The daemon may be killed between any two stores. The guest has no access to it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Release};

use anyhow::{Result, ensure};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vm_memory::{AtomicAccess, Bytes, VolatileMemory};

use super::mapping::Watched;
use super::{MAX_QUEUE_SIZE, MAX_QUEUES};
use crate::lifecycle::ticket::Ticket;

const MAGIC: u64 = u64::from_le_bytes(*b"RCVHOST1");
const HEADER_BYTES: usize = 64;
/// Offsets in the header.
const MAGIC_AT: usize = 0;
const DISK_AT: usize = 8;
const SIZE_AT: usize = 16;
/// Not zero once a daemon has taken the region up.
const USED_AT: usize = 24;

/// A queue's part is as the protocol suggests it: a header, and an entry for each descriptor.
const ENTRY_BYTES: usize = 16;
const VERSION_AT: usize = 8;
const ENTRIES_AT: usize = 10;
const LAST_HEAD_AT: usize = 12;
const USED_INDEX_AT: usize = 14;
/// Offsets in an entry.
const IS_TAKEN_AT: usize = 0;
const ORDER_AT: usize = 8;

#[derive(Clone, Copy)]
pub struct Dimensions {
    pub queues: u16,
    pub queue_size: u16,
}

impl Dimensions {
    fn queue_bytes(self) -> usize {
        (1 + usize::from(self.queue_size)) * ENTRY_BYTES
    }

    pub fn region_bytes(self) -> Result<u64> {
        ensure!(
            usize::from(self.queues) <= MAX_QUEUES && self.queue_size <= MAX_QUEUE_SIZE,
            "it asks for over {MAX_QUEUES} queues, or {MAX_QUEUE_SIZE} places in one"
        );
        Ok((HEADER_BYTES + usize::from(self.queues) * self.queue_bytes()) as u64)
    }
}

/// For a guest whose driver starts anew.
pub fn create(dimensions: Dimensions, ticket: Ticket) -> Result<File> {
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let file = File::from(memfd_create("ringcache-inflight", flags)?);
    file.set_len(dimensions.region_bytes()?)?;
    file.write_all_at(&[MAGIC, ticket.disk, ticket.size_bytes].map(u64::to_ne_bytes).concat(), 0)?;
    fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW))?;
    Ok(file)
}

pub struct Inflight {
    pub mapping: Watched,
    pub dimensions: Dimensions,
}

impl Inflight {
    fn load<T: AtomicAccess + Default>(&self, offset_bytes: usize) -> T {
        self.mapping.region.as_volatile_slice().load(offset_bytes, Acquire).unwrap_or_default()
    }

    fn store<T: AtomicAccess>(&self, offset_bytes: usize, value: T) {
        // The mapping has the size of the dimensions, against which each queue is checked.
        let _ = self.mapping.region.as_volatile_slice().store(value, offset_bytes, Release);
    }

    /// `None` if the guest has been fenced, or has had its disk from another program.
    pub fn ticket(&self) -> Option<Ticket> {
        (self.load::<u64>(MAGIC_AT) == MAGIC && self.load::<u64>(DISK_AT) != 0)
            .then(|| Ticket { disk: self.load(DISK_AT), size_bytes: self.load(SIZE_AT) })
    }

    pub fn revoke_ticket(&self) {
        if self.is_ours() {
            self.store(DISK_AT, 0u64);
        }
    }

    pub fn note_size(&self, size_bytes: u64) {
        self.store(SIZE_AT, size_bytes);
    }

    /// Returns whether a daemon has done so before.
    pub fn take_up(&self) -> bool {
        let was_used = self.load::<u64>(USED_AT) != 0;
        self.store(USED_AT, 1u64);
        was_used
    }

    pub fn is_ours(&self) -> bool {
        self.load::<u64>(MAGIC_AT) == MAGIC
    }
}

/// One queue's requests in flight. Heads must be below the queue's size.
pub struct Tracker {
    region: Rc<Inflight>,
    start_bytes: usize,
    next_order: u64,
}

impl Tracker {
    pub fn new(region: &Rc<Inflight>, index: usize, queue_size: u16) -> Result<Self> {
        let dimensions = region.dimensions;
        ensure!(
            index < usize::from(dimensions.queues) && queue_size <= dimensions.queue_size,
            "it starts more or larger queues than it has announced"
        );
        let start_bytes = HEADER_BYTES + index * dimensions.queue_bytes();
        Ok(Self { region: region.clone(), start_bytes, next_order: 0 })
    }

    fn entry(&self, head: u16) -> usize {
        self.start_bytes + (1 + usize::from(head)) * ENTRY_BYTES
    }

    /// The heads that an earlier daemon has left, oldest first. `None` if the queue is new.
    pub fn resume(&mut self, used_index: u16, queue_size: u16) -> Option<Vec<u16>> {
        let (region, start) = (self.region.clone(), self.start_bytes);
        if region.load::<u16>(start + VERSION_AT) == 0 {
            region.store(start + USED_INDEX_AT, used_index);
            region.store(start + ENTRIES_AT, region.dimensions.queue_size);
            region.store(start + VERSION_AT, 1u16);
            return None;
        }
        let last_head: u16 = region.load(start + LAST_HEAD_AT);
        if region.load::<u16>(start + USED_INDEX_AT) != used_index && last_head < queue_size {
            self.end_completion(last_head, used_index);
        }
        let is_taken = |&head: &u16| region.load::<u8>(self.entry(head) + IS_TAKEN_AT) != 0;
        let mut left: Vec<(u64, u16)> = (0..queue_size)
            .filter(is_taken)
            .map(|head| (region.load(self.entry(head) + ORDER_AT), head))
            .collect();
        left.sort_unstable();
        self.next_order = left.last().map_or(0, |it| it.0.wrapping_add(1));
        Some(left.into_iter().map(|it| it.1).collect())
    }

    pub fn take(&mut self, head: u16) {
        self.region.store(self.entry(head) + ORDER_AT, self.next_order);
        self.region.store(self.entry(head) + IS_TAKEN_AT, 1u8);
        self.next_order = self.next_order.wrapping_add(1);
    }

    /// Before the head goes into the used ring.
    pub fn begin_completion(&self, head: u16) {
        self.region.store(self.start_bytes + LAST_HEAD_AT, head);
    }

    pub fn end_completion(&self, head: u16, used_index: u16) {
        self.region.store(self.entry(head) + IS_TAKEN_AT, 0u8);
        self.region.store(self.start_bytes + USED_INDEX_AT, used_index);
    }
}

#[cfg(test)]
mod tests {
    use super::super::mapping::{Loss, Mapping};
    use super::*;

    #[test]
    fn a_kill_at_any_step_of_a_completion_repeats_the_request_only_if_the_guest_lacks_it() {
        for steps in 0..4 {
            let dimensions = Dimensions { queues: 2, queue_size: 8 };
            let file = create(dimensions, Ticket { disk: 1, size_bytes: 512 }).unwrap();
            let mapping = Mapping::new(file, 0, dimensions.region_bytes().unwrap()).unwrap();
            let mapping = Watched::new(mapping, &Loss::default()).unwrap();
            let region = Rc::new(Inflight { mapping, dimensions });
            let mut tracker = Tracker::new(&region, 1, 8).unwrap();
            assert_eq!(tracker.resume(u16::MAX, 8), None);
            [7, 2, 5].into_iter().for_each(|head| tracker.take(head));
            if steps > 0 {
                tracker.begin_completion(2);
            }
            let used_index = if steps > 1 { 0 } else { u16::MAX };
            if steps > 2 {
                tracker.end_completion(2, used_index);
            }
            for _ in 0..2 {
                let left = Tracker::new(&region, 1, 8).unwrap().resume(used_index, 8).unwrap();
                assert_eq!(left, if steps > 1 { vec![7, 5] } else { vec![7, 2, 5] });
            }
        }
    }
}
