//! One request of a miniature, and what a halving does to it.

use std::ops::Range;

use crate::model::access::{Access, Op};
use crate::model::category::{Category, Kind, OwnerId};
use crate::model::hash::mix;
use crate::model::policy::Region;
use crate::units::{BLOCK_BYTES, KIB, TIB};

/// No prefetch crosses a zone's edge.
pub const ZONE_BYTES: u64 = Region::Mib1.blocks() * BLOCK_BYTES;
/// A replay spends as long on this many bytes as on a request, roughly.
const BYTES_PER_LOAD: u64 = 32 * KIB;
/// Addresses wrap here, well within what the engine serves.
const SPAN_BYTES: u64 = 256 * TIB;

/// The choice of one zone from each pair.
#[derive(Clone, Copy)]
pub struct Halving {
    pub number: u32,
    /// It takes the zones that are otherwise dropped.
    pub is_inverse: bool,
}

impl Halving {
    pub fn nth(number: u32) -> Self {
        Self { number, is_inverse: false }
    }

    /// Where an address lands. A zone that is dropped shrinks to a point. Disks often have their
    /// busiest data at the same addresses, so each chooses for itself.
    #[inline]
    fn place(self, disk: u32, offset_bytes: u64) -> u64 {
        let (pair, within_bytes) =
            (offset_bytes / (2 * ZONE_BYTES), offset_bytes % (2 * ZONE_BYTES));
        let salt = u64::from(self.number) << 56 | u64::from(disk) << 40;
        let kept_start = ((mix(pair ^ salt) & 1) ^ u64::from(self.is_inverse)) * ZONE_BYTES;
        pair * ZONE_BYTES + within_bytes.saturating_sub(kept_start).min(ZONE_BYTES)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Kept {
    pub time_ns: u64,
    pub offset_bytes: u64,
    pub length_bytes: u32,
    pub disk: u32,
    owner: OwnerId,
    kind: Kind,
    pub op: Op,
}

impl Kept {
    #[inline]
    pub fn of(disk: usize, access: &Access) -> Self {
        let Access { time_ns, offset_bytes, op, category: Category { owner, kind, .. }, .. } =
            *access;
        let length_bytes = access.length_bytes.try_into().unwrap_or(u32::MAX);
        Self { time_ns, offset_bytes, length_bytes, disk: disk as u32, owner, kind, op }
    }

    /// With its owner and kind, but yet to be classified.
    #[inline]
    pub fn access(&self) -> Access {
        Access {
            time_ns: self.time_ns,
            offset_bytes: self.offset_bytes % SPAN_BYTES,
            length_bytes: self.length_bytes.into(),
            op: self.op,
            category: Category { owner: self.owner, kind: self.kind, ..Category::default() },
            ram_hit: false,
            missed: false,
        }
    }

    pub fn bytes(&self) -> Range<u64> {
        self.offset_bytes..self.offset_bytes + u64::from(self.length_bytes)
    }

    pub fn zones(&self) -> Range<u64> {
        self.offset_bytes / ZONE_BYTES..self.bytes().end.div_ceil(ZONE_BYTES)
    }

    pub fn load(&self) -> u64 {
        1 + if self.op.moves_data() { u64::from(self.length_bytes) / BYTES_PER_LOAD } else { 0 }
    }

    /// Returns whether anything is left, as of a flush there always is.
    #[inline]
    pub fn halve(&mut self, halving: Halving) -> bool {
        let [start, end] =
            [self.bytes().start, self.bytes().end].map(|it| halving.place(self.disk, it));
        (self.offset_bytes, self.length_bytes) = (start, (end - start) as u32);
        end > start || self.op == Op::Flush
    }
}

/// Leaves out the flushes that follow no write, given each disk's requests in order.
#[derive(Clone, Debug, Default)]
pub struct FlushFilter {
    has_unflushed: Vec<bool>,
}

impl FlushFilter {
    #[inline]
    pub fn keeps(&mut self, request: &Kept) -> bool {
        let disk = request.disk as usize;
        if disk >= self.has_unflushed.len() {
            self.has_unflushed.resize(disk + 1, false);
        }
        self.has_unflushed[disk] |= request.op == Op::Write;
        request.op != Op::Flush || std::mem::take(&mut self.has_unflushed[disk])
    }
}
