//! The settings that `serve` and `replay` share, as flags and as keys of the configuration file.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::memory::Footprint;
use crate::engine::format::layout::Layout;
use crate::engine::settings::{BackgroundFill, DEFAULT_DIRTY_PERCENT, Mode, Settings};
use crate::model::cost::CostModel;
use crate::model::service::DiskSpeed;
use crate::policy::endurance::Terms;
use crate::policy::planner::{AdmissionRule, PlannerConfig};
use crate::policy::ram::{RamPolicy, SizeFilter};
use crate::policy::split::Split;
use crate::units::{GIB, MIB, parse_duration, parse_size};

/// A value with one spelling, on the command line, in the file and on the control socket.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spelt<T>(pub T);

impl<T: FromStr<Err = String>> FromStr for Spelt<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self)
    }
}

impl<'de, T: FromStr<Err = String>> Deserialize<'de> for Spelt<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text.parse().map_err(D::Error::custom),
            other => other.to_string().parse().map_err(D::Error::custom),
        }
    }
}

impl<T: Display> Serialize for Spelt<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes(pub u64);

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_size(text).map(Self)
    }
}

impl Display for Bytes {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

/// Bytes a second. Zero is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(u64);

impl Rate {
    pub fn limit(self) -> Option<u64> {
        Some(self.0).filter(|&bytes| bytes > 0)
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = if text == "off" { "0" } else { text.trim_end_matches("/s") };
        let invalid = |_| format!("'{text}' is not a rate; write bytes a second, like 50M, or off");
        parse_size(size).map(Self).map_err(invalid)
    }
}

impl Display for Rate {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Percent(pub u8);

impl FromStr for Percent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let percent = text.trim_end_matches('%').parse().ok().filter(|it| (1..=90).contains(it));
        percent.map(Self).ok_or_else(|| format!("'{text}' is not a share; write 1% to 90%"))
    }
}

impl Display for Percent {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}%", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Amount(pub f64);

impl FromStr for Amount {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let amount = text.parse().ok().filter(|it| (0.0..1e12).contains(it));
        amount
            .map(Self)
            .ok_or_else(|| format!("'{text}' is not an amount; write it like 30 or 0.5"))
    }
}

impl Display for Amount {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seconds(pub f64);

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_duration(text).map(|duration| Self(duration.as_secs_f64()))
    }
}

impl Display for Seconds {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        humantime::format_duration(Duration::try_from_secs_f64(self.0).unwrap_or(Duration::MAX))
            .fmt(out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeout(pub Duration);

impl FromStr for Timeout {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let allowed = Duration::from_millis(100)..=Duration::from_secs(86_400);
        Some(parse_duration(text)?).filter(|it| allowed.contains(it)).map(Self).ok_or_else(|| {
            format!("'{text}' is not a timeout; write one from 100ms to 24h, like 30s")
        })
    }
}

#[derive(Clone, Debug, Default, clap::Args, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct CacheOptions {
    /// Size of the flash cache [default: all of --cache]
    #[arg(long, value_name = "SIZE")]
    pub cache_size: Option<Spelt<Bytes>>,
    /// Size of the RAM tier; 0 turns it off [default: 1/16 of the flash, at most 1G; 256M without]
    #[arg(long, value_name = "SIZE")]
    pub ram: Option<Spelt<Bytes>>,
    /// The most RAM in all; beyond it, clean data is evicted [default: half of the host's for the index]
    #[arg(long, value_name = "SIZE")]
    pub memory_limit: Option<Spelt<Bytes>>,
    /// Where writes go [default: write-through]
    #[arg(long)]
    pub mode: Option<Mode>,
    /// What is written to flash: auto, never, on-second-miss, on-miss, on-write,
    /// prefetch-on-second-miss, prefetch-on-miss or prefetch-on-write [default: auto]
    #[arg(long, value_name = "POLICY")]
    pub admission: Option<Spelt<AdmissionRule>>,
    /// Read the neighbourhoods of misses into flash while the disk is idle [default: auto]
    #[arg(long, value_name = "WHEN")]
    pub background_fill: Option<BackgroundFill>,
    /// What stays in RAM [default: lru with flash, else tinylfu-av]
    #[arg(long, value_name = "POLICY")]
    pub ram_policy: Option<RamPolicy>,
    /// How the flash and the RAM tier are divided among the disks [default: auto]
    #[arg(long)]
    pub split: Option<Split>,
    /// The share of a disk's flash that may be dirty [default: 50%]
    #[arg(long, value_name = "PERCENT")]
    pub dirty_limit: Option<Spelt<Percent>>,
    /// The most dirty data written to each disk a second [default: off]
    #[arg(long, value_name = "SIZE")]
    pub drain_rate: Option<Spelt<Rate>>,
    /// The cache's endurance budget. Writes within it are free, and automatic admission keeps
    /// within one that is given [default: 0.3]
    #[arg(long, value_name = "NUMBER", help_heading = "Costs")]
    pub drive_writes_per_day: Option<Spelt<Amount>>,
    /// What a disk takes to position its head [default: as measured, else 10ms]
    #[arg(long, value_name = "DURATION", help_heading = "Costs")]
    pub positioning_time: Option<Spelt<Seconds>>,
    /// What a disk transfers a second [default: as measured, else 200MB]
    #[arg(long, value_name = "SIZE", help_heading = "Costs")]
    pub disk_bandwidth: Option<Spelt<Rate>>,
    /// The seconds of disk time that a GiB of flash wear is worth [default: 0 within the
    /// endurance budget, else 30]
    #[arg(long, value_name = "NUMBER", help_heading = "Costs")]
    pub flash_cost: Option<Spelt<Amount>>,
}

