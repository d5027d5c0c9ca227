//! Turns events into requests, so that each counts once, whichever of its events were recorded.
//!
//! The earliest event stands for a request: it is what a cache would be asked, and it names the
//! process. A later event counts only if no earlier one covers its sectors. Starts and inserts
//! count only if nothing follows them, since a request still grows by merges after those.

use std::collections::VecDeque;
use std::ops::Range;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::in_flight::{InFlight, Lane, Origin};
use super::{Device, Event, Stage};
use crate::analysis::trace::names::owner_of;
use crate::analysis::trace::rwbs::Rwbs;
use crate::analysis::trace::{MAX_DISKS, Row};
use crate::model::access::Op;
use crate::units::{MILLISECOND_NS, SECOND_NS, SECTOR_BYTES};

/// Requests wait this long for the events that could replace them or explain them away.
const HELD_REQUESTS: usize = 8192;
/// Twice the kernel's usual timeout. Events further apart are of different requests.
const LIFETIME_NS: u64 = 60 * SECOND_NS;
/// What a working disk needs at most to take up a request or to finish one.
const PROMPT_NS: u64 = SECOND_NS;
/// Stacked devices may report one completion twice.
const ECHO_NS: u64 = MILLISECOND_NS;
/// Flushes have no sectors, so all are matched as this one, in their own lane.
const FLUSH_SECTORS: Range<u64> = 0..1;
const MAX_PROCESS_BYTES: usize = 64;

pub(in super::super) struct Held {
    /// The line of its event, or the number of the record.
    pub place: u64,
    device: Device,
    time_ns: u64,
    rwbs: Rwbs,
    sectors: Range<u64>,
    owner: SmallVec<[u8; 16]>,
    is_completion: bool,
}

#[derive(Default)]
struct DeviceState {
    name: String,
    first_issue_ns: Option<u64>,
    /// The requests that were counted when queued or issued, and those seen only to complete.
    begun: u64,
    only_completed: u64,
}

#[derive(Default)]
pub(in super::super) struct Matcher {
    devices: FxHashMap<Device, DeviceState>,
    first_ns: Option<u64>,
    queued: InFlight,
    split: InFlight,
    started: InFlight,
    inserted: InFlight,
    issued: InFlight,
    completed: InFlight,
    /// `None` for one that was replaced. `released` is the number of the first.
    held: VecDeque<Option<Held>>,
    released: u64,
}

/// An event that moves data or flushes, with the place where it is matched.
struct Step<'a> {
    event: &'a Event<'a>,
    place: u64,
    op: Op,
    lane: Lane,
    sectors: Range<u64>,
    since_ns: u64,
}

impl Matcher {
    pub(in super::super) fn push(&mut self, event: &Event, place: u64) -> Result<(), String> {
        let (op, sectors) = match event.rwbs.transfer {
            Some(op) if event.sectors > 0 => {
                (op, event.sector..event.sector.saturating_add(event.sectors))
            }
            _ if event.rwbs.flushes_before => (Op::Flush, FLUSH_SECTORS),
            _ => return Ok(()),
        };
        // A command that is passed through to the device has -1 for a sector.
        if sectors.is_empty() {
            return Ok(());
        }
        if self.devices.len() == MAX_DISKS && !self.devices.contains_key(&event.device) {
            return Err(format!("there are more than {MAX_DISKS} disks; split the trace by disk"));
        }
        self.first_ns.get_or_insert(event.time_ns);
        let new = || DeviceState { name: event.device.name(), ..DeviceState::default() };
        let device = self.devices.entry(event.device).or_insert_with(new);
        let mut since_ns = event.time_ns.saturating_sub(LIFETIME_NS);
        if event.stage == Stage::Issued {
            // What was queued long before issues came to be recorded is no longer waiting.
            let first_ns = *device.first_issue_ns.get_or_insert(event.time_ns);
            since_ns = since_ns.max(first_ns.min(event.time_ns).saturating_sub(PROMPT_NS));
        }
        let step = Step { event, place, op, lane: Lane::new(event.device, op), sectors, since_ns };
        match event.stage {
            Stage::Queued => self.queue(&step),
            Stage::Split => self.split.add(step.lane, step.sectors, event.time_ns, Origin::Later),
            Stage::Started | Stage::Inserted => self.prepare(&step),
            Stage::Issued => self.issue(&step),
            Stage::Requeued => self.requeue(&step),
            Stage::Completed => self.complete(&step),
        }
        Ok(())
    }

