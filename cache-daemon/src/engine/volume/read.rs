//! The read path: RAM, then flash, then one read of the disk for the rest.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use smallvec::{SmallVec, smallvec};

use super::Volume;
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::flash::index::Cached;
use crate::engine::flash::{Flash, lost_data};
use crate::engine::locks::{Hold, RangeLock};
use crate::engine::payload::{Payload, blocks_of};
use crate::engine::sectors::Sectors;
use crate::engine::settings::Mode;
use crate::engine::stats::{RequestKind, Value};
use crate::model::access::{Access, Op};
use crate::units::BLOCK_BYTES;

/// Something for each block of a request. Those of up to 64 KiB need no allocation.
pub(super) type PerBlock<T> = SmallVec<[T; 16]>;

/// A read's result so far.
pub(super) struct Gathered {
    pub payload: Payload,
    /// For each block, the sectors that the payload holds.
    held: PerBlock<Sectors>,
}

impl Gathered {
    fn held(&mut self, block: u64) -> &mut Sectors {
        &mut self.held[(block - self.payload.bytes.start / BLOCK_BYTES) as usize]
    }

    fn wanted(&self, block: u64) -> Sectors {
        Sectors::of(block, &self.payload.bytes)
    }

    /// What came earlier is newer, and stays.
    pub fn add(&mut self, block: u64, sectors: Sectors, data: &[u8], source_bytes: &Value) {
        (sectors - *self.held(block)).copy(data, self.payload.block_mut(block));
        self.note(block, sectors, source_bytes);
    }

    fn note(&mut self, block: u64, sectors: Sectors, source_bytes: &Value) {
        let new = sectors - *self.held(block);
        source_bytes.add(Sectors(new.0 & self.wanted(block).0).bytes());
        *self.held(block) = *self.held(block) | sectors;
    }

    fn missing(&self) -> impl Iterator<Item = u64> {
        let blocks = self.payload.blocks().zip(&self.held);
        blocks.filter(|&(block, held)| !held.contains(self.wanted(block))).map(|(block, _)| block)
    }
}

impl Volume {
    /// If RAM holds all of a read, passes its bytes to `lend` in order, counts the request and
    /// returns true. Otherwise the read goes to `submit`.
    ///
    /// This takes no lock: a write changes RAM in one step, just before it is acknowledged.
    /// Memory that `lend` keeps never changes.
    pub fn read_from_ram(
        &self,
        bytes: &Range<u64>,
        lend: impl FnMut(&Rc<Buffer>, Range<usize>),
    ) -> bool {
        let usable =
            self.mode() != Mode::PassThrough && !bytes.is_empty() && !self.disk.is_halted();
        let arrived_ns = self.runtime().now_ns();
        if !usable || self.is_warming(arrived_ns) || !self.ram.borrow_mut().lend_all(bytes, lend) {
            return false;
        }
        self.stats().from_ram_bytes.add(bytes.end - bytes.start);
        self.uncached_work.read(bytes, &self.stats().uncached_work);
        let mut access = self.classify(Op::Read, bytes);
        access.ram_hit = true;
        (self.sink)(&access);
        self.stats().requests[RequestKind::Read as usize].record(access.time_ns - arrived_ns, true);
        true
    }

