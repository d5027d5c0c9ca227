//! A cached disk, as its exports and its owner see it.

pub mod copies;
mod hardware;
mod invalidate;
pub mod maps;
mod miss;
mod read;
pub mod request;
mod streams;
mod warm;
mod write;

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join;

use self::copies::Copies;
use self::miss::Miss;
use self::streams::WriteStreams;
use super::disk::Disk;
use super::flash::Flash;
use super::flash::setup::{FlashSetup, Stopped};
use super::format::catalog::CatalogEntry;
use super::health::{Fault, Health};
use super::locks::{Hold, RangeLocks};
use super::metering::Metered;
use super::payload::{Payload, blocks_of};
use super::ram::RamTier;
use super::ranges::ByteRanges;
use super::settings::{BackgroundFill, Mode, Settings};
use super::stale::Stale;
use super::stats::Stats;
use super::working::{Allowance, Work, WorkingMemory};
use crate::device::{Device, PreferredSizes, Stamp};
use crate::model::access::{Access, Op};
use crate::model::category::{Category, Classifier, Kind, OwnerId};
use crate::model::work::Meter;
use crate::policy::admission::Admission;
use crate::policy::endurance::Endurance;
use crate::policy::pins::Pins;
use crate::policy::plan::Plan;
use crate::runtime::executor::Runtime;
use crate::units::{MIB, MILLISECOND_NS};

/// The longest read or write.
pub const MAX_TRANSFER_BYTES: u64 = 32 * MIB;

/// Takes every read, write and discard, hit or miss, for the models.
pub type AccessSink = Box<dyn Fn(&Access)>;

pub struct VolumeSetup {
    pub name: String,
    pub runtime: Rc<Runtime>,
    pub disk: Rc<dyn Device>,
    /// The disk is a node's or a gateway's view of one on another host.
    pub is_remote_copy: bool,
    pub flash: Option<FlashSetup>,
    pub settings: Settings,
    pub plan: Arc<Plan>,
    pub stats: Arc<Stats>,
    pub health: Arc<Health>,
    pub sink: AccessSink,
    pub memory: Arc<WorkingMemory>,
    pub endurance: Arc<Endurance>,
}

pub struct Volume {
    disk: Rc<Disk>,
    /// It comes only while no request holds a block, and goes only once it has no dirty data.
    flash: RefCell<Option<Rc<Flash>>>,
    ram: RefCell<RamTier>,
    is_ram_shrinking: Cell<bool>,
    /// A gateway has no copies to protect, and its reads must not wait for a write that waits out
    /// a lease. So there a write shares its blocks too.
    change_hold: Hold,
    misses: RefCell<Vec<Rc<Miss>>>,
    admission: RefCell<Admission>,
    write_streams: RefCell<WriteStreams>,
    sink: AccessSink,
    memory: Arc<WorkingMemory>,
    copies: OnceCell<Rc<dyn Copies>>,
    classifier: RefCell<Classifier>,
    /// What is yet to be dropped and whether it holds news, while a task does that.
    invalidations: RefCell<Option<(Stale, bool)>>,
    /// See `keep_complete`.
    drains: Rc<()>,
    /// Each write that has chosen the log holds this shared.
    logging: Rc<RangeLocks>,
    /// A change that goes to the disk holds a clone while it rewrites the dirty blocks under it.
    rewrites: Rc<()>,
    issuer: Cell<(OwnerId, Kind)>,
    settings: Cell<Settings>,
    is_given_up: Cell<bool>,
    /// Until then, whatever clients read goes to flash.
    warming_until_ns: Cell<u64>,
    uncached_work: Metered,
}

impl Volume {
    /// Starts the background tasks of the disk's log, if it has one.
    pub fn new(setup: VolumeSetup) -> Rc<Self> {
        let VolumeSetup {
            name,
            runtime,
            disk,
            flash,
            settings,
            plan,
            stats,
            health,
            sink,
            memory,
            ..
        } = setup;
        let change_hold = if disk.has_other_writers() { Hold::Shared } else { Hold::Exclusive };
        let disk = Rc::new(Disk::new(
            name,
            disk,
            setup.is_remote_copy,
            runtime,
            stats,
            health,
            setup.endurance,
        ));
        disk.scheduler.lets_sleep.set(settings.sleeping_dirty_ns.is_some());
        let flash = flash.map(|setup| Flash::new(disk.clone(), setup, settings, &memory));
        let quota_blocks = flash.as_ref().map_or(0, |flash| flash.quota_blocks());
        let volume = Rc::new(Self {
            disk,
            flash: RefCell::new(flash),
            ram: RefCell::new(RamTier::new(settings.ram_policy, settings.ram_bytes)),
            is_ram_shrinking: Cell::new(false),
            warming_until_ns: Cell::new(0),
            uncached_work: Metered::default(),
            change_hold,
            misses: RefCell::default(),
            admission: RefCell::new(Admission::new(plan, quota_blocks)),
            write_streams: RefCell::default(),
            sink,
            memory,
            copies: OnceCell::new(),
            classifier: RefCell::default(),
            drains: Rc::default(),
            logging: Rc::default(),
            rewrites: Rc::default(),
            issuer: Cell::default(),
            settings: Cell::new(settings),
            invalidations: RefCell::default(),
            is_given_up: Cell::new(false),
        });
        volume.admission.borrow_mut().set_capacity(quota_blocks, settings.history_bytes());
        volume.stats().ram_quota_bytes.set(settings.ram_bytes);
        let lapsed = Rc::downgrade(&volume);
        volume.disk.device.on_lapse(Box::new(move |lapse| {
            if let Some(volume) = lapsed.upgrade().filter(|it| it.disk.note_lapse(lapse)) {
                volume.invalidate_soon(&Stale::Everything, false);
            }
        }));
        volume
    }

