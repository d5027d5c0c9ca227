//! The probe on an exported block device: who issued each request, which ublk does not carry.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use super::loader;
use super::loader::Loaded;
use super::{BlockDevice, ProbeError, kind_of};
use crate::model::category::{Kind, OwnerId};
use crate::model::hash::mix;
use crate::model::owner::OwnerNames;
use crate::model::sample::Sampler;

const RING_BYTES: u32 = 512 << 10;
const TABLE_ENTRIES: usize = 4096;

#[derive(Clone, Default)]
struct Label {
    bytes: Range<u64>,
    owner: OwnerId,
    kind: Kind,
}

/// One device's own probe and ring, so that its worker can read them without a lock or a system
/// call. An event is in the ring before its request can reach the worker.
pub struct Labels {
    loaded: Loaded,
    shared_names: Arc<Mutex<OwnerNames>>,
    shared_count: usize,
    /// By a hash of the first byte. A collision, like a lost event, costs only a label.
    table: Vec<Label>,
}

impl Labels {
    /// `names` is kept up to date with the owners that are seen.
    pub fn load(device: &BlockDevice, names: Arc<Mutex<OwnerNames>>) -> Result<Self, ProbeError> {
        let mut loaded = loader::load(Sampler::ALL, 1, RING_BYTES)?;
        loaded.watch(device.number, 0)?;
        let table: Vec<Label> = vec![Label::default(); TABLE_ENTRIES];
        Ok(Self { loaded, shared_names: names, shared_count: 0, table })
    }

    fn entry(&mut self, offset_bytes: u64) -> &mut Label {
        &mut self.table[mix(offset_bytes) as usize % TABLE_ENTRIES]
    }

    /// Requests that the kernel has merged go by their first part.
    pub fn of(&mut self, bytes: &Range<u64>) -> Option<(OwnerId, Kind)> {
        for _ in 0..RING_BYTES {
            let Some((event, owner)) = self.loaded.next_event() else { break };
            if event.length_bytes == 0 {
                continue;
            }
            let bytes = event.offset_bytes..event.offset_bytes + u64::from(event.length_bytes);
            let kind = kind_of(&event);
            *self.entry(event.offset_bytes) = Label { bytes, owner, kind };
        }
        if self.loaded.owners.names.count() != self.shared_count {
            self.shared_count = self.loaded.owners.names.count();
            *self.shared_names.lock().unwrap_or_else(PoisonError::into_inner) =
                self.loaded.owners.names.clone();
        }
        let entry = self.entry(bytes.start);
        if entry.bytes.start != bytes.start || entry.bytes.is_empty() {
            return None;
        }
        let Label { bytes: labelled, owner, kind } = std::mem::take(entry);
        // The kernel has split it, and the rest follows.
        if labelled.end > bytes.end {
            *self.entry(bytes.end) = Label { bytes: bytes.end..labelled.end, owner, kind };
        }
        Some((owner, kind))
    }
}