    pub(in crate::engine) async fn read(self: &Rc<Self>, bytes: Range<u64>) -> io::Result<Payload> {
        self.disk.check_running()?;
        if bytes.is_empty() {
            return Ok(self.payload(bytes));
        }
        let mut access = self.classify(Op::Read, &bytes);
        let blocks = blocks_of(&bytes);
        let lock = self.disk.locks.lock(blocks.clone(), Hold::Shared).await;
        let held: PerBlock<Sectors> =
            smallvec![Sectors::NONE; (blocks.end - blocks.start) as usize];
        let mut gathered = Gathered { payload: self.payload(bytes), held };
        let caching = self.mode() != Mode::PassThrough;
        // What RAM serves would never reach flash.
        if caching && !self.is_warming(access.time_ns) {
            self.ram.borrow_mut().read(blocks, |block, data| {
                gathered.add(block, Sectors::ALL, data, &self.stats().from_ram_bytes);
            });
        }
        access.ram_hit = gathered.missing().next().is_none();
        // Flash comes first. A dirty block may be cleaned and evicted at any time, and then only a
        // disk read that starts afterwards has it.
        let (mut place, mut has_unread_hits) = (None, false);
        if let Some(flash) = &self.flash() {
            let hits = self.find_hits(flash, &gathered, caching);
            has_unread_hits = flash.note_hits(&hits);
            // The later reads of a stream must not reach the disk while this one reads flash.
            if !hits.is_empty() && hits.len() < gathered.missing().count() {
                place = Some(self.disk.scheduler.take_place(access.offset_bytes));
            }
            self.gather_from_flash(flash, &hits, &mut gathered).await?;
            self.gather_zeroes(flash, &mut gathered);
        }
        let mut missing: PerBlock<u64> = gathered.missing().collect();
        access.missed = !missing.is_empty();
        (self.sink)(&access);
        if access.missed || has_unread_hits {
            self.lead_fill(&access);
        }
        if !missing.is_empty() {
            let scheduler = &self.disk.scheduler;
            if scheduler.has_line() {
                place
                    .unwrap_or_else(|| scheduler.take_place(access.offset_bytes))
                    .reach_front()
                    .await;
            }
            let miss = self.gather_from_disk(&access, &mut missing, &mut gathered).await?;
            self.keep_in_ram(&gathered, &lock);
            self.admit_after_miss(miss, lock);
        } else {
            self.keep_in_ram(&gathered, &lock);
        }
        Ok(gathered.payload)
    }

    /// A pinned category has its policy, and no more.
    fn lead_fill(&self, access: &Access) {
        if let Some(flash) = &self.flash()
            && self.admission.borrow_mut().pins.policy_for(access.category).is_none()
            && !self.is_warming(access.time_ns)
        {
            flash.note_lead(access);
        }
    }

    fn find_hits(
        &self,
        flash: &Flash,
        gathered: &Gathered,
        caching: bool,
    ) -> SmallVec<[Cached; 2]> {
        let found = gathered.missing().filter_map(|block| flash.find(block, caching));
        found.filter(|it| it.is_dirty() || it.sectors.contains(gathered.wanted(it.block))).collect()
    }

    async fn gather_from_flash(
        &self,
        flash: &Flash,
        hits: &[Cached],
        gathered: &mut Gathered,
    ) -> io::Result<()> {
        if hits.is_empty() {
            return Ok(());
        }
        let source_bytes = &self.stats().from_flash_bytes;
        if hits.len() == gathered.held.len()
            && let Some(buffer) = flash.fetch_run(hits).await
        {
            gathered.payload.buffer = buffer;
            hits.iter().for_each(|it| gathered.note(it.block, it.sectors, source_bytes));
            return Ok(());
        }
        let deliver =
            |it: &Cached, data: &[u8]| gathered.add(it.block, it.sectors, data, source_bytes);
        let unreadable = Box::pin(flash.fetch(hits, deliver)).await;
        if unreadable.iter().any(|it| flash.is_dirty(it.block)) { Err(lost_data()) } else { Ok(()) }
    }

    fn gather_zeroes(&self, flash: &Flash, gathered: &mut Gathered) {
        if flash.has_zeroes_in(gathered.payload.blocks()) {
            let zeroed: PerBlock<u64> =
                gathered.missing().filter(|&it| flash.has_zeroes_at(it)).collect();
            for block in zeroed {
                gathered.add(block, Sectors::ALL, &[0; BLOCK], &self.stats().from_flash_bytes);
            }
        }
    }

    fn keep_in_ram(&self, gathered: &Gathered, lock: &RangeLock) {
        let mut ram = self.ram.borrow_mut();
        if ram.is_off() || lock.is_spoilt() || self.mode() == Mode::PassThrough {
            return;
        }
        let new: PerBlock<u64> = (gathered.payload.blocks().zip(&gathered.held))
            .filter(|&(block, held)| held.contains(self.disk.whole(block)) && !ram.contains(block))
            .map(|(block, _)| block)
            .collect();
        ram.insert(&*self.disk.device, &new, |block| gathered.payload.block(block));
        self.stats().ram_bytes.set(ram.used_bytes());
    }
}
