//! The guard: drops cached copies of what others write to a cached block device.
//!
//! It is a safety net with a short delay. The same probe measures the disks' service times.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use anyhow::Result;
use cache_ebpf::ForeignWrite;
use serde::Deserialize;

use super::file::DeviceFile;
use super::probe::{BlockDevice, Extent, GuardProbe, ProbeError, time_completion};
use crate::engine::health::Health;
use crate::engine::stale::Stale;
use crate::engine::stats::Stats;
use crate::model::owner::name_from_bytes;
use crate::model::service::ServiceTimes;
use crate::policy::planner::DiskId;
use crate::runtime::locked;
use crate::text::printable;

const ROUND: Duration = Duration::from_millis(200);
/// The probe sees a write before it lands, and a read in between would cache the old bytes again.
/// So they are dropped in each of these rounds after it.
const DROP_ROUNDS: [u64; 3] = [0, 2, 25];
const LOG_INTERVAL_ROUNDS: u64 = 50;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum ProbeUse {
    /// Use it where it loads, and go on without it elsewhere
    #[default]
    Auto,
    /// Fail if it does not load
    On,
    Off,
}

/// What the guard needs of a served disk.
pub struct GuardTarget {
    pub id: DiskId,
    pub name: String,
    pub stats: Arc<Stats>,
    pub health: Arc<Health>,
    /// Takes stale bytes, and whether they are news and no repeat. It must not wait.
    pub invalidate: Box<dyn Fn(Stale, bool) + Send>,
}

struct GuardedDisk {
    target: GuardTarget,
    file: Weak<DeviceFile>,
    extent: Extent,
    service: ServiceTimes,
    dropped_events: u64,
    /// With the round in which each was seen.
    recent: Vec<(u64, Stale)>,
    next_log_round: u64,
    /// When a stranger's write was last seen.
    written_round: Option<u64>,
}

#[derive(Default)]
struct State {
    probe: Option<GuardProbe>,
    disks: Vec<GuardedDisk>,
    round: u64,
    events: u64,
    dropped_events: u64,
}

pub struct Guard {
    probe_use: Mutex<ProbeUse>,
    state: Arc<Mutex<State>>,
}

impl Guard {
    pub fn new(probe_use: ProbeUse) -> Self {
        Self { probe_use: Mutex::new(probe_use), state: Arc::default() }
    }

    /// Runs something that needs the probe. A probe that cannot load is an error only with
    /// `--probe on`; otherwise that is said once, and it is not tried again.
    pub fn with_probe<T>(&self, work: impl FnOnce() -> Result<T, ProbeError>) -> Result<Option<T>> {
        let mut probe_use = locked(&self.probe_use);
        match (*probe_use != ProbeUse::Off).then(work).transpose() {
            Err(error) if *probe_use == ProbeUse::Auto => {
                tracing::warn!("going on without the probe's guard and labels: {error}");
                *probe_use = ProbeUse::Off;
                Ok(None)
            }
            result => Ok(result?),
        }
    }

    /// Only a block device can be guarded, since the block layer does not know a file's bytes.
    pub fn add(&self, target: GuardTarget, file: &Arc<DeviceFile>) -> Result<()> {
        let mut state = locked(&self.state);
        let was_running = state.probe.is_some();
        let extent = self.with_probe(|| {
            let extent = Extent::of(&BlockDevice::find(&file.path)?, file.size_bytes());
            let probe = state.probe.take().map_or_else(GuardProbe::load, Ok)?;
            state.probe.insert(probe).add(&extent).map(|()| extent)
        })?;
        if state.probe.is_some() && !was_running {
            let weak = Arc::downgrade(&self.state);
            std::thread::Builder::new()
                .name("guard".to_owned())
                .spawn(move || keep_watch(&weak))?;
        }
        state.disks.extend(extent.map(|extent| GuardedDisk {
            target,
            file: Arc::downgrade(file),
            extent,
            service: ServiceTimes::default(),
            dropped_events: 0,
            recent: Vec::new(),
            next_log_round: 0,
            written_round: None,
        }));
        Ok(())
    }

    pub fn grow(&self, id: DiskId, size_bytes: u64) {
        let disks = &mut locked(&self.state).disks;
        disks
            .iter_mut()
            .filter(|disk| disk.target.id == id)
            .for_each(|disk| disk.extent.grow(size_bytes));
    }

    pub fn remove(&self, id: DiskId) {
        let State { probe, disks, .. } = &mut *locked(&self.state);
        for disk in disks.extract_if(.., |disk| disk.target.id == id) {
            probe.iter_mut().for_each(|probe| probe.remove(&disk.extent));
        }
    }

    pub fn round(&self) -> u64 {
        locked(&self.state).round
    }