    pub(super) fn flash(&self) -> Option<Rc<Flash>> {
        self.flash.borrow().clone()
    }

    pub fn has_flash(&self) -> bool {
        self.flash.borrow().is_some()
    }

    /// From here on, an error may say no more than that the daemon has stopped waiting for the disk.
    pub fn note_given_up(&self) {
        self.is_given_up.set(true);
    }

    pub fn is_given_up(&self) -> bool {
        self.is_given_up.get()
    }

    pub fn dirty_ranges(&self, most: usize) -> ByteRanges {
        self.flash().map(|flash| flash.dirty_ranges(most)).unwrap_or_default()
    }

    pub fn size_bytes(&self) -> u64 {
        self.disk.size_bytes.get()
    }

    pub fn sector_bytes(&self) -> u64 {
        self.disk.device.sector_bytes()
    }

    pub fn preferred_sizes(&self) -> PreferredSizes {
        self.disk.device.preferred_sizes()
    }

    /// Writes that nothing has followed would stay out of the counts of work.
    pub fn count_cached_writes(&self) {
        self.disk.work.change(&self.stats().disk_work, Meter::write_out);
        self.uncached_work.change(&self.stats().uncached_work, Meter::write_out);
    }

    pub fn runtime(&self) -> &Rc<Runtime> {
        &self.disk.runtime
    }

    pub fn stats(&self) -> &Arc<Stats> {
        &self.disk.stats
    }

    pub fn health(&self) -> &Arc<Health> {
        &self.disk.health
    }

    pub fn name(&self) -> &str {
        &self.disk.name
    }

    fn mode(&self) -> Mode {
        self.settings.get().mode
    }

    /// The bytes of a request, if they are whole sectors of this disk.
    pub fn check_range(&self, offset_bytes: u64, length_bytes: u64) -> Option<Range<u64>> {
        let end = offset_bytes.checked_add(length_bytes).filter(|&end| end <= self.size_bytes())?;
        ((offset_bytes | length_bytes) & (self.sector_bytes() - 1) == 0)
            .then_some(offset_bytes..end)
    }

    /// For the requests of one client.
    pub fn allowance(&self) -> Allowance {
        self.memory.allowance(Work::Requests)
    }

    /// Room for a write's data.
    pub fn payload(&self, bytes: Range<u64>) -> Payload {
        Payload::new(&*self.disk.device, bytes)
    }

    pub fn set_plan(&self, plan: Arc<Plan>) {
        self.admission.borrow_mut().set_plan(plan);
    }

    /// `note` runs when flushes start to fail for good.
    pub fn on_lost_writes(&self, note: Box<dyn Fn()>) {
        let _ = self.disk.on_lost_writes.set(note);
    }

    /// `note` hears whenever the disk comes to have unflushed writes of clients, or no longer has.
    pub fn on_unflushed(&self, note: Box<dyn Fn(bool)>) {
        let _ = self.disk.on_unflushed.set(note);
    }

    pub fn count_connections(&self, change: i64) {
        let count = self.stats().connections.get().saturating_add_signed(change);
        self.stats().connections.set(count);
        self.health().has_clients.store(count > 0, Relaxed);
    }

    /// The disk's stamp, as far as it vouches for the clean copies.
    pub async fn stamp(&self) -> io::Result<Stamp> {
        let stamp = self.disk.device.stamp().await?;
        Ok(self.flash().map_or(stamp, |flash| flash.limit_stamp(stamp)))
    }

    pub fn set_pins(&self, pins: Pins) {
        self.admission.borrow_mut().pins = pins;
    }

    /// Returns false if the tier has yet to shrink further.
    fn resize_ram(&self) -> bool {
        let mut ram = self.ram.borrow_mut();
        let is_done = ram.set_capacity(self.settings.get().ram_bytes);
        self.stats().ram_bytes.set(ram.used_bytes());
        is_done
    }

