//! One front end's connection, on its disk's worker: its queues' set-up, and whether its guest may
//! use the disk.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use futures_util::future::{Either, select};
use nix::sys::socket::{MsgFlags, send};
use slab::Slab;
use tokio::sync::oneshot;
use vhost::vhost_user::message::BackendReq;

use super::MAX_QUEUES;
use super::device::Device;
use super::features::{self, Features};
use super::inflight::{Dimensions, Inflight, Tracker};
use super::mapping::{Mapping, Watched};
use super::queue::{Interrupt, Placement, Queue};
use crate::device::Shape;
use crate::device::ring_socket::wait_for_kick;
use crate::engine::health::Fault;
use crate::engine::volume::Volume;
use crate::engine::writers::{Client, Seat};
use crate::host::clients::has_hung_up;
use crate::lifecycle::ticket::Ticket;
use crate::runtime::event::Event;
use crate::runtime::ring::Ring;
use crate::units::MILLISECOND_NS;

const PROTOCOL_VERSION: u32 = 1;
/// How long requests wait after a removal of memory, for whatever takes its place.
const REMAPPING_NS: u64 = 250 * MILLISECOND_NS;

/// What a disk's guests share.
pub struct Site {
    pub ring: Rc<Ring>,
    pub volume: Rc<Volume>,
    pub offer: Cell<(Shape, Ticket)>,
    /// Each stays until its last request has ended.
    pub guests: RefCell<Slab<Weak<Guest>>>,
    pub guest_left: Event,
}

impl Site {
    pub fn all(&self) -> Vec<Rc<Guest>> {
        self.guests.borrow().iter().filter_map(|it| it.1.upgrade()).collect()
    }

    pub fn show_fences(&self) {
        let is_fenced = self.all().iter().any(|it| it.device.is_fenced.get());
        self.volume.health().set(Fault::GuestFenced, is_fenced);
    }
}

#[derive(Default)]
struct QueueSlot {
    placement: Placement,
    /// While the queue is stopped.
    interrupt: Option<Interrupt>,
    /// With what ends the wait for its kicks when dropped.
    started: Option<(Rc<Queue>, oneshot::Sender<()>)>,
}

pub struct Guest {
    pub device: Rc<Device>,
    pub client: Client,
    site: Rc<Site>,
    socket: Arc<UnixStream>,
    /// `None` while it is fenced.
    seat: RefCell<Option<Seat>>,
    slots: RefCell<BTreeMap<u32, QueueSlot>>,
    inflight: RefCell<Option<Rc<Inflight>>>,
    back_channel: RefCell<Option<OwnedFd>>,
    /// The size that the front end has last read, or been told to read.
    told_bytes: Cell<Option<u64>>,
    /// It has been let in or fenced.
    is_judged: Cell<bool>,
    is_leaving: Cell<bool>,
}

impl Guest {
    pub fn new(site: &Rc<Site>, socket: UnixStream, client: Client) -> Rc<Self> {
        let guest = Rc::new(Self {
            device: Device::new(site.volume.clone()),
            client,
            site: site.clone(),
            socket: Arc::new(socket),
            seat: RefCell::default(),
            slots: RefCell::default(),
            inflight: RefCell::default(),
            back_channel: RefCell::default(),
            told_bytes: Cell::new(None),
            is_judged: Cell::new(false),
            is_leaving: Cell::new(false),
        });
        guest.take_seat();
        // A guest that is paused says no more until it runs again.
        guest.seat.borrow().iter().for_each(Seat::reserve);
        guest
    }

    fn take_seat(&self) {
        let (writers, socket) = (&self.site.volume.health().writers, self.socket.clone());
        let seat = writers.seat(self.client.clone(), Box::new(move || has_hung_up(&*socket)));
        self.seat.replace(Some(seat));
    }

    fn may_write(&self) -> bool {
        self.seat.borrow().as_ref().is_some_and(|seat| seat.may_write(self.site.volume.name()))
    }

    /// It lasts until the guest's driver starts anew, which forgets what it knew of the disk.
    fn fence(&self, cause: &str) {
        self.inflight.borrow().iter().for_each(|region| region.revoke_ticket());
        self.seat.take();
        if !self.device.is_fenced.replace(true) {
            let (name, client) = (self.site.volume.name(), &self.client);
            tracing::warn!(
                "{name}: every request of the guest in {client} fails, since {cause}; start that \
                 guest anew, and check its filesystem"
            );
        }
        self.site.show_fences();
    }

