//! Fits a disk's positioning time and bandwidth to the times that its reads take.

use std::ops::Range;

use super::cost::{CostModel, Head};
use crate::units::MIB;

/// Each read counts for this much less with every later one.
const FADE: f64 = 0.9995;
/// An estimate needs this many seeks, and sizes that differ this much, to rest on.
const MIN_SEEKS: f64 = 64.0;
const MIN_SIZE_SPREAD_MIB2: f64 = 1.0;
/// A longer wait is a spin-up or a retry.
const MAX_SERVICE_SECONDS: f64 = 1.0;
/// What positions faster than this is no hard disk. It keeps the default prices, since its
/// owner has asked for a cache, and at its own prices nothing would be admitted.
const MIN_POSITIONING_SECONDS: f64 = 0.001;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DiskSpeed {
    pub positioning_seconds: Option<f64>,
    pub bytes_per_second: Option<f64>,
}

impl DiskSpeed {
    /// Takes from `other` what this leaves open.
    pub fn or(self, other: Self) -> Self {
        Self {
            positioning_seconds: self.positioning_seconds.or(other.positioning_seconds),
            bytes_per_second: self.bytes_per_second.or(other.bytes_per_second),
        }
    }

    pub fn if_hard_disk(self) -> Self {
        let is_hard_disk = self.positioning_seconds.is_some_and(|it| it >= MIN_POSITIONING_SECONDS);
        if is_hard_disk { self } else { Self::default() }
    }

    pub fn apply_to(self, cost: CostModel) -> CostModel {
        CostModel {
            positioning_seconds: self.positioning_seconds.unwrap_or(cost.positioning_seconds),
            disk_bytes_per_second: self.bytes_per_second.unwrap_or(cost.disk_bytes_per_second),
            ..cost
        }
    }
}

/// What the probe has learnt from the requests that a disk has completed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Measurement {
    pub speed: DiskSpeed,
    /// In the order in which the writes were made. Zero if that is unknown.
    pub write_seeks: u64,
}

/// Least squares of seconds against seeks (0 or 1) and MiB, kept as fading sums of products.
#[derive(Clone, Copy, Debug, Default)]
pub struct ServiceTimes {
    /// Old reads count as much as new ones.
    never_fades: bool,
    head: Head,
    busy_until_ns: u64,
    seeks: f64,
    seek_mib: f64,
    mib_squared: f64,
    seek_seconds: f64,
    mib_seconds: f64,
}

impl ServiceTimes {
    pub fn without_fading() -> Self {
        Self { never_fades: true, ..Self::default() }
    }

    /// Takes operations in their order of completion. Writes only keep the disk busy, since its
    /// own cache hides their time.
    pub fn observe(&mut self, bytes: &Range<u64>, times_ns: Range<u64>, is_read: bool) {
        // A disk does one thing at a time, so the wait behind the previous operation is not service.
        let started_ns =
            times_ns.start.max(std::mem::replace(&mut self.busy_until_ns, times_ns.end));
        let seconds = times_ns.end.saturating_sub(started_ns) as f64 / 1e9;
        let seek = f64::from(self.head.seek(bytes.start, bytes.end - bytes.start));
        if is_read && seconds < MAX_SERVICE_SECONDS {
            let mib = (bytes.end - bytes.start) as f64 / MIB as f64;
            let fade = if self.never_fades { 1.0 } else { FADE };
            self.seeks = self.seeks * fade + seek;
            self.seek_mib = self.seek_mib * fade + seek * mib;
            self.mib_squared = self.mib_squared * fade + mib * mib;
            self.seek_seconds = self.seek_seconds * fade + seek * seconds;
            self.mib_seconds = self.mib_seconds * fade + mib * seconds;
        }
    }

    pub fn speed(&self) -> DiskSpeed {
        if self.seeks < MIN_SEEKS {
            return DiskSpeed::default();
        }
        let spread = self.mib_squared - self.seek_mib * self.seek_mib / self.seeks;
        let slope = (self.mib_seconds - self.seek_mib * self.seek_seconds / self.seeks) / spread;
        let seconds_per_mib = (spread >= MIN_SIZE_SPREAD_MIB2 && slope > 0.0).then_some(slope);
        let assumed = MIB as f64 / CostModel::default().disk_bytes_per_second;
        let transfer_seconds = self.seek_mib * seconds_per_mib.unwrap_or(assumed);
        DiskSpeed {
            positioning_seconds: Some(
                ((self.seek_seconds - transfer_seconds) / self.seeks).max(0.0),
            ),
            bytes_per_second: seconds_per_mib.map(|seconds| MIB as f64 / seconds),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A disk of 8 ms on average and 150 MB/s, with a queue of four.
    fn fitted(sizes: &[u64]) -> DiskSpeed {
        let (mut times, mut random) = (ServiceTimes::default(), fastrand::Rng::with_seed(1));
        let (mut now_ns, mut end, mut queued_ns) = (0, 0, [0; 4]);
        for nth in 0..5000 {
            let seeks = random.u8(..4) > 0;
            let start = if seeks { random.u64(..1 << 40) } else { end };
            end = start + sizes[random.usize(..sizes.len())];
            now_ns +=
                u64::from(seeks) * random.u64(2_000_000..14_000_000) + (end - start) * 1000 / 150;
            times.observe(
                &(start..end),
                std::mem::replace(&mut queued_ns[nth % 4], now_ns)..now_ns,
                true,
            );
        }
        times.speed()
    }

    #[test]
    fn finds_both_constants_behind_a_queue() {
        let speed = fitted(&[4096, 65536, MIB]);
        assert!((speed.positioning_seconds.unwrap() / 0.008 - 1.0).abs() < 0.05, "{speed:?}");
        assert!((speed.bytes_per_second.unwrap() / 150e6 - 1.0).abs() < 0.05, "{speed:?}");
    }

    #[test]
    fn small_reads_say_nothing_about_bandwidth() {
        let speed = fitted(&[4096]);
        assert!((speed.positioning_seconds.unwrap() / 0.008 - 1.0).abs() < 0.05, "{speed:?}");
        assert_eq!(speed.bytes_per_second, None);
        assert_eq!(ServiceTimes::default().speed(), DiskSpeed::default());
    }
}
