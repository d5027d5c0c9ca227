//! Copies within a cache that is in use: to a member that joins, between members that differ, and
//! to where a smaller cache has its metadata. Each step holds its bytes against all other writes.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;

use super::mirror::{Change, Leg, Mirror, View};
use super::recording::POLL_NS;
use super::roster::{Member, Role, Roster};
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::retry::answers;
use crate::device::{Device, Zeroing};
use crate::engine::format::extent::{Extent, Mapped};
use crate::engine::format::levelling::{Item, Levelled};
use crate::engine::format::metadata::{self, ATTEMPTS, GARBAGE};
use crate::engine::format::pool::Pool;
use crate::engine::format::summary::Segment;
use crate::engine::format::superblock;
use crate::units::MILLISECOND_NS;

/// While clients use the cache, it is theirs for this many parts in one more.
const CLIENT_PARTS: u64 = 3;
const MAX_PAUSE_NS: u64 = 100 * MILLISECOND_NS;

/// What has come of levelling an item.
#[derive(Default)]
pub struct Mended {
    /// A current member has been written to.
    pub has_changed: bool,
    /// Those that take a repair and do not return it.
    pub forgetful: Vec<Arc<Member>>,
}

struct Held<'a>(&'a Roster);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.state().held = None;
    }
}

/// What the first of `sources` that can read them has in these bytes. Blocks that none can read are
/// garbage, unless none can read anything.
async fn read_what_works(
    sources: &[Mapped<Rc<dyn Device>>],
    bytes: &Range<u64>,
) -> io::Result<Buffer> {
    let read = async |offset_bytes: u64, length_bytes: usize| {
        let mut result: io::Result<Buffer> = Err(io::ErrorKind::NotConnected.into());
        for source in sources {
            result = source.read(offset_bytes, Buffer::new(length_bytes)).await;
            if result.is_ok() {
                break;
            }
        }
        result
    };
    let length_bytes = (bytes.end - bytes.start) as usize;
    if let Ok(data) = read(bytes.start, length_bytes).await {
        return Ok(data);
    }
    let mut data = Buffer::new(length_bytes);
    for (nth, offset_bytes) in bytes.clone().step_by(BLOCK).enumerate() {
        let mut block = read(offset_bytes, BLOCK).await;
        if block.is_err() {
            if !join_all(sources.iter().map(|it| answers(it))).await.contains(&true) {
                return block;
            }
            // The second try tells a bad sector from an outage that has just ended.
            block = read(offset_bytes, BLOCK).await;
        }
        match block {
            Ok(block) => data.block_mut(nth).copy_from_slice(block.bytes()),
            Err(_) => data.block_mut(nth).fill(GARBAGE),
        }
    }
    Ok(data)
}

fn sources<'a>(
    view: &View,
    legs: impl Iterator<Item = &'a Rc<Leg>>,
) -> Vec<Mapped<Rc<dyn Device>>> {
    legs.map(|leg| Mapped { device: leg.retrying.clone(), map: view.map }).collect()
}

async fn holds(view: &View, leg: &Leg, offset_bytes: u64, data: &Buffer) -> bool {
    let device = Mapped { device: leg.device.clone(), map: view.map };
    let found = metadata::read(&device, offset_bytes, data.length_bytes() as u64).await;
    found.is_ok_and(|it| it.bytes() == data.bytes())
}

fn write_of(data: Buffer) -> Change {
    let length_bytes = data.length_bytes();
    Change::Write(Rc::new(data), 0..length_bytes)
}