    fn queue(&mut self, step: &Step) {
        let Step { event, lane, ref sectors, .. } = *step;
        // Some kernels queue the second part of a split request anew.
        let (first, mut was_split) = (sectors.start..sectors.start + 1, false);
        let since_ns = event.time_ns.saturating_sub(PROMPT_NS);
        self.split.take(lane, first.clone(), since_ns, |_, _| was_split = true);
        let mut whole = || self.queued.peek(lane, &first, since_ns);
        if was_split && whole().is_some_and(|whole| whole.end_sector == sectors.end) {
            return;
        }
        self.queued.add(lane, sectors.clone(), event.time_ns, Origin::Queued);
        // The kernel carries these flags out with flush requests of its own.
        let before = event.rwbs.flushes_before && step.op != Op::Flush;
        for _ in 0..u8::from(before) + u8::from(event.rwbs.flushes_after) {
            let flushes = Lane::new(event.device, Op::Flush);
            self.queued.add(flushes, FLUSH_SECTORS, event.time_ns, Origin::Queued);
        }
        self.hold(step, sectors.clone());
    }

    fn prepare(&mut self, step: &Step) {
        let Step { event, lane, ref sectors, since_ns, .. } = *step;
        if self.queued.peek(lane, sectors, since_ns).is_some() {
            return;
        }
        let mut earlier = Earlier::default();
        if event.stage == Stage::Inserted {
            self.started.take(lane, sectors.clone(), since_ns, |piece, it| earlier.add(piece, it));
        }
        let replaced = self.withdraw(&mut earlier);
        let mut origin = Origin::Later;
        if earlier.counted.is_empty() {
            origin = Origin::Provisional(self.released + self.held.len() as u64);
            let held = self.hold(step, sectors.clone());
            // The flags for flushes are gone by the time of the insert.
            held.rwbs = replaced.map_or(held.rwbs, |it| it.rwbs);
        }
        let table =
            if event.stage == Stage::Started { &mut self.started } else { &mut self.inserted };
        table.add(lane, sectors.clone(), event.time_ns, origin);
    }

    fn issue(&mut self, step: &Step) {
        let Step { event, lane, ref sectors, .. } = *step;
        let mut earlier = self.take_waiting(step, Earlier::default());
        self.withdraw(&mut earlier);
        // Where requests are seen to be queued, a second issue is a requeue that was not recorded.
        if earlier.counted.is_empty()
            && let Some(first) = self.issued.peek(lane, sectors, step.since_ns)
            && first.origin == Origin::Queued
            && first.end_sector == sectors.end
            && event.time_ns < first.time_ns.saturating_add(PROMPT_NS)
        {
            return;
        }
        let origin = if earlier.was_queued { Origin::Queued } else { Origin::Later };
        self.issued.add(lane, sectors.clone(), event.time_ns, origin);
        // Merged discards need not be neighbours, so their sectors tell little.
        let gap = earlier.longest_gap(sectors);
        if earlier.counted.is_empty() || (!gap.is_empty() && step.op != Op::Discard) {
            self.hold(step, gap);
        }
    }

    /// A request may be put back before it was ever issued, and then its issue is still to count.
    fn requeue(&mut self, step: &Step) {
        let Step { event, lane, ref sectors, since_ns, .. } = *step;
        let Self { issued, inserted, queued, .. } = self;
        issued.take(lane, sectors.clone(), since_ns, |piece, origin| {
            queued.add(lane, piece, event.time_ns, origin);
        });
        let mut earlier = Earlier::default();
        if queued.peek(lane, sectors, since_ns).is_none() {
            inserted.take(lane, sectors.clone(), since_ns, |piece, it| earlier.add(piece, it));
        }
        self.withdraw(&mut earlier);
    }

    fn complete(&mut self, step: &Step) {
        let Step { event, lane, ref sectors, since_ns, .. } = *step;
        let mut earlier = Earlier::default();
        self.issued.take(lane, sectors.clone(), since_ns, |piece, it| earlier.add(piece, it));
        if earlier.counted.is_empty() {
            earlier = self.take_waiting(step, earlier);
        }
        let replaced = self.withdraw(&mut earlier);
        if !earlier.counted.is_empty() {
            self.completed.add(lane, sectors.clone(), event.time_ns, Origin::Later);
        } else if let Some(replaced) = replaced {
            let held = self.hold_as(step, sectors.clone(), false);
            held.owner = replaced.owner;
        } else if self
            .completed
            .peek(lane, sectors, event.time_ns.saturating_sub(ECHO_NS))
            .is_none()
        {
            self.hold_as(step, sectors.clone(), true);
        }
    }