impl CacheOptions {
    /// Takes from `file` what the flags left open.
    pub fn or(self, file: Self) -> Self {
        Self {
            cache_size: self.cache_size.or(file.cache_size),
            ram: self.ram.or(file.ram),
            memory_limit: self.memory_limit.or(file.memory_limit),
            mode: self.mode.or(file.mode),
            admission: self.admission.or(file.admission),
            background_fill: self.background_fill.or(file.background_fill),
            ram_policy: self.ram_policy.or(file.ram_policy),
            split: self.split.or(file.split),
            dirty_limit: self.dirty_limit.or(file.dirty_limit),
            drain_rate: self.drain_rate.or(file.drain_rate),
            drive_writes_per_day: self.drive_writes_per_day.or(file.drive_writes_per_day),
            positioning_time: self.positioning_time.or(file.positioning_time),
            disk_bandwidth: self.disk_bandwidth.or(file.disk_bandwidth),
            flash_cost: self.flash_cost.or(file.flash_cost),
        }
    }

    pub fn cache_bytes(&self) -> Option<u64> {
        self.cache_size.map(|size| size.0.0)
    }

    pub fn set_cache_bytes(&mut self, size_bytes: Option<u64>) {
        self.cache_size = size_bytes.map(|bytes| Spelt(Bytes(bytes)));
    }

    pub fn admission_rule(&self) -> AdmissionRule {
        self.admission.map_or(AdmissionRule::Auto, |rule| rule.0)
    }

    pub fn given_speed(&self) -> DiskSpeed {
        let bandwidth = self.disk_bandwidth.and_then(|rate| rate.0.limit());
        DiskSpeed {
            positioning_seconds: self.positioning_time.map(|time| time.0.0),
            bytes_per_second: bandwidth.map(|bytes| bytes as f64),
        }
    }

    pub fn cost(&self) -> CostModel {
        let cost = self.given_speed().apply_to(CostModel::default());
        let flash_seconds_per_gib = self.flash_cost.map_or(cost.flash_seconds_per_gib, |it| it.0.0);
        CostModel { flash_seconds_per_gib, ..cost }
    }

    pub fn endurance_terms(&self) -> Terms {
        let [drive_writes_per_day, flash_seconds_per_gib] =
            [self.drive_writes_per_day, self.flash_cost].map(|given| given.map(|it| it.0.0));
        Terms { drive_writes_per_day, flash_seconds_per_gib }
    }

    /// The RAM tier beside a cache of this size.
    pub fn ram_bytes(&self, cache_bytes: Option<u64>) -> u64 {
        let default_bytes = cache_bytes.map_or(256 * MIB, |bytes| (bytes / 16).min(GIB));
        self.ram.map_or(default_bytes, |size| size.0.0)
    }

    /// With one disk, which has no block device.
    pub fn footprint(&self, layout: Option<&Layout>) -> Footprint {
        Footprint {
            flash_bytes: layout.map_or(0, Layout::data_bytes),
            ram_tier_bytes: self.ram_bytes(layout.map(|layout| layout.size_bytes)),
            disks: 1,
            queue_bytes: 0,
            given_limit_bytes: self.memory_limit.map(|size| size.0.0),
        }
    }

    pub fn planner_config(&self, layout: Option<&Layout>, reports_curves: bool) -> PlannerConfig {
        PlannerConfig {
            segments: layout.map_or(0, |layout| layout.segments),
            segment_bytes: layout.map_or(0, Layout::segment_bytes),
            ram_bytes: self.ram_bytes(layout.map(|layout| layout.size_bytes)),
            index_bytes: self.footprint(layout).index_bytes(),
            cost: self.cost(),
            ram_policy: self.ram_policy.unwrap_or(RamPolicy::best(layout.is_some())),
            split: self.split.unwrap_or_default(),
            reports_curves,
        }
    }

    /// A disk's settings, before the planner has given it a share.
    pub fn settings(&self) -> Settings {
        Settings {
            mode: self.mode.unwrap_or_default(),
            ram_bytes: 0,
            ram_policy: RamPolicy::Lru,
            ram_filter: SizeFilter::OPEN,
            quota_segments: 0,
            index_bytes: u64::MAX,
            dirty_percent: self.dirty_limit.map_or(DEFAULT_DIRTY_PERCENT, |share| share.0.0),
            drain_bytes_per_second: self.drain_rate.and_then(|rate| rate.0.limit()),
            background_fill: self.background_fill.unwrap_or_default(),
            sleeping_dirty_ns: None,
        }
    }
}
