//! What `status --json` shows, and the metrics draw on.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::benefit::{Benefit, OwnerGain, Prospect};
use super::cache::CacheStatus;
use super::cluster::ClusterStatus;
use super::configuration::ConfigurationStatus;
use crate::engine::health::{self, Health};
use crate::engine::ranges::{ByteRanges, TroubledRanges};
use crate::engine::settings::Mode;
use crate::engine::stats::{RequestKind, Stats};
use crate::lifecycle::state::Absence;
use crate::model::cost::CostModel;
use crate::policy::explanation::Explanation;
use crate::policy::pins::{Pins, pinned};
use crate::policy::plan::Choice;
use crate::units::{GIB, MIB, TIB, format_size};

/// The sizes at which miss ratios are reported.
pub const CURVE_SIZES: [u64; 10] =
    [16 * MIB, 64 * MIB, 256 * MIB, GIB, 4 * GIB, 16 * GIB, 64 * GIB, 256 * GIB, TIB, 4 * TIB];
/// The busiest are reported, which bounds the metrics' labels.
const MAX_CATEGORIES: usize = 32;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// Of all disks.
    #[serde(default)]
    pub benefit: Option<Benefit>,
    pub cache: Option<CacheStatus>,
    pub ram_bytes: u64,
    pub disks: Vec<DiskStatus>,
    pub probe: ProbeStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<ClusterStatus>,
    /// Version 0.1.0 tells nothing of it.
    #[serde(default)]
    pub configuration: Option<ConfigurationStatus>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct ProbeStatus {
    pub loaded: bool,
    pub events: u64,
    pub dropped_events: u64,
    pub watched: Vec<WatchedStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct WatchedStatus {
    pub name: String,
    pub reads: u64,
    pub writes: u64,
    pub footprint_bytes: u64,
    pub curve: Vec<CurvePoint>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    #[default]
    Serving,
    /// Served, and not yet complete as its mode promises.
    Draining,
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
    Halted,
    StateUnwritable,
    BlockDeviceFailed,
    CacheMissing,
    DiskHung,
    DataUnreadable,
    DataUnwritable,
    NoFlush,
    MirrorDegraded,
    GuestFenced,
}

impl Fault {
    pub const ALL: [Self; 18] = {
        use Fault::*;
        [
            CacheFailed,
            DiskFailing,
            DiskFull,
            FlushFailed,
            DataLost,
            WriteConflict,
            Missing,
            Refused,
            Halted,
            StateUnwritable,
            BlockDeviceFailed,
            CacheMissing,
            DiskHung,
            DataUnreadable,
            DataUnwritable,
            NoFlush,
            MirrorDegraded,
            GuestFenced,
        ]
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
    /// Less than `size_bytes` where the block device could not grow with the disk.
    pub block_device_bytes: Option<u64>,
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub preferred_bytes: u64,
    pub read_only: bool,
    pub mode: Option<Mode>,
    /// The mode that it returns to once its cache allows that.
    pub wanted_mode: Option<Mode>,
    pub admission: Option<String>,
    pub drain_rate_bytes: Option<u64>,
    pub connections: u64,
    pub vhost_socket: Option<String>,
    pub one_writer: bool,
    /// The client that may write, with `one_writer`.
    pub writer: Option<String>,
    pub reads: u64,
    pub writes: u64,
    pub ram_read_bytes: u64,
    pub flash_read_bytes: u64,
    pub disk_read_bytes: u64,
    pub flash_written_bytes: u64,
    /// Whether background fill is on, what it has brought in, and the part of that which was read.
    pub fills: bool,
    pub filled_bytes: u64,
    pub used_fill_bytes: u64,
    pub warmed_bytes: u64,
    pub skipped_admission_bytes: u64,
    /// What clients' reads of the disk have taken.
    pub read_wait_seconds: f64,
    pub lets_sleep: bool,
    /// A `drain` runs a command, and until that ends, writes go to the disk.
    pub held_complete: bool,
    pub ram_bytes: u64,
    pub ram_quota_bytes: u64,
    pub cached_bytes: u64,
    /// The part of that which is served only once it has been compared with the disk.
    pub unverified_bytes: u64,
    /// The flash whose index has yet to be loaded.
    pub unloaded_bytes: u64,
    /// The RAM that its index takes.
    pub index_bytes: u64,
    /// The memory limit keeps `quota_bytes` below its share of the flash.
    pub short_of_memory: bool,
    pub quota_bytes: u64,
    pub dirty_bytes: u64,
    pub lost_bytes: u64,
    pub unreadable_bytes: u64,
    pub unwritable_bytes: u64,
    pub lost_ranges: ByteRanges,
    pub unreadable_ranges: ByteRanges,
    pub unwritable_ranges: ByteRanges,
    pub checksum_errors: u64,
    pub cache_errors: u64,
    pub disk_errors: u64,
    pub guarded: bool,
    pub foreign_writes: u64,
    pub positioning_seconds: Option<f64>,
    pub disk_bytes_per_second: Option<f64>,
    pub benefit: Option<Benefit>,
    /// Those that gain most.
    pub owners: Vec<OwnerGain>,
    pub prospects: Vec<Prospect>,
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
    pub fn of(explanation: &Explanation, pins: &Pins, cost: CostModel) -> Self {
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

pub fn curve_points(curve: &crate::model::curve::Curve) -> Vec<CurvePoint> {
    let point = |cache_bytes: u64| CurvePoint {
        cache_bytes,
        miss_ratio: finite(curve.miss_ratio(cache_bytes)),
    };
    CURVE_SIZES.map(point).into()
}

pub fn faults(
    stats: &Stats,
    health: &Health,
    ranges: &TroubledRanges,
) -> impl Iterator<Item = (Fault, String)> {
    let describe = |fault: health::Fault| {
        use health::Fault::*;
        let (fault, problem) = match fault {
            CacheFailed => {
                let cause = health.cache_problem();
                let next = "it is tried again, so replace it if this lasts";
                return (
                    Fault::CacheFailed,
                    format!("the cache device has failed: {cause}; {next}"),
                );
            }
            CacheMissing => {
                let cause = health.cache_problem();
                return (Fault::CacheMissing, format!("it is served without its cache: {cause}"));
            }
            MirrorDegraded => (
                Fault::MirrorDegraded,
                "its cache has one working member of two; replace the other, unless it is being copied to",
            ),
            DiskHung => {
                (Fault::DiskHung, "the disk does not answer, so its requests wait; check it")
            }
            DataUnreadable => {
                let (amount, ranges) =
                    (format_size(stats.unreadable_bytes.get()), &ranges.unreadable);
                let problem =
                    format!("{amount} of dirty data cannot be read from the cache ({ranges})");
                return (Fault::DataUnreadable, problem + "; it is tried again");
            }
            DataUnwritable => {
                let (amount, ranges) =
                    (format_size(stats.unwritable_bytes.get()), &ranges.unwritable);
                let problem = format!("the disk refuses {amount} of dirty data ({ranges})");
                return (Fault::DataUnwritable, problem + "; it is kept and tried again");
            }
            NoFlush => (
                Fault::NoFlush,
                "its server offers no flush, so flushed writes may be lost with its power; use one that does",
            ),
            DiskFailing => (Fault::DiskFailing, "the disk's latest operation failed; see the log"),
            DiskFull => {
                (Fault::DiskFull, "the filesystem under the disk's file is full; free some space")
            }
            FlushFailed => (
                Fault::FlushFailed,
                "a flush failed, so writes may be lost; repair the device, detach and attach",
            ),
            DataLost => {
                let amount = format_size(stats.lost_bytes.get());
                let problem = format!("{amount} of dirty data is lost ({})", ranges.lost);
                return (Fault::DataLost, problem + "; reads of it fail until it is overwritten");
            }
            WriteConflict => (
                Fault::WriteConflict,
                "another process wrote to the disk under dirty data; stop it and check the filesystem",
            ),
            StateUnwritable => (
                Fault::StateUnwritable,
                "write-back is off, as the state folder cannot be written; repair that, then set the mode",
            ),
            BlockDeviceFailed => (
                Fault::BlockDeviceFailed,
                "nobody serves its block device; restart ringcache, or detach --disconnect",
            ),
            GuestFenced => (
                Fault::GuestFenced,
                "a guest gets only errors, as the disk may have changed under it; start that guest anew",
            ),
            Halted => (
                Fault::Halted,
                "it has halted to protect its data; restart ringcache, and report this bug",
            ),
        };
        (fault, problem.to_owned())
    };
    health.faults().map(describe)
}

impl DiskStatus {
    /// What a served disk's counters and health say. `is_open` is whether it takes new clients.
    pub fn of_served(stats: &Stats, health: &Health, mode: Mode, is_open: bool) -> Self {
        let ranges = health.troubled_ranges();
        let (faults, problems): (Vec<Fault>, Vec<String>) = faults(stats, health, &ranges).unzip();
        Self {
            state: match faults[..] {
                _ if !is_open => State::Detaching,
                [] if mode != Mode::WriteBack && health.has_dirty_data() => State::Draining,
                [] => State::Serving,
                _ => State::Degraded,
            },
            faults,
            problems,
            mode: Some(mode),
            block_device_bytes: Some(health.block_device_bytes.load(Relaxed)).filter(|&it| it > 0),
            connections: stats.connections.get(),
            one_writer: health.writers.is_enforced(),
            writer: health.writers.writer().map(|client| client.to_string()),
            reads: stats.requests[RequestKind::Read as usize].count(),
            writes: stats.requests[RequestKind::Write as usize].count(),
            ram_read_bytes: stats.from_ram_bytes.get(),
            flash_read_bytes: stats.from_flash_bytes.get(),
            disk_read_bytes: stats.from_disk_bytes.get(),
            flash_written_bytes: stats.flash_written_bytes.get(),
            fills: stats.fills.is_set(),
            filled_bytes: stats.filled_bytes.get(),
            used_fill_bytes: stats.used_fill_bytes.get(),
            skipped_admission_bytes: stats.skipped_bytes.get(),
            warmed_bytes: stats.warmed_bytes.get(),
            read_wait_seconds: stats.read_wait_ns.get() as f64 / 1e9,
            ram_bytes: stats.ram_bytes.get(),
            ram_quota_bytes: stats.ram_quota_bytes.get(),
            cached_bytes: stats.cached_bytes.get(),
            unverified_bytes: stats.unverified_bytes.get(),
            unloaded_bytes: stats.unloaded_bytes.get(),
            index_bytes: stats.index_bytes.get(),
            short_of_memory: stats.indexable_bytes().is_some(),
            quota_bytes: stats.quota_bytes.get(),
            dirty_bytes: stats.dirty_bytes.get(),
            lost_bytes: stats.lost_bytes.get(),
            unreadable_bytes: stats.unreadable_bytes.get(),
            unwritable_bytes: stats.unwritable_bytes.get(),
            lost_ranges: ranges.lost,
            unreadable_ranges: ranges.unreadable,
            unwritable_ranges: ranges.unwritable,
            checksum_errors: stats.checksum_errors.get(),
            cache_errors: stats.cache_errors.get(),
            disk_errors: stats.disk_errors.get(),
            foreign_writes: stats.foreign_writes.get(),
            positioning_seconds: stats.disk_speed().positioning_seconds,
            disk_bytes_per_second: stats.disk_speed().bytes_per_second,
            ..Self::default()
        }
    }

    /// How to get what the disk has and its block device has not.
    pub fn size_hint(&self) -> Option<String> {
        let shown_bytes = self.block_device_bytes.filter(|&bytes| bytes < self.size_bytes)?;
        Some(format!(
            "its block device stays at {} of {}, since this kernel cannot grow one that is in use; \
             unmount it, and run: ringcache resize {}",
            format_size(shown_bytes),
            format_size(self.size_bytes),
            self.name
        ))
    }

    pub fn of_absent(name: &str, absence: &Absence, is_refused: bool) -> Self {
        let (state, fault) = if is_refused {
            (State::Refused, Fault::Refused)
        } else if absence.is_hung {
            (State::Missing, Fault::DiskHung)
        } else {
            (State::Missing, Fault::Missing)
        };
        let problem =
            absence.problem.strip_prefix(&format!("{name}: ")).unwrap_or(&absence.problem);
        let (name, dirty_bytes) = (name.to_owned(), absence.dirty_bytes.unwrap_or(0));
        let (faults, problems) = (vec![fault], vec![problem.to_owned()]);
        Self { name, state, faults, problems, dirty_bytes, ..Self::default() }
    }
}
