//! The answer with which a report ends.

mod notes;
mod tables;
mod text;

use serde::Serialize;

pub(super) use self::text::AdviceText;
use super::Speed;
use super::costs::{Basis, Cost};

pub const DAY_SECONDS: f64 = 86_400.0;
/// Less than this is too short an observation.
pub const LEAST_SECONDS: f64 = 600.0;
pub const LEAST_REQUESTS: u64 = 1000;

/// What is supposed of the SSD: a consumer's model, without a capacitor to answer flushes.
pub const SSD_READ_SECONDS: f64 = 0.0001;
pub const SSD_FLUSH_SECONDS: f64 = 0.001;
pub const SSD_RATED_DRIVE_WRITES: f64 = 600.0;
/// An SSD that would not last as long as its warranty wears out early.
pub const WANTED_LIFE_YEARS: f64 = 5.0;
pub const YEAR_DAYS: f64 = 365.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Helps,
    HelpsWithWriteBack,
    DoesNotHelp,
    NoTraffic,
}

#[derive(Clone, Debug, Serialize)]
pub struct Advice {
    pub verdict: Verdict,
    /// Then the verdict is a first impression.
    pub too_short: bool,
    pub basis: Basis,
    /// Absent for traces without times.
    pub observed_seconds: Option<f64>,
    pub requests: u64,
    /// The share of them that was replayed.
    pub sampled_share: f64,
    pub uncached: Cost,
    pub uncached_latency: Latency,
    pub sizes: Vec<SizeAdvice>,
    /// The size beyond which more buys little.
    pub cache_bytes: Option<u64>,
    /// This and the next three hold at that size.
    pub write_back_helps: bool,
    /// Whether to buy a second SSD, for write-back.
    pub mirror: bool,
    /// In a mode that is advised.
    pub wears_out_early: bool,
    /// By the disks' curves.
    pub miss_ratio: Option<f64>,
    /// At that size, largest first. A disk that is not listed is best left uncached.
    pub split: Vec<Share>,
    pub command: Option<String>,
    #[serde(skip)]
    pub remarks: Remarks,
}

/// What only the wording needs.
#[derive(Clone, Debug, Default)]
pub struct Remarks {
    /// The command has placeholders for these.
    pub lacks_disk_paths: bool,
    pub lacks_cache_path: bool,
    /// Of the disks that had traffic.
    pub speeds: Vec<Speed>,
    /// The share of the observed time for which the busiest disk has worked.
    pub busiest_share: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct SizeAdvice {
    pub cache_bytes: u64,
    /// The smallest that is sold and has room for this cache.
    pub ssd_bytes: u64,
    /// What `serve` takes at most, if the cache holds runs of 64 KiB, and if it holds scattered blocks.
    pub ram_bytes: u64,
    pub most_ram_bytes: u64,
    pub write_through: Prediction,
    pub write_back: Option<Prediction>,
}

/// Means, without any time in a queue. Each is absent if there was no such request.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub read_seconds: Option<f64>,
    /// Of a flush that follows a write.
    pub commit_seconds: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Prediction {
    #[serde(flatten)]
    pub cost: Cost,
    /// Of the disks' time, with reads, writes and flushes.
    pub saved_share: f64,
    /// The least and the most, at the advised size, if it rests on a sample.
    pub saved_share_range: Option<[f64; 2]>,
    pub latency: Latency,
    pub flash_bytes_per_day: Option<u64>,
    /// Once the first filling is over, and the endurance budget holds.
    pub lasting_flash_bytes_per_day: Option<u64>,
    pub ssd_life_years: Option<f64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Share {
    pub name: String,
    pub cache_bytes: u64,
    pub saved_share: f64,
}

impl SizeAdvice {
    pub fn prediction(&self, writes_back: bool) -> &Prediction {
        self.write_back.as_ref().filter(|_| writes_back).unwrap_or(&self.write_through)
    }
}

impl Prediction {
    pub fn wears_out_early(&self) -> bool {
        self.ssd_life_years.is_some_and(|years| years < WANTED_LIFE_YEARS)
    }
}

impl Advice {
    pub fn chosen(&self) -> Option<&SizeAdvice> {
        self.sizes.iter().find(|size| Some(size.cache_bytes) == self.cache_bytes)
    }

    /// Whether the command does.
    pub fn writes_back(&self) -> bool {
        self.verdict == Verdict::HelpsWithWriteBack
    }
}
