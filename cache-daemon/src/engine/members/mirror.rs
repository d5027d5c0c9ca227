//! A cache's members as one device, with the offsets of its layout.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;

use super::reach::Reach;
use super::recording::{POLL_NS, record};
use super::roster::{Member, Role, Roster};
use crate::device::buffer::Buffer;
use crate::device::failure::Failure;
use crate::device::retry::{Retrying, answers};
use crate::device::{Device, Io, Replica, Zeroing};
use crate::engine::format::extent::{Map, Mapped, cut_off};
use crate::engine::format::layout::Layout;
use crate::units::BLOCK_BYTES;

/// One member, as one user of the cache sees it.
pub(super) struct Leg {
    pub member: Arc<Member>,
    pub device: Rc<dyn Device>,
    pub retrying: Rc<dyn Device>,
    /// Each read in flight holds a clone.
    readers: Rc<()>,
}

/// The roster at one of its versions.
pub(super) struct View {
    version: u64,
    pub legs: Vec<(Rc<Leg>, Role)>,
    pub map: Map,
    next_map: Option<Map>,
}

impl View {
    pub fn current(&self) -> impl Iterator<Item = &Rc<Leg>> + Clone {
        self.legs.iter().filter(|it| it.1 == Role::Current).map(|it| &it.0)
    }

    /// Where a write of these bytes goes.
    pub fn places(&self, bytes: &Range<u64>) -> impl Iterator<Item = u64> + Clone + use<> {
        let (place, next) = (self.map.place(bytes), self.next_map.and_then(|it| it.place(bytes)));
        place.into_iter().chain(next.filter(|_| next != place))
    }
}

#[derive(Clone)]
pub(super) enum Change {
    Write(Rc<Buffer>, Range<usize>),
    Zero(u64, Zeroing),
}

impl Change {
    pub fn length_bytes(&self) -> u64 {
        match self {
            Self::Write(_, part) => part.len() as u64,
            Self::Zero(length_bytes, _) => *length_bytes,
        }
    }

    pub async fn apply(&self, device: &dyn Device, place: u64) -> io::Result<()> {
        let end = place + self.length_bytes();
        match self {
            Self::Zero(_, how) => device.zero(place..end, *how).await,
            Self::Write(data, part) if (place | end).is_multiple_of(device.sector_bytes()) => {
                device.write(place, data.clone(), part.clone()).await
            }
            // It was made before a member with larger sectors joined. Its page has no other writer.
            Self::Write(data, part) => {
                let start = place / BLOCK_BYTES * BLOCK_BYTES;
                let length_bytes = (end.next_multiple_of(BLOCK_BYTES) - start) as usize;
                let mut pages = device.read(start, Buffer::new(length_bytes)).await?;
                let within = (place - start) as usize..(end - start) as usize;
                pages.part_mut(within).copy_from_slice(data.part(part.clone()));
                device.write(start, Rc::new(pages), 0..length_bytes).await
            }
        }
    }
}

/// Lists a write as in flight.
struct Listed<'a>(&'a Roster, usize);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.state().writes.remove(self.1);
    }
}

/// Its flushes count only while none of a member has failed since it was made.
#[derive(Clone)]
pub struct Mirror(Rc<Shared>);

struct Shared {
    roster: Arc<Roster>,
    reach: Rc<Reach>,
    view: RefCell<Rc<View>>,
    reads: Cell<usize>,
}

fn look(roster: &Roster, reach: &Reach, older: Option<&View>) -> Rc<View> {
    let state = roster.state();
    let (version, members) = (roster.version(), state.members.clone());
    let map = state.extent.map(&roster.layout);
    let next_map = state.next_extent.map(|it| it.map(&roster.layout));
    drop(state);
    let leg = |member: Arc<Member>| {
        let known = older.and_then(|it| it.legs.iter().find(|it| it.0.member.id == member.id));
        known.map(|it| it.0.clone()).unwrap_or_else(|| {
            let earlier_failures = older.map_or_else(|| member.sharing.failed_flushes(), |_| 0);
            let device = reach.device(&member, earlier_failures);
            let retrying = Rc::new(Retrying::new(device.clone(), &reach.runtime));
            Rc::new(Leg { member, device, retrying, readers: Rc::default() })
        })
    };
    let legs = members.into_iter().map(|(member, role)| (leg(member), role)).collect();
    Rc::new(View { version, legs, map, next_map })
}

impl Mirror {
    pub fn new(roster: &Arc<Roster>, reach: &Rc<Reach>) -> Self {
        let view = RefCell::new(look(roster, reach, None));
        Self(Rc::new(Shared {
            roster: roster.clone(),
            reach: reach.clone(),
            view,
            reads: Cell::new(0),
        }))
    }

    pub fn roster(&self) -> &Arc<Roster> {
        &self.0.roster
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.0.roster.layout
    }

    pub(super) fn reach(&self) -> &Reach {
        &self.0.reach
    }

    pub(super) fn view(&self) -> Rc<View> {
        let Shared { roster, reach, view, .. } = &*self.0;
        if view.borrow().version != roster.version() {
            view.replace_with(|older| look(roster, reach, Some(older)));
        }
        view.borrow().clone()
    }

    /// Lets go of members that have left.
    pub fn refresh(&self) {
        self.view();
    }

    /// Returns once every change of the roster and the size is on stable storage.
    pub async fn record(&self) -> io::Result<()> {
        if self.roster().state().is_recorded() {
            return Ok(());
        }
        let device_of = |member: &Member| {
            let view = self.view();
            view.legs.iter().find(|it| it.0.member.id == member.id).map(|it| it.0.retrying.clone())
        };
        Box::pin(record(self.roster(), self.reach(), device_of)).await
    }