    pub fn ticket(&self) -> Ticket {
        self.site.offer.get().1
    }

    pub fn offered_features(&self) -> u64 {
        features::offered(self.site.offer.get().0.is_read_only)
    }

    pub fn set_features(&self, features: u64) {
        self.device.features.set(Features(features));
    }

    pub fn set_back_channel(&self, socket: OwnedFd) {
        self.back_channel.replace(Some(socket));
    }

    /// A front end asks for it as it starts, so this is where a second writer is best turned away.
    pub fn config_space(&self) -> Result<impl Iterator<Item = u8> + Send + use<>> {
        if !self.is_judged.get() && !self.may_write() {
            self.hang_up();
            bail!("the disk has another writer");
        }
        let shape = self.site.offer.get().0;
        self.told_bytes.set(Some(shape.size_bytes));
        Ok(features::config_space(shape, self.site.volume.preferred_sizes()))
    }

    /// Has the front end read the disk's size, unless it knows that. One that returns does not ask.
    pub fn tell_size(&self) {
        let size_bytes = self.ticket().size_bytes;
        let is_running = self.slots.borrow().values().any(|slot| slot.started.is_some());
        if self.device.is_fenced.get() || !is_running {
            return;
        }
        self.inflight.borrow().iter().for_each(|region| region.note_size(size_bytes));
        if let Some(channel) = &*self.back_channel.borrow()
            && self.told_bytes.replace(Some(size_bytes)) != Some(size_bytes)
        {
            let header = [BackendReq::CONFIG_CHANGE_MSG.into(), PROTOCOL_VERSION, 0];
            let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
            // It fails only if the front end has gone, or has yet to read an earlier one.
            let _ = send(channel.as_raw_fd(), &header.map(u32::to_ne_bytes).concat(), flags);
        }
    }

    pub fn set_inflight(&self, mapping: Mapping, dimensions: Dimensions) -> Result<()> {
        let is_stopped = self.slots.borrow().values().all(|slot| slot.started.is_none());
        ensure!(is_stopped, "it replaces its record of requests while queues run");
        let mapping = Watched::new(mapping, &self.device.memory.borrow().loss)?;
        let region = Rc::new(Inflight { mapping, dimensions });
        self.inflight.replace(Some(region.clone()));
        let was_judged = self.is_judged.replace(true);
        if !region.ticket().is_some_and(|earlier| self.ticket().continues(earlier)) {
            self.fence("the disk may have changed while it was away");
            return Ok(());
        }
        let is_returning = region.take_up();
        match is_returning {
            true => self.site.volume.health().writers.end_reservation(),
            false => self.take_seat(),
        }
        let has_missed_writer = || self.seat.borrow().as_ref().is_some_and(Seat::follows_another);
        if is_returning && !was_judged && has_missed_writer() || !self.may_write() {
            self.fence("another client has become the disk's writer");
        } else {
            self.device.is_fenced.set(false);
            self.site.show_fences();
        }
        Ok(())
    }

    /// QEMU changes a region by removing it and adding another, while the queues run.
    pub async fn remove_memory(&self, guest_address: u64, length_bytes: u64) -> Result<()> {
        let (device, runtime) = (self.device.clone(), self.site.volume.runtime().clone());
        device.pauses.update(|count| count + 1);
        device.idle().await;
        device.memory.borrow_mut().remove(guest_address, length_bytes)?;
        self.site.volume.runtime().spawn(async move {
            runtime.sleep(REMAPPING_NS).await;
            device.pauses.update(|count| count - 1);
            device.changed.notify();
        });
        Ok(())
    }

    fn with_slot<T>(&self, index: u32, change: impl FnOnce(&mut QueueSlot) -> T) -> Result<T> {
        ensure!((index as usize) < MAX_QUEUES, "it asks for over {MAX_QUEUES} queues");
        Ok(change(self.slots.borrow_mut().entry(index).or_default()))
    }

    /// It counts from the queue's next start.
    pub fn place(&self, index: u32, change: impl FnOnce(&mut Placement)) -> Result<()> {
        self.with_slot(index, |slot| change(&mut slot.placement))
    }

    pub fn set_interrupt(&self, index: u32, interrupt: Option<Interrupt>) -> Result<()> {
        self.with_slot(index, |slot| match &slot.started {
            Some((queue, _)) => queue.set_interrupt(interrupt),
            None => slot.interrupt = interrupt,
        })
    }

