//! A snapshot of the daemon, for `status` and the metrics.

use serde::{Deserialize, Serialize};

use super::cluster::status::ClusterStatus;
use super::places::Places;
use super::tuning::Models;
use super::watch::ProbeStatus;
use super::{Absent, Daemon, Served, locked};
use crate::engine::health::{self, Health};
use crate::engine::settings::Mode;
use crate::engine::stats::{RequestKind, Stats};
use crate::model::cost::CostModel;
use crate::policy::explanation::Explanation;
use crate::policy::pins::{Pins, pinned};
use crate::policy::plan::Choice;
use crate::units::{GIB, MIB, TIB, format_size};

/// The sizes at which miss ratios are reported.
pub(super) const CURVE_SIZES: [u64; 10] =
    [16 * MIB, 64 * MIB, 256 * MIB, GIB, 4 * GIB, 16 * GIB, 64 * GIB, 256 * GIB, TIB, 4 * TIB];
/// The busiest are reported, which bounds the metrics' labels.
const MAX_CATEGORIES: usize = 32;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub cache: Option<CacheStatus>,
    pub ram_bytes: u64,
    pub disks: Vec<DiskStatus>,
    pub probe: ProbeStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct CacheStatus {
    pub path: String,
    pub size_bytes: u64,
    pub segment_bytes: u64,
    pub failed: bool,
}

