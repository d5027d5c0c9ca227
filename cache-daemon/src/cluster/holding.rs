//! What a node holds of a disk, and how far that has followed the home's changes.
//!
//! An invalidation counts from its arrival, and drops its blocks once the fills that were under way
//! have ended, so no old data outlives it. A version goes on record only after the drops that it
//! covers, and a new run of the home before anything is fetched from it.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use slab::Slab;

use super::link::Link;
use super::placement::STRIPE_BYTES;
use super::stripes::Stripes;
use super::wire::{Frame, Kind, MAX_BACKLOG, Resumption};
use crate::engine::format::record::HomeVersion;
use crate::engine::payload::blocks_of;
use crate::engine::volume::Volume;
use crate::runtime::event::Event;
use crate::units::BLOCK_BYTES;

/// Beyond this many unfinished invalidations, the node hangs up and asks what it has missed.
const MAX_INVALIDATING: usize = 2 * MAX_BACKLOG as usize;
/// The stripes that are dropped for one flush of the cache.
const DROPS_AT_ONCE: usize = 1024;

#[derive(Default)]
pub struct Holding {
    /// Every stripe of which RAM or flash may have a block.
    stripes: RefCell<Stripes>,
    /// Every invalidation that this covers has arrived.
    version: Cell<Option<HomeVersion>>,
    /// The cache may have stale blocks anywhere.
    is_spoilt: Cell<bool>,
    /// The blocks of unfinished invalidations, and how many had arrived before each.
    invalidating: RefCell<Slab<(Range<u64>, u64)>>,
    arrivals: Cell<u64>,
    has_invalidated: Event,
}

/// What a node has kept, now that it has its home again.
pub enum Kept {
    AllBut { dropped_stripes: u64 },
    Nothing,
}

impl Holding {
    /// Finds out what an earlier run has left on flash. Call it before any fetch.
    pub async fn take_stock(&self, volume: &Volume) {
        let Some(version) = volume.home_version().await else { return };
        let note =
            |block: u64| self.stripes.borrow_mut().insert(block * BLOCK_BYTES / STRIPE_BYTES);
        self.is_spoilt.set(!volume.visit_blocks_on_flash(note).await);
        self.version.set(Some(version));
    }

    pub fn note_fetch(&self, bytes: &Range<u64>) {
        self.stripes.borrow_mut().add(bytes);
    }

    /// Whether a new connection would cost the whole cache.
    pub fn rests_on_connection(&self) -> bool {
        self.version.get().is_none() && !self.stripes.borrow().is_empty()
    }

    pub fn is_invalidating(&self, bytes: &Range<u64>) -> bool {
        let blocks = blocks_of(bytes);
        let overlaps = |it: &Range<u64>| it.start < blocks.end && blocks.start < it.end;
        self.invalidating.borrow().iter().any(|(_, (it, _))| overlaps(it))
    }

    pub fn invalidate(
        self: &Rc<Self>,
        volume: &Rc<Volume>,
        link: &Link,
        frame: &Frame,
    ) -> io::Result<()> {
        if frame.bytes.end > volume.size_bytes() {
            return Err(frame.unexpected());
        } else if self.invalidating.borrow().len() >= MAX_INVALIDATING {
            return Err(io::Error::other("invalidations come faster than they are carried out"));
        }
        let earlier = self.arrivals.replace(self.arrivals.get() + 1);
        let key = self.invalidating.borrow_mut().insert((blocks_of(&frame.bytes), earlier));
        link.channel.send(&Frame::new(Kind::Invalidated, frame.id).encode(), None);
        let (this, held, channel) = (self.clone(), volume.clone(), link.channel.clone());
        let ranges = [frame.bytes.clone()];
        volume.runtime().spawn(async move {
            if held.invalidate(&ranges).await.is_err() {
                this.is_spoilt.set(true);
                channel.close();
            }
            this.invalidating.borrow_mut().remove(key);
            this.has_invalidated.notify();
        });
        Ok(())
    }

    /// Takes the version that has come with a lease. Call it only after `catch_up`.
    pub fn reach(&self, version: Option<HomeVersion>) {
        self.version.set(version);
    }

    /// Waits for the invalidations that have arrived, and puts the version on record.
    pub async fn record(&self, volume: &Volume) {
        let (version, arrivals) = (self.version.get(), self.arrivals.get());
        let are_done = || self.invalidating.borrow().iter().all(|(_, it)| it.1 >= arrivals);
        self.has_invalidated.wait_until(are_done).await;
        volume.note_home_version(version.filter(|_| !self.is_spoilt.get())).await;
    }

    /// Tells the home what is here. Returns the pattern of what has changed, if the home knows that.
    pub async fn ask_for_changes(&self, link: &Link) -> Option<Option<Vec<u8>>> {
        let is_of_use = link.revision > 0 && !self.is_spoilt.get();
        let stripes = self.stripes.borrow().clone();
        let Some(version) = self.version.get().filter(|_| is_of_use && !stripes.is_empty()) else {
            return Some(None);
        };
        let request = Rc::new(Resumption { version, stripes }.encode());
        let length = request.length_bytes();
        let answer = link.call(Kind::Resume, 0..length as u64, Some((request, 0..length))).await;
        answer.ok().map(|it| (it.frame.kind == Kind::Data).then(|| it.data.bytes().to_vec()))
    }

    /// Drops what has changed, or all if that is not known. No read may begin meanwhile.
    pub async fn catch_up(&self, volume: &Volume, changes: Option<Vec<u8>>) -> io::Result<Kept> {
        let was_spoilt = self.is_spoilt.replace(false);
        let kept = match changes.filter(|_| !was_spoilt) {
            Some(pattern) => self.drop_changed(volume, &pattern).await,
            None if was_spoilt || !self.stripes.borrow().is_empty() => self.drop_all(volume).await,
            None => Ok(Kept::AllBut { dropped_stripes: 0 }),
        };
        kept.inspect_err(|_| self.is_spoilt.set(true))
    }

    async fn drop_changed(&self, volume: &Volume, pattern: &[u8]) -> io::Result<Kept> {
        let (stale, size_bytes) =
            (self.stripes.borrow_mut().take_matching(pattern), volume.size_bytes());
        let bytes_of = |it: u64| it * STRIPE_BYTES..size_bytes.min((it + 1) * STRIPE_BYTES);
        let mut ranges = stale.members(size_bytes.div_ceil(STRIPE_BYTES)).map(bytes_of).peekable();
        let mut dropped_stripes: u64 = 0;
        volume.settle().await;
        while ranges.peek().is_some() {
            let batch: Vec<Range<u64>> = ranges.by_ref().take(DROPS_AT_ONCE).collect();
            volume.invalidate(&batch).await?;
            dropped_stripes += batch.len() as u64;
            volume.runtime().give_way().await;
        }
        Ok(Kept::AllBut { dropped_stripes })
    }

    async fn drop_all(&self, volume: &Volume) -> io::Result<Kept> {
        volume.settle().await;
        volume.invalidate_all().await?;
        volume.stats().ram_bytes.set(0);
        self.stripes.take();
        Ok(Kept::Nothing)
    }
}
