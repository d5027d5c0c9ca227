//! An export whose clients outlive the daemon: those of a mounted ublk device, or a virtual machine.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use anyhow::{Result, ensure};
use futures_util::future::ready;

use super::drive::{Drive, Guest};
use crate::device::Shape;
use crate::engine::volume::Volume;
use crate::lifecycle::export::{Export, Offer, Step, Survivor};
use crate::lifecycle::ticket::Ticket;
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::units::MILLISECOND_NS;

/// Hears of the first start: the volume, and whether a mounted filesystem carries on.
pub type OnStart = Box<dyn FnOnce(&Volume, bool)>;

/// How a filesystem that is mounted comes back to a daemon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mounts {
    /// The attach finds them.
    OnHost,
    /// They show their tickets once the disk is served.
    InGuests,
    /// As a guest whose process is stopped, they miss this attach.
    InLateGuests,
}

pub struct BlockDevice {
    pub name: String,
    /// `None` for a name whose disk is not known.
    pub drive: Option<Rc<Drive>>,
    pub all_drives: Vec<Rc<Drive>>,
    pub runtime: Rc<Runtime>,
    pub is_wanted: bool,
    pub mounts: Mounts,
    pub fails_to_start: bool,
    pub on_start: Cell<Option<OnStart>>,
    pub state: State,
}

#[derive(Default)]
pub struct State {
    pub has_fenced: Cell<bool>,
    pub has_resumed_stale_guest: Cell<bool>,
    /// Set while requests are taken.
    open: RefCell<Option<(Rc<Volume>, Offer)>>,
    in_flight: Cell<u32>,
    request_ended: Event,
}

impl BlockDevice {
    fn left_over(&self) -> impl Iterator<Item = (&Rc<Drive>, Survivor)> {
        self.all_drives.iter().filter_map(|drive| {
            let (survivor, identity) = drive.mounted.borrow().clone()?;
            let is_of_this_disk =
                self.drive.as_ref().is_some_and(|it| *it.identity.borrow() == identity);
            let is_wanted = self.is_wanted;
            (is_of_this_disk || survivor.name == self.name)
                .then_some((drive, Survivor { is_of_this_disk, is_wanted, ..survivor }))
        })
    }

    fn on_host(&self) -> impl Iterator<Item = (&Rc<Drive>, Survivor)> {
        self.left_over().filter(|_| self.mounts == Mounts::OnHost)
    }

    /// Lets in or fences the guests that call this name. Returns whether one carries on.
    fn judge_guests(&self, offer: &Offer) -> bool {
        let mut is_resumed = false;
        let own = self.drive.as_ref().map(|drive| Ticket::new(&drive.identity.borrow(), offer));
        for (drive, survivor) in self.left_over() {
            let Some(guest) = drive.guest.get() else { continue };
            if !self.is_wanted || self.mounts == Mounts::InLateGuests || survivor.name != self.name
            {
                drive.guest.set(Some(Guest { was_absent: true, ..guest }));
            } else if own.is_some_and(|own| own.continues(guest.ticket)) {
                let is_wrong = guest.is_stale || !survivor.is_of_this_disk;
                self.state.has_resumed_stale_guest.update(|was| was || is_wrong);
                drive.guest.set(Some(Guest { was_absent: false, ..guest }));
                is_resumed = true;
            } else {
                self.state.has_fenced.update(|was| was || !guest.was_absent);
                drive.mounted.take();
            }
        }
        is_resumed
    }

    pub fn mount(&self) {
        if let (Some(drive), Some((_, offer)), true) =
            (&self.drive, &*self.state.open.borrow(), self.is_wanted)
            && (self.mounts == Mounts::OnHost || drive.mounted.borrow().is_none())
        {
            let ticket = Ticket::new(&drive.identity.borrow(), offer);
            let guest = Guest { ticket, was_absent: false, is_stale: false };
            drive.guest.set(Some(guest).filter(|_| self.mounts != Mounts::OnHost));
            let (name, shape) = (self.name.clone(), offer.shape);
            let survivor = Survivor { name, shape, is_of_this_disk: true, is_wanted: true };
            drive.mounted.replace(Some((survivor, drive.identity.borrow().clone())));
        }
    }

    /// Runs a client's work with the volume and its size, if requests are taken.
    pub async fn enter<T>(&self, work: impl AsyncFnOnce(Rc<Volume>, u64) -> T) -> Option<T> {
        let (volume, offer) = self.state.open.borrow().clone()?;
        self.state.in_flight.update(|count| count + 1);
        let result = work(volume, offer.shape.size_bytes).await;
        self.state.in_flight.update(|count| count - 1);
        self.state.request_ended.notify();
        Some(result)
    }
}

impl Export for BlockDevice {
    fn has_lasting_clients(&self) -> bool {
        self.is_wanted
    }

    fn uses_epoch(&self) -> bool {
        self.has_guests()
    }

    fn has_guests(&self) -> bool {
        self.is_wanted && self.mounts != Mounts::OnHost
    }

    fn survivors(&self) -> Step<'_, Result<Vec<Survivor>>> {
        Box::pin(ready(Ok(self.on_host().map(|(_, survivor)| survivor).collect())))
    }

    fn fence(&self) -> Step<'_, Result<()>> {
        Box::pin(async {
            self.runtime.sleep(MILLISECOND_NS).await;
            for (drive, _) in self.on_host() {
                self.state.has_fenced.set(true);
                drive.mounted.take();
            }
            self.runtime.sleep(MILLISECOND_NS).await;
            Ok(())
        })
    }

    fn start<'a>(&'a self, volume: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        Box::pin(async move {
            self.runtime.sleep(MILLISECOND_NS).await;
            ensure!(!self.fails_to_start, "simulated fault of the export");
            let fits = |it: &Survivor| {
                it.is_of_this_disk
                    && it.is_wanted
                    && it.shape.size_bytes <= offer.shape.size_bytes
                    && (&it.name, Shape { size_bytes: offer.shape.size_bytes, ..it.shape })
                        == (&self.name, offer.shape)
            };
            ensure!(
                self.on_host().all(|(_, it)| fits(&it)),
                "a device that does not fit is in use"
            );
            if let Some(on_start) = self.on_start.take() {
                on_start(volume, self.judge_guests(offer) || self.on_host().next().is_some());
            }
            self.state.open.replace(Some((volume.clone(), offer.clone())));
            Ok(())
        })
    }

    fn grow<'a>(&'a self, _: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        self.state.open.borrow_mut().iter_mut().for_each(|open| open.1 = offer.clone());
        Box::pin(ready(Ok(())))
    }

    fn withdraw(&self, _may_disconnect: bool) -> Step<'_, Result<()>> {
        Box::pin(async {
            ensure!(self.on_host().next().is_none(), "it is mounted");
            // Nothing can mount it from here on.
            self.state.open.take();
            Ok(())
        })
    }

    fn quiesce(&self) -> Step<'_, ()> {
        self.state.open.take();
        Box::pin(self.state.request_ended.wait_until(|| self.state.in_flight.get() == 0))
    }
}