impl CacheStatus {
    pub(super) fn of(places: &Places) -> Self {
        let (size_bytes, segment_bytes) = (places.layout.size_bytes, places.layout.segment_bytes());
        Self {
            path: places.file.path.display().to_string(),
            size_bytes,
            segment_bytes,
            failed: false,
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    #[default]
    Serving,
    /// Served, with faults.
    Degraded,
    Detaching,
    Missing,
    Refused,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    CacheFailed,
    DiskFailing,
    DiskFull,
    FlushFailed,
    DataLost,
    WriteConflict,
    Missing,
    Refused,
}

impl Fault {
    pub const ALL: [Self; 8] = {
        use Fault::*;
        [CacheFailed, DiskFailing, DiskFull, FlushFailed, DataLost, WriteConflict, Missing, Refused]
    };
}

/// The spelling that JSON has for a state, fault or mode.
pub fn spelling(value: impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|it| it.as_str().map(str::to_owned))
        .unwrap_or_default()
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskStatus {
    pub name: String,
    pub state: State,
    pub faults: Vec<Fault>,
    /// One sentence for each fault.
    pub problems: Vec<String>,
    pub path: Option<String>,
    pub identity: Option<String>,
    pub block_device: Option<String>,
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub read_only: bool,
    pub mode: Option<Mode>,
    pub admission: Option<String>,
    pub drain_rate_bytes: Option<u64>,
    pub connections: u64,
    pub reads: u64,
    pub writes: u64,
    pub ram_read_bytes: u64,
    pub flash_read_bytes: u64,
    pub disk_read_bytes: u64,
    pub flash_written_bytes: u64,
    pub ram_bytes: u64,
    pub cached_bytes: u64,
    pub quota_bytes: u64,
    pub dirty_bytes: u64,
    pub lost_bytes: u64,
    pub checksum_errors: u64,
    pub cache_errors: u64,
    pub disk_errors: u64,
    pub guarded: bool,
    pub foreign_writes: u64,
    pub positioning_seconds: Option<f64>,
    pub disk_bytes_per_second: Option<f64>,
    pub curve: Vec<CurvePoint>,
    pub tuning: Option<TuningStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct CurvePoint {
    pub cache_bytes: u64,
    pub miss_ratio: f64,
}

#[derive(Serialize, Deserialize)]
pub struct TuningStatus {
    pub trainings: u64,
    pub retention_seconds: f64,
    /// The prices in use.
    pub positioning_seconds: f64,
    pub disk_bytes_per_second: f64,
    pub predicted_disk_reads: f64,
    pub measured_disk_reads: f64,
    pub categories: Vec<CategoryStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct CategoryStatus {
    pub name: String,
    pub policy: String,
    pub pinned: bool,
    /// Each policy in use, with the share of the category's blocks that it governs.
    pub shares: std::collections::BTreeMap<String, f64>,
    pub reads: f64,
    pub predicted_disk_reads: f64,
    pub measured_disk_reads: f64,
}

/// JSON has no infinity.
fn finite(value: f64) -> f64 {
    if value.is_nan() { 0.0 } else { value.min(f64::from(f32::MAX)) }
}

impl TuningStatus {
    fn of(explanation: &Explanation, pins: &Pins, cost: CostModel) -> Self {
        let mut categories: Vec<CategoryStatus> = (explanation.categories.iter())
            .map(|it| {
                let name = it.category.map(|category| pins.category_name(category));
                let pin = name.as_ref().and_then(|name| pinned(&pins.rules, name));
                (it, name.unwrap_or("other".to_owned()), pin)
            })
            .map(|(it, name, pin)| CategoryStatus {
                name,
                policy: pin.map_or(it.choice, Choice::whole).to_string(),
                pinned: pin.is_some(),
                shares: (pin.map_or(it.choice, Choice::whole).shares())
                    .map(|(policy, share)| (policy.name().to_owned(), share))
                    .collect(),
                reads: finite(it.reads),
                predicted_disk_reads: finite(it.predicted_disk_reads),
                measured_disk_reads: finite(it.measured_disk_reads),
            })
            .collect();
        categories.sort_by(|one, other| other.reads.total_cmp(&one.reads));
        categories.truncate(MAX_CATEGORIES);
        Self {
            trainings: explanation.trainings,
            positioning_seconds: cost.positioning_seconds,
            disk_bytes_per_second: cost.disk_bytes_per_second,
            retention_seconds: finite(explanation.retention_seconds),
            predicted_disk_reads: finite(explanation.predicted_disk_reads),
            measured_disk_reads: finite(explanation.measured_disk_reads),
            categories,
        }
    }
}

pub(super) fn curve_points(curve: &crate::model::curve::Curve) -> Vec<CurvePoint> {
    let point = |cache_bytes: u64| CurvePoint {
        cache_bytes,
        miss_ratio: finite(curve.miss_ratio(cache_bytes)),
    };
    CURVE_SIZES.map(point).into()
}

fn faults(stats: &Stats, health: &Health) -> Vec<(Fault, String)> {
    let lost = format!(
        "{} of dirty data is lost; reads of it fail until it is overwritten",
        format_size(stats.lost_bytes.get())
    );
    let all = [
        (
            health::Fault::CacheFailed,
            Fault::CacheFailed,
            "the cache device has failed; replace it and restart",
        ),
        (
            health::Fault::DiskFailing,
            Fault::DiskFailing,
            "the disk's latest operation failed; see the log",
        ),
        (
            health::Fault::DiskFull,
            Fault::DiskFull,
            "the filesystem under the disk's file is full; free some space",
        ),
        (
            health::Fault::FlushFailed,
            Fault::FlushFailed,
            "a flush failed, so writes may be lost; repair the device, detach and attach",
        ),
        (health::Fault::DataLost, Fault::DataLost, &lost),
        (
            health::Fault::WriteConflict,
            Fault::WriteConflict,
            "another process wrote to the disk under dirty data; stop it and check the filesystem",
        ),
    ];
    all.into_iter()
        .filter(|it| health.has(it.0))
        .map(|(_, fault, problem)| (fault, problem.to_owned()))
        .collect()
}

impl DiskStatus {
    fn of_served(disk: &Served, models: &Models, guarded: bool) -> Self {
        let stats = &*disk.stats;
        let (faults, problems): (Vec<Fault>, Vec<String>) =
            faults(stats, &disk.health).into_iter().unzip();
        let settings = models.subscribers.get(&disk.id).map(|subscriber| subscriber.settings);
        Self {
            name: disk.export.name.clone(),
            state: match faults[..] {
                _ if !disk.is_exported() => State::Detaching,
                [] => State::Serving,
                _ => State::Degraded,
            },
            faults,
            problems,
            path: Some(disk.path.display().to_string()),
            identity: Some(disk.identity.clone()),
            block_device: locked(&disk.block_device)
                .map(|_| super::ublk::link_path(&disk.export.name).display().to_string()),
            size_bytes: disk.export.size_bytes,
            sector_bytes: disk.export.sector_bytes,
            read_only: disk.export.is_read_only,
            mode: settings.map(|settings| settings.mode),
            admission: Some(locked(&disk.admission).to_string()),
            drain_rate_bytes: settings.and_then(|settings| settings.drain_bytes_per_second),
            connections: stats.connections.get(),
            reads: stats.requests[RequestKind::Read as usize].count(),
            writes: stats.requests[RequestKind::Write as usize].count(),
            ram_read_bytes: stats.from_ram_bytes.get(),
            flash_read_bytes: stats.from_flash_bytes.get(),
            disk_read_bytes: stats.from_disk_bytes.get(),
            flash_written_bytes: stats.flash_written_bytes.get(),
            ram_bytes: stats.ram_bytes.get(),
            cached_bytes: stats.cached_bytes.get(),
            quota_bytes: stats.quota_bytes.get(),
            dirty_bytes: stats.dirty_bytes.get(),
            lost_bytes: stats.lost_bytes.get(),
            checksum_errors: stats.checksum_errors.get(),
            cache_errors: stats.cache_errors.get(),
            disk_errors: stats.disk_errors.get(),
            guarded,
            foreign_writes: stats.foreign_writes.get(),
            positioning_seconds: stats.disk_speed().positioning_seconds,
            disk_bytes_per_second: stats.disk_speed().bytes_per_second,
            curve: models.planner.curve(disk.id).map_or(Vec::new(), |curve| curve_points(&curve)),
            tuning: models.planner.explanation(disk.id).map(|it| {
                TuningStatus::of(it, &disk.pins, models.planner.cost(disk.id).unwrap_or_default())
            }),
        }
    }

    fn of_absent(name: &str, absent: &Absent) -> Self {
        let (state, fault) = if absent.is_refused {
            (State::Refused, Fault::Refused)
        } else {
            (State::Missing, Fault::Missing)
        };
        let problem = absent.problem.strip_prefix(&format!("{name}: ")).unwrap_or(&absent.problem);
        let (name, dirty_bytes) = (name.to_owned(), absent.dirty_bytes.unwrap_or(0));
        Self {
            name,
            state,
            faults: vec![fault],
            problems: vec![problem.to_owned()],
            dirty_bytes,
            ..Self::default()
        }
    }
}

impl Daemon {
    pub(super) fn status(&self) -> Status {
        let served = self.all_served();
        let (guarded, guard_events, guard_dropped) = self.guard.report();
        let (mut disks, ram_bytes): (Vec<DiskStatus>, u64) = self.tuning.with(|models| {
            let disks = served
                .iter()
                .map(|disk| DiskStatus::of_served(disk, models, guarded.contains(&disk.id)))
                .collect();
            (disks, models.planner.config().ram_bytes)
        });
        disks.extend(
            locked(&self.absent).iter().map(|(name, absent)| DiskStatus::of_absent(name, absent)),
        );
        let failed = disks.iter().any(|disk| disk.faults.contains(&Fault::CacheFailed));
        let cache = self.cache.clone().map(|cache| CacheStatus { failed, ..cache });
        let mut probe = self.watch.status(&disks);
        let labelled: u64 = served.iter().map(|disk| disk.stats.labelled_requests.get()).sum();
        probe.loaded |= !guarded.is_empty() || labelled > 0;
        probe.events += guard_events + labelled;
        probe.dropped_events += guard_dropped;
        let cluster = self.cluster.as_ref().map(|cluster| cluster.status(self));
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            cache,
            ram_bytes,
            disks,
            probe,
            cluster,
        }
    }
}
