//! What the cache has saved a disk: since its attach, in recent windows, and over time.

use std::collections::VecDeque;
use std::iter::Sum;

use serde::{Deserialize, Serialize};

use crate::engine::stats::{RequestKind, Stats};
use crate::model::cost::CostModel;
use crate::model::work::Work;
use crate::units::SECOND_NS;

/// A stretch of recent time, and how finely it is remembered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Window {
    /// In the metrics, and in the page's address.
    pub label: &'static str,
    pub title: &'static str,
    pub length_ns: u64,
    pub step_ns: u64,
}

const fn window(
    label: &'static str,
    title: &'static str,
    seconds: u64,
    step_seconds: u64,
) -> Window {
    Window { label, title, length_ns: seconds * SECOND_NS, step_ns: step_seconds * SECOND_NS }
}

pub const WINDOWS: [Window; 3] = [
    window("5m", "5 minutes", 300, 10),
    window("1h", "hour", 3600, 60),
    window("1d", "day", 86_400, 900),
];

/// Of some stretch of time. What is `uncached` is what the same requests would have asked of the bare disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub seconds: f64,
    pub disk_seconds: f64,
    pub uncached_disk_seconds: f64,
    pub seeks: f64,
    pub uncached_seeks: f64,
    pub reads: f64,
    pub read_seconds: f64,
    pub uncached_read_seconds: f64,
    pub flash_written_bytes: f64,
}

impl Totals {
    fn zip(self, other: Self, combine: fn(f64, f64) -> f64) -> Self {
        Self {
            seconds: combine(self.seconds, other.seconds),
            disk_seconds: combine(self.disk_seconds, other.disk_seconds),
            uncached_disk_seconds: combine(self.uncached_disk_seconds, other.uncached_disk_seconds),
            seeks: combine(self.seeks, other.seeks),
            uncached_seeks: combine(self.uncached_seeks, other.uncached_seeks),
            reads: combine(self.reads, other.reads),
            read_seconds: combine(self.read_seconds, other.read_seconds),
            uncached_read_seconds: combine(self.uncached_read_seconds, other.uncached_read_seconds),
            flash_written_bytes: combine(self.flash_written_bytes, other.flash_written_bytes),
        }
    }

    fn since(self, earlier: Self) -> Self {
        self.zip(earlier, |now, then| now - then)
    }

    /// It is negative while the cache reads ahead more than it has yet been asked for.
    pub fn saved_disk_seconds(&self) -> f64 {
        self.uncached_disk_seconds - self.disk_seconds
    }

    pub fn saved_seeks(&self) -> f64 {
        self.uncached_seeks - self.seeks
    }

    pub fn saved_share(&self) -> Option<f64> {
        (self.uncached_disk_seconds > 0.0)
            .then(|| self.saved_disk_seconds() / self.uncached_disk_seconds)
    }

    /// The mean, with the cache and without.
    pub fn read_latency_seconds(&self) -> [Option<f64>; 2] {
        [self.read_seconds, self.uncached_read_seconds]
            .map(|it| (self.reads > 0.0).then(|| it / self.reads))
    }
}

/// Over disks, in the same stretch of time.
impl Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(disks: I) -> Self {
        disks.fold(Self::default(), |all, it| Self {
            seconds: all.seconds.max(it.seconds),
            ..all.zip(it, |one, other| one + other)
        })
    }
}

/// Totals as JSON has them, with what follows from them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Saving {
    saved_disk_seconds: f64,
    saved_seeks: f64,
    read_latency_seconds: Option<f64>,
    uncached_read_latency_seconds: Option<f64>,
    #[serde(flatten)]
    pub totals: Totals,
}

impl From<Totals> for Saving {
    fn from(totals: Totals) -> Self {
        let [read_latency_seconds, uncached_read_latency_seconds] = totals.read_latency_seconds();
        let (saved_disk_seconds, saved_seeks) = (totals.saved_disk_seconds(), totals.saved_seeks());
        Self {
            saved_disk_seconds,
            saved_seeks,
            read_latency_seconds,
            uncached_read_latency_seconds,
            totals,
        }
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Benefit {
    five_minutes: Saving,
    hour: Saving,
    day: Saving,
    pub since_attach: Saving,
}

impl Benefit {
    /// In the order of `WINDOWS`.
    pub fn windows(&self) -> [Totals; 3] {
        [self.five_minutes, self.hour, self.day].map(|it| it.totals)
    }

    fn new(windows: [Totals; 3], since_attach: Totals) -> Self {
        let [five_minutes, hour, day] = windows.map(Saving::from);
        Self { five_minutes, hour, day, since_attach: since_attach.into() }
    }

    /// `None` without any.
    pub fn of_all(disks: &[Self]) -> Option<Self> {
        let windows = [0, 1, 2].map(|nth| disks.iter().map(|it| it.windows()[nth]).sum());
        (!disks.is_empty())
            .then(|| Self::new(windows, disks.iter().map(|it| it.since_attach.totals).sum()))
    }
}

/// The reads that an owner, or a category without one, has had from the cache since the attach.
#[derive(Clone, Serialize, Deserialize)]
pub struct OwnerGain {
    pub name: String,
    pub reads: u64,
    pub hits: u64,
    pub saved_disk_seconds: f64,
}

/// What the models expect of another size of cache.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Prospect {
    /// Times the disk's present share.
    pub size_factor: f64,
    pub cache_bytes: u64,
    /// Of what the disk's reads would cost without it.
    pub saved_share: f64,
}

/// One disk's totals over the last day.
pub struct History {
    attached_ns: u64,
    /// The work that `totals` has. Each part is priced once, so a new measurement changes no past figure.
    priced: [Work; 4],
    totals: Totals,
    /// For each window: the totals at the first look in each of its steps, and that time.
    samples: [VecDeque<(u64, Totals)>; 3],
}

impl History {
    pub fn new(now_ns: u64) -> Self {
        let samples = WINDOWS.map(|_| VecDeque::from([(now_ns, Totals::default())]));
        Self { attached_ns: now_ns, priced: Default::default(), totals: Totals::default(), samples }
    }

