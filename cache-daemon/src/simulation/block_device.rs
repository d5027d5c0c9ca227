//! An export whose clients outlive the daemon, as those of a mounted ublk device do.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use anyhow::{Result, ensure};
use futures_util::future::ready;

use super::drive::Drive;
use crate::device::Shape;
use crate::engine::volume::Volume;
use crate::lifecycle::export::{Export, Offer, Step, Survivor};
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::units::MILLISECOND_NS;

/// Hears of the first start: the volume, and whether a mounted filesystem carries on.
pub type OnStart = Box<dyn FnOnce(&Volume, bool)>;

pub struct BlockDevice {
    pub name: String,
    /// `None` for a name whose disk is not known.
    pub drive: Option<Rc<Drive>>,
    pub all_drives: Vec<Rc<Drive>>,
    pub runtime: Rc<Runtime>,
    pub is_wanted: bool,
    pub fails_to_start: bool,
    pub on_start: Cell<Option<OnStart>>,
    pub state: State,
}

#[derive(Default)]
pub struct State {
    pub has_fenced: Cell<bool>,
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

    pub fn mount(&self) {
        if let (Some(drive), Some((_, offer)), true) =
            (&self.drive, &*self.state.open.borrow(), self.is_wanted)
        {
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

    fn survivors(&self) -> Step<'_, Result<Vec<Survivor>>> {
        Box::pin(ready(Ok(self.left_over().map(|(_, survivor)| survivor).collect())))
    }

    fn fence(&self) -> Step<'_, Result<()>> {
        Box::pin(async {
            self.runtime.sleep(MILLISECOND_NS).await;
            for (drive, _) in self.left_over() {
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
                self.left_over().all(|(_, it)| fits(&it)),
                "a device that does not fit is in use"
            );
            if let Some(on_start) = self.on_start.take() {
                on_start(volume, self.left_over().next().is_some());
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
            ensure!(self.left_over().next().is_none(), "it is mounted");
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