    /// Whether the disk has had a stranger's write whose last drop was not sent before that round.
    pub fn was_written_around(&self, id: DiskId, round: u64) -> bool {
        let mut state = locked(&self.state);
        state.take_events();
        let is_recent = |written: u64| written + DROP_ROUNDS[DROP_ROUNDS.len() - 1] >= round;
        state.disks.iter().any(|it| it.target.id == id && it.written_round.is_some_and(is_recent))
    }

    /// The disks that it guards, and its events: those reported and those dropped.
    pub fn report(&self) -> (Vec<DiskId>, u64, u64) {
        let state = locked(&self.state);
        (
            state.disks.iter().map(|disk| disk.target.id).collect(),
            state.events,
            state.dropped_events,
        )
    }
}

fn keep_watch(state: &Weak<Mutex<State>>) {
    loop {
        std::thread::sleep(ROUND);
        let Some(state) = state.upgrade() else { return };
        // Buffered writes would otherwise lie unseen in the page cache for half a minute.
        let files: Vec<Weak<DeviceFile>> =
            locked(&state).disks.iter().map(|it| it.file.clone()).collect();
        files.iter().filter_map(Weak::upgrade).for_each(|file| file.start_writeback());
        locked(&state).take_events();
    }
}

impl State {
    fn take_events(&mut self) {
        let Self { probe: Some(probe), disks, round, events, dropped_events } = self else {
            return;
        };
        let round = std::mem::replace(round, *round + 1);
        // Before the ring is drained, or a zeroing that ends in between would count as a stranger's.
        let ended: Vec<Vec<Range<u64>>> =
            disks.iter().map(|it| locked(&it.target.health.zeroings).take_ended()).collect();
        let (writes, completions) = (probe.foreign_writes(), probe.completions());
        *events += (writes.len() + completions.len()) as u64;
        for (disk, mut zeroed) in disks.iter_mut().zip(ended) {
            zeroed.extend(locked(&disk.target.health.zeroings).ranges());
            let dropped = probe.dropped(&disk.extent);
            let newly_dropped =
                dropped.saturating_sub(std::mem::replace(&mut disk.dropped_events, dropped));
            *dropped_events += newly_dropped;
            disk.take_writes(round, &writes, newly_dropped, &zeroed);
            for done in completions.iter().filter(|it| it.disk_number == disk.extent.disk_number) {
                time_completion(&mut disk.service, done);
            }
            disk.target.stats.probed_speed.set(disk.service.speed());
        }
    }
}

impl GuardedDisk {
    fn take_writes(
        &mut self,
        round: u64,
        writes: &[ForeignWrite],
        dropped: u64,
        zeroed: &[Range<u64>],
    ) {
        let touching =
            writes.iter().filter_map(|write| Some((write, self.extent.touched_by(write)?)));
        let mut stale = if dropped > 0 { Stale::Everything } else { Stale::default() };
        let (mut count, mut writer) = (dropped, None);
        for (write, bytes) in touching {
            // The probe cannot tell what the kernel does for a zeroing from a stranger's buffered write.
            let holds = |own: &Range<u64>| own.start <= bytes.start && bytes.end <= own.end;
            if write.pid != 0 || !zeroed.iter().any(holds) {
                (count, writer) = (count + 1, Some(write));
            }
            match &mut stale {
                Stale::Ranges(ranges)
                    if ranges.last().is_some_and(|last| last.end == bytes.start) =>
                {
                    ranges.iter_mut().rev().take(1).for_each(|last| last.end = bytes.end);
                }
                _ => stale.add(&Stale::Ranges([bytes].into())),
            }
        }
        self.target.stats.foreign_writes.add(count);
        self.written_round = (count > 0).then_some(round).or(self.written_round);
        if count > 0 && (round >= self.next_log_round || dropped > 0) {
            self.next_log_round = round + LOG_INTERVAL_ROUNDS;
            self.log(writer, &stale);
        }
        self.recent.extend((!stale.is_empty()).then_some((round, stale)));
        for (seen_round, stale) in
            self.recent.iter().filter(|it| DROP_ROUNDS.contains(&(round - it.0)))
        {
            let is_news = *seen_round == round && count > 0;
            (self.target.invalidate)(stale.clone(), is_news);
        }
        self.recent
            .retain(|(seen_round, _)| round - seen_round < DROP_ROUNDS[DROP_ROUNDS.len() - 1]);
    }

    fn log(&self, writer: Option<&ForeignWrite>, stale: &Stale) {
        let writer = match writer {
            Some(ForeignWrite { pid: pid @ 1.., process_name, .. }) => {
                let name = name_from_bytes(
                    process_name.split(|&byte| byte == 0).next().unwrap_or_default(),
                );
                format!("process {pid} ({})", printable(&name))
            }
            _ => "another process".to_owned(),
        };
        let dropped =
            if matches!(stale, Stale::Everything) { "all its clean data" } else { "those blocks" };
        tracing::warn!(
            "{}: {writer} writes to the disk around the cache, which drops {dropped}; use the export instead",
            self.target.name
        );
    }
}