    /// The line of this flag is shared by all threads, so it is written only when it changes.
    fn note_use(&self) {
        if !self.roster().is_used.load(Relaxed) {
            self.roster().is_used.store(true, Relaxed);
        }
    }

    /// Changes all members at once. The caller keeps copies away from those bytes.
    pub(super) async fn change_all(&self, offset_bytes: u64, change: &Change) -> io::Result<()> {
        let view = self.view();
        let places = view.places(&(offset_bytes..offset_bytes + change.length_bytes()));
        let apply = async |(leg, _): &(Rc<Leg>, Role)| {
            // An error that passes must not cost a member.
            let device = if view.legs.len() > 1 { &leg.retrying } else { &leg.device };
            for place in places.clone() {
                change.apply(&**device, place).await?;
            }
            Ok(())
        };
        if places.clone().next().is_none() {
            return cut_off().await;
        }
        let results = join_all(view.legs.iter().map(apply)).await;
        self.roster().settle(view.legs.iter().map(|it| &*it.0.member).zip(results).collect())
    }

    fn list(&self, bytes: &Range<u64>) -> Option<Listed<'_>> {
        let mut state = self.roster().state();
        let is_held =
            state.held.as_ref().is_some_and(|it| it.start < bytes.end && bytes.start < it.end);
        (state.is_recorded() && !is_held)
            .then(|| Listed(self.roster(), state.writes.insert(bytes.clone())))
    }

    async fn change(self, offset_bytes: u64, change: Change) -> io::Result<()> {
        let bytes = offset_bytes..offset_bytes + change.length_bytes();
        self.note_use();
        let listed = loop {
            if let Some(listed) = self.list(&bytes) {
                break listed;
            }
            self.record().await?;
            self.reach().runtime.sleep(POLL_NS).await;
        };
        self.change_all(offset_bytes, &change).await?;
        drop(listed);
        self.record().await
    }

    /// Begins with the member that has the fewest reads in flight. `hides_errors` is whether any
    /// error leads on to the next, and not only one that ends the member.
    fn read_any(&self, offset_bytes: u64, into: Buffer, hides_errors: bool) -> Io<Buffer> {
        let (view, length_bytes) = (self.view(), into.length_bytes());
        let Some(place) = view.map.place(&(offset_bytes..offset_bytes + length_bytes as u64))
        else {
            return cut_off();
        };
        self.note_use();
        if let [(leg, _)] = &view.legs[..] {
            return leg.device.read(place, into);
        }
        let mut legs: Vec<Rc<Leg>> = view.current().cloned().collect();
        let turn = self.0.reads.replace(self.0.reads.get().wrapping_add(1)) % legs.len().max(1);
        legs.rotate_left(turn);
        legs.sort_by_key(|leg| Rc::strong_count(&leg.readers));
        let (roster, reading) = (self.roster().clone(), legs.first().map(|it| it.readers.clone()));
        Box::pin(async move {
            let (_reading, mut into) = (reading, Some(into));
            let mut result: io::Result<Buffer> = Err(io::ErrorKind::NotConnected.into());
            for leg in legs {
                let into = into.take().unwrap_or_else(|| Buffer::new(length_bytes));
                result = leg.device.read(place, into).await;
                let Err(error) = &result else { break };
                let is_over = match Failure::of(error) {
                    Failure::Hung => true,
                    Failure::Gone => !answers(&*leg.device).await,
                    _ => false,
                };
                if is_over {
                    roster.fail(&leg.member, error);
                } else if !hides_errors {
                    break;
                }
            }
            result
        })
    }
}

impl Device for Mirror {
    fn size_bytes(&self) -> u64 {
        self.view().map.unbroken_bytes()
    }

    fn sector_bytes(&self) -> u64 {
        self.view().legs.iter().map(|it| it.0.device.sector_bytes()).max().unwrap_or(BLOCK_BYTES)
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        self.read_any(offset_bytes, into, true)
    }

    fn read_one_copy(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        self.read_any(offset_bytes, into, false)
    }

    fn replicas(&self) -> Vec<Replica> {
        let view = self.view();
        let readable = view.legs.iter().filter(|it| it.1 != Role::Joining);
        let fail = |member: Arc<Member>| {
            let roster = self.roster().clone();
            Box::new(move |error: &io::Error| roster.fail(&member, error))
        };
        let replica = |(leg, role): &(Rc<Leg>, Role)| Replica {
            fail: fail(leg.member.clone()),
            device: Rc::new(Mapped { device: leg.device.clone(), map: view.map }),
            is_current: *role == Role::Current,
            bad_blocks: leg.member.bad_blocks.clone(),
        };
        if readable.clone().count() > 1 { readable.map(replica).collect() } else { Vec::new() }
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        Box::pin(self.clone().change(offset_bytes, Change::Write(data, part)))
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        Box::pin(self.clone().change(bytes.start, Change::Zero(bytes.end - bytes.start, how)))
    }

    fn flush(&self) -> Io<()> {
        let this = self.clone();
        Box::pin(async move {
            loop {
                let view = this.view();
                let results = join_all(view.legs.iter().map(|it| it.0.device.flush())).await;
                let was_taken = view
                    .legs
                    .iter()
                    .zip(&results)
                    .any(|(it, result)| it.1 == Role::Current && result.is_ok());
                match this
                    .roster()
                    .settle(view.legs.iter().map(|it| &*it.0.member).zip(results).collect())
                {
                    Ok(()) => return this.record().await,
                    // While one member held it up, the one that took it has been replaced.
                    Err(_) if was_taken => {}
                    Err(error) => return Err(error),
                }
            }
        })
    }
}