    /// Call at least once in each of the shortest steps.
    pub fn update(&mut self, stats: &Stats, cost: &CostModel, now_ns: u64) {
        let (real, bare) = (&stats.disk_work, &stats.uncached_work);
        let work = [&real.reads, &real.writes, &bare.reads, &bare.writes].map(|it| it.get());
        let before = std::mem::replace(&mut self.priced, work);
        let [read, written, bare_read, bare_written] =
            [0, 1, 2, 3].map(|nth| work[nth].since(before[nth]).seconds(cost));
        let (old, reads) = (self.totals, &stats.requests[RequestKind::Read as usize]);
        self.totals = Totals {
            seconds: now_ns.saturating_sub(self.attached_ns) as f64 / 1e9,
            disk_seconds: old.disk_seconds + read + written,
            uncached_disk_seconds: old.uncached_disk_seconds + bare_read + bare_written,
            seeks: (work[0].seeks + work[1].seeks) as f64,
            uncached_seeks: (work[2].seeks + work[3].seeks) as f64,
            reads: reads.count() as f64,
            read_seconds: reads.total_ns.get() as f64 / 1e9,
            uncached_read_seconds: old.uncached_read_seconds + bare_read,
            flash_written_bytes: stats.flash_written_bytes.get() as f64,
        };
        for (Window { length_ns, step_ns, .. }, samples) in
            WINDOWS.into_iter().zip(&mut self.samples)
        {
            if samples.back().is_none_or(|last| last.0 / step_ns < now_ns / step_ns) {
                samples.push_back((now_ns, self.totals));
            }
            while samples.get(1).is_some_and(|second| second.0 + length_ns <= now_ns) {
                samples.pop_front();
            }
        }
    }

    /// A window begins at a sample, so it may be longer by up to a step.
    pub fn benefit(&self) -> Benefit {
        let since_first = |samples: &VecDeque<(u64, Totals)>| {
            self.totals.since(samples.front().map(|it| it.1).unwrap_or_default())
        };
        Benefit::new(self.samples.each_ref().map(since_first), self.totals)
    }

    /// Each step of a window by its number, which all disks share. The last is still filling.
    pub fn steps(&self, window: Window) -> Vec<(u64, Totals)> {
        let samples =
            WINDOWS.iter().zip(&self.samples).filter(|it| *it.0 == window).flat_map(|it| it.1);
        let ends = samples.clone().skip(1).map(|it| it.1).chain([self.totals]);
        samples
            .zip(ends)
            .map(|(&(start_ns, start), end)| (start_ns / window.step_ns, end.since(start)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_window_has_what_happened_in_it_at_the_price_of_its_time() {
        let (stats, mut history) = (Stats::default(), History::new(0));
        for step in 1..=2 * 8640 {
            // One seek is spared in each step. In the last hour it costs twice as much.
            stats.uncached_work.reads.set(Work { seeks: step, ..Work::default() });
            let positioning_seconds = if step > 2 * 8640 - 360 { 0.02 } else { 0.01 };
            history.update(
                &stats,
                &CostModel { positioning_seconds, ..Default::default() },
                step * 10 * SECOND_NS,
            );
        }
        let windows = history.benefit().windows();
        assert_eq!(
            windows.map(|it| (it.seconds, it.saved_seeks())),
            [(300.0, 30.0), (3600.0, 360.0), (86_400.0, 8640.0)]
        );
        assert_eq!(windows.map(|it| (it.saved_disk_seconds() * 10.0).round()), [6.0, 72.0, 900.0]);
        assert_eq!(history.samples.each_ref().map(VecDeque::len), [31, 61, 97]);
        assert_eq!(
            history.steps(WINDOWS[1]).iter().map(|it| it.1.saved_seeks()).sum::<f64>(),
            360.0
        );
    }
}
