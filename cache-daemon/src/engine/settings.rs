//! What an operator or the tuner can change about a disk while it is served.

use serde::{Deserialize, Serialize};

use crate::model::retention::Writes;
use crate::policy::planner::Assignment;
use crate::policy::ram::{RamPolicy, SizeFilter};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Writes go to the disk, and to flash if the admission policy wants them
    #[default]
    WriteThrough,
    /// Writes go to flash, and to the disk later
    WriteBack,
    /// Writes go to the disk alone
    WriteAround,
    /// Reads and writes go to the disk alone
    PassThrough,
}

impl Mode {
    pub fn writes(self) -> Writes {
        match self {
            Self::WriteThrough => Writes::ByPolicy,
            Self::WriteBack => Writes::Cached,
            Self::WriteAround | Self::PassThrough => Writes::Uncached,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::WriteThrough => "write-through",
            Self::WriteBack => "write-back",
            Self::WriteAround => "write-around",
            Self::PassThrough => "pass-through",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum BackgroundFill {
    /// For rotational disks under --admission auto
    #[default]
    Auto,
    On,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub mode: Mode,
    pub ram_bytes: u64,
    /// Fixed once the disk is attached.
    pub ram_policy: RamPolicy,
    pub ram_filter: SizeFilter,
    pub quota_segments: u32,
    /// For the index and admission's histories. A log that would need more stays below its quota.
    pub index_bytes: u64,
    /// The share of the quota that may be dirty.
    pub dirty_percent: u8,
    pub drain_bytes_per_second: Option<u64>,
    pub background_fill: BackgroundFill,
    /// With this, background work lets the disk sleep, until dirty data has waited so long.
    pub sleeping_dirty_ns: Option<u64>,
}

pub const DEFAULT_DIRTY_PERCENT: u8 = 50;

impl Settings {
    /// The part of `index_bytes` that admission's histories have.
    pub fn history_bytes(&self) -> u64 {
        self.index_bytes / 6
    }

    /// With the share of the cache that the planner has assigned.
    pub fn with_share(self, assignment: &Assignment) -> Self {
        let Assignment { ram_bytes, ram_policy, ram_filter, quota_segments, index_bytes, .. } =
            *assignment;
        let background_fill = match self.background_fill {
            BackgroundFill::Auto if !assignment.is_tuned => BackgroundFill::Off,
            chosen => chosen,
        };
        Self {
            ram_bytes,
            ram_policy,
            ram_filter,
            quota_segments,
            index_bytes,
            background_fill,
            ..self
        }
    }
}

/// How much of a cache's metadata a start reads before it serves, beside what dirty data needs.
#[derive(Clone, Copy, Debug)]
pub struct StartLimits {
    /// A cache with more segments is not scanned, and its logs keep trails.
    pub scanned_segments: u32,
    /// Of a full cache, the entries of so many of the newest slots are loaded.
    pub loaded_slots: u64,
    /// After each segment that is loaded later. The simulation's logs are too short to take any time.
    pub loading_pause_ns: u64,
}

impl StartLimits {
    pub const QUICK: Self =
        Self { scanned_segments: 512, loaded_slots: 1 << 18, loading_pause_ns: 0 };
    pub const NONE: Self =
        Self { scanned_segments: u32::MAX, loaded_slots: u64::MAX, ..Self::QUICK };
}