    pub fn apply(self: &Rc<Self>, settings: Settings) {
        tracing::trace!("{}: {settings:?}", self.disk.name);
        self.settings.set(settings);
        self.disk.scheduler.lets_sleep.set(settings.sleeping_dirty_ns.is_some());
        self.ram.borrow_mut().set_filter(settings.ram_filter);
        self.stats().ram_quota_bytes.set(settings.ram_bytes);
        if !self.resize_ram() && !self.is_ram_shrinking.replace(true) {
            let volume = self.clone();
            self.runtime().spawn(async move {
                while !volume.resize_ram() {
                    volume.runtime().give_way().await;
                }
                volume.is_ram_shrinking.set(false);
            });
        }
        if let Some(flash) = &self.flash() {
            flash.apply(settings);
            self.admission
                .borrow_mut()
                .set_capacity(flash.quota_blocks(), settings.history_bytes());
        }
    }

    pub fn end_fill(self: &Rc<Self>) {
        self.apply(Settings { background_fill: BackgroundFill::Off, ..self.settings.get() });
    }

    /// Labels the next request to start, where its source knows who issued it.
    pub fn set_issuer(&self, owner: OwnerId, kind: Kind) {
        self.issuer.set((owner, kind));
    }

    fn classify(&self, op: Op, bytes: &Range<u64>) -> Access {
        let (offset_bytes, length_bytes) = (bytes.start, bytes.end - bytes.start);
        let category = self.classifier.borrow_mut().classify(op, offset_bytes, length_bytes);
        let (owner, kind) = self.issuer.take();
        let category = Category { owner, kind, ..category };
        tracing::trace!("{}: {op:?} of {bytes:?}, blocks {:?}", self.disk.name, blocks_of(bytes));
        let time_ns = self.runtime().now_ns();
        Access { time_ns, offset_bytes, length_bytes, op, category, ram_hit: false, missed: false }
    }

    /// Puts every acknowledged write on stable storage.
    pub(super) async fn flush(&self) -> io::Result<()> {
        let disk = &self.disk;
        disk.check_running()?;
        // Write-back exists to keep flushes away from the disk.
        let needs_disk = self.mode() != Mode::WriteBack
            || disk.has_changes_at_stake()
            || disk.health.has(Fault::DiskFailing);
        let on_disk = async { if needs_disk { disk.flush().await } else { Ok(()) } };
        let on_flash = async {
            match &self.flash() {
                Some(flash) => flash.flush().await,
                None => Ok(()),
            }
        };
        let (on_disk, on_flash) = self.counting_as_flush(join(on_disk, on_flash)).await;
        disk.check_flushes().and(on_disk).and(on_flash)
    }

    async fn counting_as_flush<T>(&self, flush: impl Future<Output = T>) -> T {
        let number = self.write_streams.borrow_mut().begin_flush(self.runtime().now_ns());
        let result = flush.await;
        self.write_streams.borrow_mut().end_flush(number);
        result
    }

    /// Flushes the disk in a task of its own, so that the caller may leave. A loss shows in its health.
    pub async fn flush_disk(&self) {
        let (disk, (done, flushed)) = (self.disk.clone(), tokio::sync::oneshot::channel());
        self.runtime().spawn(async move { _ = done.send(disk.flush().await) });
        let _ = flushed.await;
    }

    pub async fn secure_dirty_data(&self) -> io::Result<()> {
        match &self.flash() {
            Some(flash) => flash.secure_dirty_data().await,
            None => Ok(()),
        }
    }

    /// Writes go to the disk while the result lives. So a disk that is drained meanwhile stays complete.
    pub fn keep_complete(&self) -> impl Sized + use<> {
        self.drains.clone()
    }

    /// Returns once the disk holds all dirty data. Writes go to the disk until then.
    /// It fails once it has got nowhere for `patience_ns`, and may be dropped at any time.
    pub async fn drain(&self, patience_ns: u64) -> io::Result<()> {
        let Some(flash) = &self.flash() else { return Ok(()) };
        let _draining = self.keep_complete();
        drop(self.logging.lock(0..1, Hold::Exclusive).await);
        flash.drain(patience_ns).await?;
        // A block that has just been cleaned may be about to get dirty once more.
        while Rc::strong_count(&self.rewrites) > 1 {
            self.runtime().sleep(MILLISECOND_NS).await;
            flash.drain(patience_ns).await?;
        }
        Ok(())
    }

    fn writes_back(&self) -> bool {
        self.mode() == Mode::WriteBack && Rc::strong_count(&self.drains) == 1
    }

    /// Stops, leaving the cache ready for a warm start. No request may be in flight.
    pub async fn close(&self) -> Stopped {
        match &self.flash() {
            Some(flash) => flash.close().await,
            None => {
                let flushed = self.disk.flush_at_end().await;
                let is_at_rest = matches!(flushed, Ok(true));
                Stopped { flushed: flushed.map(drop), is_at_rest, entry: None, end_entry: None }
            }
        }
    }

    /// Stops, for a log that is to be forgotten with whatever it holds. No request may be in flight.
    /// Also returns whether the disk has flushed all that clients have written to it.
    pub async fn abandon(&self) -> (Option<CatalogEntry>, bool) {
        // A disk that has gone must still be detachable.
        let is_flushed = self.disk.flush_at_end().await.is_ok();
        match self.flash() {
            Some(flash) => (Some(flash.abandon().await), is_flushed),
            None => (None, is_flushed),
        }
    }
}
