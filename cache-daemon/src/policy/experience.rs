//! What the tuner remembers, and how it forgets.
//!
//! A long memory gives steady plans, and a short one follows change. So plans come from the long
//! one until it fails to describe recent traffic, and then from what has happened since. If the
//! old ways return, as after a scan, so does the long memory.

use crate::model::policy::Policy;
use crate::model::retention::{CategoryStats, Window};

/// The long memory halves with traffic of this many times the cache's size, and with a week.
const HALF_LIFE_CACHES: f64 = 8.0;
const HALF_LIFE_SECONDS: f64 = 7.0 * 86_400.0;
/// Recent traffic is never much less than this many sampled requests: fewer prove nothing.
const RECENT_REQUESTS: f64 = 256.0;
/// The workload has changed when the past misjudges this share of the recent reads.
const CHANGE_SHARE: f32 = 2.0 / 3.0;

/// A stretch of traffic: the model's statistics, and exact counts beside them.
#[derive(Clone, Debug, Default)]
pub struct Stretch {
    pub window: Window,
    pub requests: f64,
    /// Of the newest part.
    pub sample_rate: f64,
    pub traffic_blocks: f64,
    pub missed_reads: f64,
    pub missed_blocks: f64,
    pub seconds: f64,
}

impl Stretch {
    /// Fades this stretch to `kept` of its weight, and adds a newer one.
    fn extend(&mut self, kept: f64, newer: &Self) {
        let older = std::mem::replace(self, newer.clone());
        self.window.add(&older.window, kept);
        self.window.trim();
        self.requests += older.requests * kept;
        self.traffic_blocks += older.traffic_blocks * kept;
        self.missed_reads += older.missed_reads * kept;
        self.missed_blocks += older.missed_blocks * kept;
        self.seconds += older.seconds * kept;
    }

    /// Whether the categories' past misjudges too many of the recent reads, under any policy.
    fn is_surprised_by(&self, recent: &Self, lane: usize) -> bool {
        let least_reads = RECENT_REQUESTS / recent.sample_rate;
        let recent = &recent.window.categories;
        let reads: f32 = recent.values().map(|stats| stats.reads).sum();
        Policy::ALL.into_iter().any(|policy| {
            let disk_reads =
                |stats: &CategoryStats| stats.outcomes[policy.index()].disk_reads.0[lane];
            let misjudged = recent.iter().filter_map(|(category, now)| {
                let past = self.window.categories.get(category).filter(|past| past.reads > 0.0)?;
                Some((disk_reads(now) - disk_reads(past) / past.reads * now.reads).abs())
            });
            misjudged.sum::<f32>() > CHANGE_SHARE * reads.max(least_reads as f32)
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Experience {
    recent: Stretch,
    lasting: Stretch,
    /// The traffic since the workload changed, while `lasting` does not describe it.
    episode: Option<Stretch>,
    /// The retention time of the last plan that was made from `lasting`.
    lasting_lane: usize,
}

impl Experience {
    /// What plans are made from.
    pub fn relevant(&self) -> &Stretch {
        self.episode.as_ref().unwrap_or(&self.lasting)
    }

    /// Takes the traffic since the last training, which lasted `periods` training periods.
    /// `lane` is the retention time in force.
    pub fn learn(&mut self, fresh: &Stretch, periods: f64, flash_blocks: f64, lane: usize) {
        let evidence = fresh.requests * fresh.sample_rate / RECENT_REQUESTS;
        self.recent.extend(0.5f64.powf(periods.min(evidence)), fresh);
        let half_lives = fresh.traffic_blocks / (flash_blocks * HALF_LIFE_CACHES)
            + fresh.seconds / HALF_LIFE_SECONDS;
        let kept = 0.5f64.powf(half_lives);
        // At an episode's own retention time, the old workload may well look just like the new.
        if self.episode.is_none() {
            self.lasting_lane = lane;
        }
        let changed = self.lasting.is_surprised_by(&self.recent, self.lasting_lane);
        self.lasting.extend(kept, fresh);
        match &mut self.episode {
            _ if !changed => self.episode = None,
            Some(episode) if !episode.is_surprised_by(&self.recent, lane) => {
                episode.extend(kept, fresh);
                // Once the change has lasted for as much traffic as the cache holds, it is the rule.
                if episode.traffic_blocks > flash_blocks {
                    self.lasting = self.episode.take().unwrap_or_default();
                }
            }
            episode => {
                // Even `recent` holds much of the old workload, which would sway the new plan.
                let start = episode.insert(self.recent.clone());
                start.extend(0.5f64.powf(16.0 * evidence), fresh);
            }
        }
    }

    pub fn fade(&mut self, kept: f64) {
        for stretch in [&mut self.recent, &mut self.lasting].into_iter().chain(&mut self.episode) {
            stretch.extend(kept, &Stretch::default());
        }
    }
}