impl Mirror {
    /// Returns once no write to these bytes is in flight. One task at a time may hold any.
    async fn hold(&self, bytes: &Range<u64>) -> Held<'_> {
        let held = Held(self.roster());
        self.roster().state().held = Some(bytes.clone());
        let overlaps = |it: &Range<u64>| it.start < bytes.end && bytes.start < it.end;
        let mut pause_ns = POLL_NS;
        while self.roster().state().writes.iter().any(|it| overlaps(it.1)) {
            self.reach().runtime.sleep(pause_ns).await;
            pause_ns = (pause_ns + pause_ns / 4).min(MAX_PAUSE_NS);
        }
        held
    }

    /// Runs a step of a copy, and then leaves the cache to its clients, if it has had any.
    pub async fn giving_way<T>(&self, step: impl Future<Output = T>) -> T {
        let runtime = &self.reach().runtime;
        let began_ns = runtime.now_ns();
        let result = step.await;
        if self.roster().is_used.swap(false, Relaxed) {
            runtime.sleep(MAX_PAUSE_NS.min((runtime.now_ns() - began_ns) * CLIENT_PARTS)).await;
        }
        result
    }

    /// A member that fails the change leaves. The caller holds the bytes.
    async fn change_one(
        &self,
        view: &View,
        leg: &Leg,
        offset_bytes: u64,
        change: Change,
    ) -> io::Result<()> {
        for place in view.places(&(offset_bytes..offset_bytes + change.length_bytes())) {
            if let Err(error) = change.apply(&*leg.retrying, place).await {
                let is_last = !self.roster().fail(&leg.member, &error)
                    && self.roster().role_of(&leg.member).is_some();
                return if is_last { Err(error) } else { Ok(()) };
            }
        }
        Ok(())
    }

    /// Copies some bytes of a segment to the member that joins, if it can from another than
    /// `leaving`. A free segment is zeroed there, since that member may have commit pages of its own.
    pub async fn copy_data(
        &self,
        bytes: Range<u64>,
        pool: &Pool,
        leaving: Option<&Member>,
    ) -> io::Result<()> {
        let (_held, view) = (self.hold(&bytes).await, self.view());
        let change = match pool.is_free(self.layout().segment_at(bytes.start)) {
            true => Change::Zero(bytes.end - bytes.start, Zeroing::KeepAllocated),
            false => {
                let mut legs: Vec<&Rc<Leg>> = view.current().collect();
                legs.sort_by_key(|leg| leaving.is_some_and(|it| it.id == leg.member.id));
                write_of(read_what_works(&sources(&view, legs.into_iter()), &bytes).await?)
            }
        };
        for (leg, _) in view.legs.iter().filter(|it| it.1 == Role::Joining) {
            self.change_one(&view, leg, bytes.start, change.clone()).await?;
        }
        Ok(())
    }

    /// The caller holds the bytes.
    async fn compare(
        &self,
        view: &View,
        item: Item,
        bytes: &Range<u64>,
        live: &BTreeSet<Segment>,
    ) -> io::Result<Levelled> {
        let read = async |leg: &Rc<Leg>| {
            let device = Mapped { device: leg.device.clone(), map: view.map };
            metadata::read(&device, bytes.start, bytes.end - bytes.start).await.ok()
        };
        let copies: Vec<Option<Buffer>> = join_all(view.current().map(read)).await;
        if copies.iter().any(Option::is_some) {
            return Ok(item.level(&copies, self.layout(), live));
        }
        let best = read_what_works(&sources(view, view.current()), bytes).await?;
        Ok(Levelled { best, fixes: Vec::new() })
    }

    /// Returns whether the member has kept the data. The caller holds the bytes.
    async fn repair(
        &self,
        view: &View,
        leg: &Leg,
        offset_bytes: u64,
        data: &Buffer,
    ) -> io::Result<bool> {
        for _ in 0..ATTEMPTS {
            self.change_one(view, leg, offset_bytes, write_of(data.clone())).await?;
            if self.roster().role_of(&leg.member).is_none() {
                break;
            } else if holds(view, leg, offset_bytes, data).await {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives every member the best version of each sector of an item, unflushed.
    pub async fn level(&self, item: Item, live: &BTreeSet<Segment>) -> io::Result<Mended> {
        let mut mended = Mended::default();
        for offset_bytes in item.offsets(self.layout()) {
            let bytes = offset_bytes..offset_bytes + item.length_bytes(self.layout());
            let (_held, view) = (self.hold(&bytes).await, self.view());
            let Levelled { best, fixes } = self.compare(&view, item, &bytes, live).await?;
            for (leg, fix) in view.current().zip(fixes) {
                let Some((fixed, was_bad)) = fix else { continue };
                leg.member.bad_blocks.fetch_add(was_bad.into(), Relaxed);
                mended.has_changed = true;
                if !self.repair(&view, leg, offset_bytes, &fixed).await? {
                    mended.forgetful.push(leg.member.clone());
                }
            }
            for (leg, role) in view.legs.iter().filter(|it| it.1 != Role::Current) {
                if *role == Role::Joining {
                    self.change_one(&view, leg, offset_bytes, write_of(best.clone())).await?;
                } else if !holds(&view, leg, offset_bytes, &best).await
                    && !self.repair(&view, leg, offset_bytes, &best).await?
                {
                    mended.forgetful.push(leg.member.clone());
                }
            }
        }
        Ok(mended)
    }

    /// Writes an item's second copy to its place in the next extent too, unflushed.
    pub async fn move_second_copy(&self, item: Item) -> io::Result<()> {
        let offset_bytes = item.offsets(self.layout())[1];
        let bytes = offset_bytes..offset_bytes + item.length_bytes(self.layout());
        let (_held, view) = (self.hold(&bytes).await, self.view());
        let Levelled { best, .. } = self.compare(&view, item, &bytes, &BTreeSet::new()).await?;
        let (change, Some(place)) = (write_of(best), view.places(&bytes).nth(1)) else {
            return Ok(());
        };
        let results =
            join_all(view.legs.iter().map(|it| change.apply(&*it.0.retrying, place))).await;
        self.roster().settle(view.legs.iter().map(|it| &*it.0.member).zip(results).collect())
    }

    /// Makes the next extent the cache's. After an error it has the old one.
    pub async fn take_extent(&self, extent: Extent) -> io::Result<()> {
        let (roster, _held) = (self.roster(), self.hold(&(0..u64::MAX)).await);
        let set = |extent: Extent| {
            roster.change(|state| {
                (state.next_extent, state.changes) = (None, state.changes + 1);
                std::mem::replace(&mut state.extent, extent)
            })
        };
        // What was written for it must be there before a superblock can name it.
        self.flush().await?;
        let old = set(extent);
        self.record().await.inspect_err(|_| _ = set(old))
    }

    /// Gives up an extent that was to come, once no write can still reach its places.
    pub async fn drop_next_extent(&self) {
        self.roster().set_next_extent(None);
        drop(self.hold(&(0..u64::MAX)).await);
    }

    /// Reads each member's superblock. One that is wrong is written again, and a member that can
    /// read nothing leaves.
    pub async fn probe(&self) -> io::Result<()> {
        let (roster, view, epoch) = (self.roster(), self.view(), self.roster().epoch());
        self.record().await?;
        let probe = async |leg: &Rc<Leg>| {
            match superblock::bad_copies(&*leg.device, &roster.superblock(&leg.member)).await {
                Err(error) if !answers(&*leg.retrying).await => {
                    _ = roster.fail(&leg.member, &error)
                }
                Ok(0) | Err(_) => {}
                // Another thread has been writing it.
                Ok(_) if roster.epoch() != epoch || !roster.state().is_recorded() => {}
                Ok(count) => {
                    leg.member.bad_blocks.fetch_add(count, Relaxed);
                    roster.touch();
                }
            }
        };
        join_all(view.current().map(probe)).await;
        self.record().await
    }
}