    pub async fn start_queue(&self, index: u32, kick: File) -> Result<()> {
        self.stop_queue(index).await?;
        // A write of a connection that has ended must not land after those of its successor.
        let is_gone = |it: &Self| !std::ptr::eq(it, self) && has_hung_up(&*it.socket);
        let is_alone = || !self.site.all().iter().any(|it| is_gone(it));
        let is_pointless = || self.is_leaving.get() || has_hung_up(&*self.socket);
        self.site.guest_left.wait_until(|| is_alone() || is_pointless()).await;
        if is_pointless() {
            return Ok(());
        }
        let placement = self.with_slot(index, |slot| slot.placement)?;
        if !self.is_judged.replace(true) {
            ensure!(self.may_write(), "the disk has another writer");
            if placement.base != 0 {
                self.fence("it carries on with no record of its disk or its requests");
            }
        }
        let region = self.inflight.borrow().clone().filter(|region| region.is_ours());
        let tracker = region.map(|it| Tracker::new(&it, index as usize, placement.size));
        let (memory, features) = (self.device.memory.borrow(), self.device.features.get());
        let queue =
            Queue::start(&memory, placement, features.has_event_index(), tracker.transpose()?);
        let (queue, (stop, stopped)) = (Rc::new(queue?), oneshot::channel::<()>());
        self.with_slot(index, |slot| {
            queue.set_interrupt(slot.interrupt.take());
            slot.started = Some((queue.clone(), stop));
        })?;
        let (device, ring, kick) = (self.device.clone(), self.site.ring.clone(), Rc::new(kick));
        let hear_kicks = async move {
            // The first may have gone to an earlier daemon.
            device.kick(&queue);
            while wait_for_kick(&ring, &kick).await.is_ok() {
                device.kick(&queue);
            }
        };
        self.site
            .volume
            .runtime()
            .spawn(async move { drop(select(stopped, pin!(hear_kicks)).await) });
        self.tell_size();
        Ok(())
    }

    /// Returns where the queue is to go on, once its requests have ended.
    pub async fn stop_queue(&self, index: u32) -> Result<u16> {
        if let Some((queue, _)) = self.with_slot(index, |slot| slot.started.take())? {
            self.device.halt(&queue);
            self.device.changed.wait_until(|| queue.in_flight.get() == 0).await;
            self.device.tell_guest();
            self.with_slot(index, |slot| {
                (slot.placement.base, slot.interrupt) = (queue.base(), queue.take_interrupt());
            })?;
        }
        self.with_slot(index, |slot| slot.placement.base)
    }

    /// Takes no more requests. Those in flight go on.
    pub fn halt(&self) {
        self.is_leaving.set(true);
        self.site.guest_left.notify();
        let slots = self.slots.borrow();
        slots.values().flat_map(|slot| &slot.started).for_each(|it| self.device.halt(&it.0));
    }

    pub fn hang_up(&self) {
        // Fails only if the front end has gone already.
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }

    /// Returns only if the guest's memory is lost.
    pub async fn take_requests(&self) {
        let (device, ring) = (&self.device, &self.site.ring);
        let has_requests: Rc<dyn Fn() -> bool> = {
            let device = device.clone();
            Rc::new(move || device.has_requests())
        };
        let can_take = || device.has_room() && device.is_polling();
        while !device.has_lost_memory() {
            if device.take_requests() || device.has_news() {
                ring.note_request();
                device.tell_guest();
            }
            let is_disturbed = || device.has_news() || device.has_lost_memory();
            if !can_take() {
                device.changed.wait_until(|| can_take() || is_disturbed()).await;
                continue;
            }
            // Even with requests waiting, the ring and the worker's other clients come first.
            let mut polled = pin!(ring.poll_for(has_requests.clone()));
            loop {
                match select(&mut polled, pin!(device.changed.wait_until(|| device.has_news())))
                    .await
                {
                    Either::Left((true, _)) => break,
                    Either::Left((false, _)) => break device.stop_polling(),
                    Either::Right(_) => {
                        ring.note_request();
                        device.tell_guest();
                    }
                }
            }
        }
    }
}

impl Drop for Guest {
    /// Its thread must not outlive a disk that has panicked.
    fn drop(&mut self) {
        self.hang_up();
    }
}
