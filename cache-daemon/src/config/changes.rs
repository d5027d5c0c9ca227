//! What `set` changes: every setting that a running daemon can take, but the cache's devices.

use std::num::NonZeroU16;

use clap::builder::BoolishValueParser;
use serde::{Deserialize, Serialize};

use super::options::{Amount, Bytes, CacheOptions, Percent, Rate, Seconds, Spelt};
use super::serve::{Config, DiskSpec};
use crate::engine::settings::{BackgroundFill, Mode};
use crate::policy::pins::Pin;
use crate::policy::planner::AdmissionRule;
use crate::policy::split::Split;

#[derive(Clone, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[serde(default)]
#[group(skip)]
pub struct Changes {
    /// Where writes go. Leaving write-back returns once the disk has all dirty data
    #[arg(long)]
    pub mode: Option<Mode>,
    /// What is written to flash, as for serve
    #[arg(long, value_name = "POLICY")]
    pub admission: Option<Spelt<AdmissionRule>>,
    /// The most dirty data written to a disk a second, or off
    #[arg(long, value_name = "SIZE")]
    pub drain_rate: Option<Spelt<Rate>>,
    /// Never wake the disk for background work
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on",
          value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub let_sleep: Option<bool>,
    /// The least flash that the disk NAME has
    #[arg(long, value_name = "SIZE", requires = "name")]
    pub min_quota: Option<Spelt<Bytes>>,
    /// The most flash that the disk NAME has
    #[arg(long, value_name = "SIZE", requires = "name")]
    pub max_quota: Option<Spelt<Bytes>>,
    /// Size of the RAM tier, which all disks share
    #[arg(long, value_name = "SIZE")]
    pub ram: Option<Spelt<Bytes>>,
    #[command(flatten, next_help_heading = "For all disks")]
    #[serde(flatten)]
    pub shared: SharedChanges,
}

#[derive(Clone, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[serde(default)]
#[group(conflicts_with = "name")]
pub struct SharedChanges {
    /// The most RAM in all
    #[arg(long, value_name = "SIZE")]
    memory_limit: Option<Spelt<Bytes>>,
    /// The share of a disk's flash that may be dirty
    #[arg(long, value_name = "PERCENT")]
    dirty_limit: Option<Spelt<Percent>>,
    /// How long dirty data waits for a disk that is let sleep
    #[arg(long, value_name = "DURATION")]
    max_dirty_age: Option<Spelt<Seconds>>,
    /// Write all dirty data to the disks before a stop
    #[arg(long, value_name = "on|off", num_args = 0..=1, default_missing_value = "on",
          value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    drain_at_stop: Option<bool>,
    /// Read the neighbourhoods of misses into flash while the disk is idle
    #[arg(long, value_name = "WHEN")]
    background_fill: Option<BackgroundFill>,
    /// How the flash and the RAM tier are divided among the disks
    #[arg(long)]
    split: Option<Split>,
    /// Fix the policy of the categories that match, in place of all earlier pins. Repeatable
    #[arg(long, value_name = "CATEGORY=POLICY")]
    pin: Vec<Spelt<Pin>>,
    /// Drop all pins
    #[arg(long, conflicts_with = "pin")]
    no_pins: bool,
    /// The most NBD connections at a time. Those that are open stay
    #[arg(long, value_name = "NUMBER")]
    max_connections: Option<NonZeroU16>,
    /// The cache's endurance budget
    #[arg(long, value_name = "NUMBER")]
    drive_writes_per_day: Option<Spelt<Amount>>,
    /// What a disk takes to position its head
    #[arg(long, value_name = "DURATION")]
    positioning_time: Option<Spelt<Seconds>>,
    /// What a disk transfers a second
    #[arg(long, value_name = "SIZE")]
    disk_bandwidth: Option<Spelt<Rate>>,
    /// The seconds of disk time that a GiB of flash wear is worth
    #[arg(long, value_name = "NUMBER")]
    flash_cost: Option<Spelt<Amount>>,
}

impl Changes {
    /// Whether version 0.1.0 has all of them. It passes over the others without a word.
    pub fn are_known_to_all_versions(&self) -> bool {
        let &Self { mode, admission, drain_rate, ram, .. } = self;
        *self == Self { mode, admission, drain_rate, ram, ..Self::default() }
    }

    /// Whether there is one that only matters where writes are taken.
    pub fn concern_writes(&self) -> bool {
        self.mode.is_some() || self.drain_rate.is_some() || self.shared.dirty_limit.is_some()
    }

    pub fn apply_to_disk(&self, disk: &mut DiskSpec) {
        disk.mode = self.mode.or(disk.mode);
        disk.admission = self.admission.or(disk.admission);
        disk.drain_rate = self.drain_rate.or(disk.drain_rate);
        disk.let_sleep = self.let_sleep.or(disk.let_sleep);
        disk.min_quota = self.min_quota.or(disk.min_quota);
        disk.max_quota = self.max_quota.or(disk.max_quota);
    }

    /// For changes to all disks, which take the place of a disk's own settings.
    pub fn overrule(&self, disk: &mut DiskSpec) {
        disk.mode.take_if(|_| self.mode.is_some());
        disk.admission.take_if(|_| self.admission.is_some());
        disk.drain_rate.take_if(|_| self.drain_rate.is_some());
        disk.let_sleep.take_if(|_| self.let_sleep.is_some());
    }

    pub fn apply_to_all(&self, config: &mut Config) {
        let (&Self { mode, admission, drain_rate, ram, .. }, shared) = (self, &self.shared);
        let &SharedChanges { memory_limit, dirty_limit, background_fill, split, .. } = shared;
        let &SharedChanges {
            drive_writes_per_day,
            positioning_time,
            disk_bandwidth,
            flash_cost,
            ..
        } = shared;
        let options = CacheOptions {
            mode,
            admission,
            drain_rate,
            ram,
            memory_limit,
            dirty_limit,
            background_fill,
            split,
            drive_writes_per_day,
            positioning_time,
            disk_bandwidth,
            flash_cost,
            cache_size: None,
            ram_policy: None,
        };
        config.options = options.or(config.options.clone());
        config.let_sleep = self.let_sleep.unwrap_or(config.let_sleep);
        config.drain_at_stop = shared.drain_at_stop.unwrap_or(config.drain_at_stop);
        config.max_dirty_age = shared.max_dirty_age.or(config.max_dirty_age);
        config.max_connections = shared.max_connections.or(config.max_connections);
        if shared.no_pins || !shared.pin.is_empty() {
            config.pin.clone_from(&shared.pin);
        }
        config.disk.iter_mut().for_each(|disk| self.overrule(disk));
    }
}
