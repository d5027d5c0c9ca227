//! A disk's part of the daemon: its place among the models, the guard and the probe.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;

use super::admittance::Door;
use super::daemon::Daemon;
use super::mailbox::{Answer, Command, Mailbox};
use super::tuning::Subscriber;
use crate::config::serve::DiskSpec;
use crate::engine::health::Health;
use crate::engine::settings::{Mode, Settings};
use crate::engine::stats::Stats;
use crate::export::ublk::device::Hooks;
use crate::export::ublk::queue::Labeller;
use crate::host::file::DeviceFile;
use crate::host::guard::GuardTarget;
use crate::host::probe::{self, Labels};
use crate::host::udev::link_path;
use crate::lifecycle::request::Equipment;
use crate::policy::pins::Pins;
use crate::policy::planner::{AdmissionRule, DiskId};
use crate::runtime::executor::Runtime;
use crate::runtime::locked;

/// What a disk has of the daemon's before it is served.
pub(super) struct Share {
    pub daemon: Arc<Daemon>,
    pub id: DiskId,
    pub name: String,
    pub door: Door,
    pub stats: Arc<Stats>,
    pub health: Arc<Health>,
    pub pins: Pins,
    pub mailbox: Arc<Mailbox>,
}

impl Share {
    /// `report` is left only if the disk was never served.
    pub fn end(&self, report: Option<Answer>, ended: Result<()>, lingers: bool) {
        self.mailbox.close();
        if !self.daemon.lifecycle.disks.is_stopping() {
            self.give_back();
        }
        self.mailbox.lingers.store(lingers, SeqCst);
        match (report, ended) {
            (Some(report), ended) => drop(report.send(ended)),
            (None, Err(error)) => {
                tracing::error!("a disk's worker has stopped: {error}; restart ringcache")
            }
            (None, Ok(())) => {}
        }
    }

    pub fn guard(&self, file: &Arc<DeviceFile>) -> Result<()> {
        let (name, stats, health) = (self.name.clone(), self.stats.clone(), self.health.clone());
        let mailbox = self.mailbox.clone();
        let invalidate =
            Box::new(move |stale, is_news| mailbox.send(Command::Invalidate { stale, is_news }));
        self.daemon.guard.add(GuardTarget { id: self.id, name, stats, health, invalidate }, file)
    }

    pub fn equip(
        &self,
        spec: &DiskSpec,
        mode: Mode,
        rule: AdmissionRule,
        runtime: &Rc<Runtime>,
    ) -> Equipment {
        let Self { daemon, id, stats, health, mailbox, .. } = self;
        let settings = Settings { mode, ..locked(&daemon.config).settings_of(spec) };
        let given_speed = locked(&daemon.config).options.given_speed();
        daemon.share_out();
        let assignment = daemon.tuning.with(|models| {
            let assignment = models.planner.add_disk(*id, rule);
            models.planner.set_writes(*id, daemon.lifecycle.possible_mode(mode).writes());
            models.planner.set_uses_ram(*id, mode != Mode::PassThrough);
            let [least, most] = spec.quota_bounds();
            models.planner.set_bounds(*id, least, most);
            let subscriber = Subscriber {
                mailbox: mailbox.clone(),
                settings,
                assignment: assignment.clone(),
                stats: stats.clone(),
                given_speed,
                usage: Default::default(),
            };
            models.subscribers.insert(*id, subscriber);
            assignment
        });
        daemon.share_out();
        Equipment {
            settings: settings.with_share(&assignment),
            plan: assignment.plan,
            stats: stats.clone(),
            health: health.clone(),
            sink: daemon.tuning.feed(*id).into_sink(runtime, stats.clone()),
        }
    }

    fn give_back(&self) {
        self.daemon.guard.remove(self.id);
        self.daemon.tuning.with(|models| {
            if models.subscribers.remove(&self.id).is_some() {
                models.planner.remove_disk(self.id);
            }
        });
        self.daemon.share_out();
    }
}

impl Hooks for Share {
    fn before_start(&self) {
        self.daemon.reserve_memory();
    }

    /// Has the probe name the issuer of each request to the disk's block device.
    fn labeller(&self) -> Result<Option<Labeller>> {
        let device = || probe::BlockDevice::find(&link_path(&self.name));
        let labels =
            self.daemon.guard.with_probe(|| Labels::load(&device()?, self.pins.owners.clone()))?;
        let stats = self.stats.clone();
        Ok(labels.map(|mut labels| -> Labeller {
            Box::new(move |bytes| labels.of(bytes).inspect(|_| stats.labelled_requests.add(1)))
        }))
    }
}