    fn take_waiting(&mut self, step: &Step, mut earlier: Earlier) -> Earlier {
        for table in [&mut self.queued, &mut self.inserted, &mut self.started] {
            table.take(step.lane, step.sectors.clone(), step.since_ns, |piece, origin| {
                earlier.add(piece, origin);
            });
        }
        earlier
    }

    /// Withdraws the provisional requests, and returns the first. One that has left has counted.
    fn withdraw(&mut self, earlier: &mut Earlier) -> Option<Held> {
        let mut first = None;
        for (piece, number) in earlier.provisional.drain(..) {
            match number.checked_sub(self.released) {
                Some(index) => first = first.or(self.held[index as usize].take()),
                None => earlier.counted.push(piece),
            }
        }
        first
    }

    fn hold(&mut self, step: &Step, sectors: Range<u64>) -> &mut Held {
        self.hold_as(step, sectors, false)
    }

    fn hold_as(&mut self, step: &Step, sectors: Range<u64>, is_completion: bool) -> &mut Held {
        let Event { device, time_ns, rwbs, process, .. } = *step.event;
        if let Some(state) = self.devices.get_mut(&device) {
            state.begun += u64::from(matches!(step.event.stage, Stage::Queued | Stage::Issued));
            state.only_completed += u64::from(is_completion);
        }
        let rwbs = if step.op == Op::Flush { Rwbs::of(Op::Flush) } else { rwbs };
        let owner = owner_of(&process[..process.len().min(MAX_PROCESS_BYTES)]).into();
        let held = Held { place: step.place, device, time_ns, rwbs, sectors, owner, is_completion };
        self.held.push_back_mut(None).insert(held)
    }

    /// The oldest request, once it has waited long enough or the events have ended.
    pub(in super::super) fn pop(&mut self, has_ended: bool) -> Option<Held> {
        while has_ended || self.held.len() > HELD_REQUESTS {
            let held = self.held.pop_front()?;
            self.released += 1;
            if let Some(held) = held.filter(|held| !self.began_before_the_trace(held)) {
                return Some(held);
            }
        }
        None
    }

    /// A recording of a busy disk opens with the ends of requests that are not its own.
    fn began_before_the_trace(&self, held: &Held) -> bool {
        let DeviceState { begun, only_completed, .. } = self.devices[&held.device];
        let is_early = held.time_ns.saturating_sub(self.first_ns.unwrap_or(0)) < PROMPT_NS;
        held.is_completion && is_early && 2 * only_completed <= begun
    }

    pub(in super::super) fn row<'a>(&'a self, held: &'a Held) -> Option<Row<'a>> {
        let [offset_bytes, length_bytes] =
            [held.sectors.start, held.sectors.end - held.sectors.start]
                .map(|sectors| sectors.saturating_mul(SECTOR_BYTES));
        let disk = Some(self.devices[&held.device].name.as_bytes().into());
        let row = held.rwbs.row(held.time_ns, offset_bytes, length_bytes)?;
        Some(Row { disk, category: held.owner[..].into(), ..row })
    }
}

/// The pieces of an event that earlier events cover.
#[derive(Default)]
struct Earlier {
    counted: SmallVec<[Range<u64>; 2]>,
    provisional: SmallVec<[(Range<u64>, u64); 2]>,
    was_queued: bool,
}

impl Earlier {
    fn add(&mut self, piece: Range<u64>, origin: Origin) {
        self.was_queued |= origin == Origin::Queued;
        match origin {
            Origin::Provisional(number) => self.provisional.push((piece, number)),
            Origin::Queued | Origin::Later => self.counted.push(piece),
        }
    }

    /// The longest run of the sectors that has not been counted.
    fn longest_gap(&mut self, sectors: &Range<u64>) -> Range<u64> {
        self.counted.sort_unstable_by_key(|piece| piece.start);
        let (mut longest, mut start) = (0..0, sectors.start);
        for piece in self.counted.iter().chain([&(sectors.end..sectors.end)]) {
            if piece.start.saturating_sub(start) > longest.end - longest.start {
                longest = start..piece.start;
            }
            start = start.max(piece.end);
        }
        longest
    }
}
