//! What a disk has been rereading over the last days, which it will want again after a quiet night.

use crate::model::access::Access;
use crate::model::curve::Curve;
use crate::units::SECOND_NS;

const DAY_NS: u64 = 86_400 * SECOND_NS;
/// Traffic that has all come within this time is no habit yet.
const LEAST_SPAN_NS: u64 = 3600 * SECOND_NS;
/// Reuse is told apart by its distance, from the whole cache down, in steps of a quarter octave.
const STEPS: usize = 48;
const STEPS_PER_HALVING: f64 = 4.0;
/// Of what has been read once, this share is expected to be read again, as a nightly job's data is.
const UNSEEN_REUSE: f64 = 0.2;
/// The working set ends where the reuse beyond it is less than this share of it.
const FRINGE_SHARE: f64 = 1.0 / 8.0;

/// Its counts halve in a day.
#[derive(Debug)]
pub struct Habit {
    /// The bytes that were used again within each step of distance, the furthest first.
    reused_bytes: [f64; STEPS],
    /// Of all traffic, and what it would take without flash.
    bytes: f64,
    disk_seconds: f64,
    /// The traffic that `reused_bytes` does not have yet.
    fresh_bytes: f64,
    /// The times of the first and the latest access.
    span_ns: Option<(u64, u64)>,
    /// What flash held before any of that, and until when it stands for the working set.
    inherited: Option<(u64, u64)>,
}

impl Default for Habit {
    fn default() -> Self {
        let (bytes, disk_seconds, fresh_bytes, span_ns, inherited) = Default::default();
        Self { reused_bytes: [0.0; STEPS], bytes, disk_seconds, fresh_bytes, span_ns, inherited }
    }
}

/// Where a step begins. The last ends at nothing.
fn distance_bytes(cache_bytes: u64, step: usize) -> f64 {
    if step < STEPS { cache_bytes as f64 / (step as f64 / STEPS_PER_HALVING).exp2() } else { 0.0 }
}

impl Habit {
    /// What it has cached itself since does not count.
    pub fn inherit(&mut self, cached_bytes: u64, now_ns: u64) {
        if self.span_ns.is_none() && self.inherited.is_none() && cached_bytes > 0 {
            self.inherited = Some((cached_bytes, now_ns + DAY_NS));
        }
    }

    pub fn observe(&mut self, access: &Access, disk_seconds: f64) {
        self.bytes += access.length_bytes as f64;
        self.fresh_bytes += access.length_bytes as f64;
        self.disk_seconds += disk_seconds;
        self.span_ns = Some((self.span_ns.map_or(access.time_ns, |it| it.0), access.time_ns));
    }

    /// `curve` describes the traffic of the time that has passed.
    pub fn learn(&mut self, curve: &Curve, cache_bytes: u64, elapsed_ns: u64) {
        let kept = 0.5f64.powf(elapsed_ns as f64 / DAY_NS as f64);
        let miss_ratio = |step: usize| curve.miss_ratio(distance_bytes(cache_bytes, step) as u64);
        let fresh_bytes = std::mem::take(&mut self.fresh_bytes);
        for (step, reused_bytes) in self.reused_bytes.iter_mut().enumerate() {
            let share = (miss_ratio(step + 1) - miss_ratio(step)).max(0.0);
            *reused_bytes = *reused_bytes * kept + fresh_bytes * share;
        }
        let fade = |older: f64, fresh: f64| (older - fresh) * kept + fresh;
        let fresh_seconds = self.disk_seconds * fresh_bytes / self.bytes.max(1.0);
        self.disk_seconds = fade(self.disk_seconds, fresh_seconds);
        self.bytes = fade(self.bytes, fresh_bytes);
    }

    fn is_formed(&self) -> bool {
        self.span_ns.is_some_and(|(first_ns, latest_ns)| latest_ns >= first_ns + LEAST_SPAN_NS)
    }

    /// The flash that holds what the disk rereads.
    pub fn working_set_bytes(&self, cache_bytes: u64, now_ns: u64) -> u64 {
        let inherited_bytes = self.inherited.filter(|it| now_ns < it.1).map_or(0, |it| it.0);
        let mut beyond_bytes = 0.0;
        let is_dense = |&step: &usize| {
            beyond_bytes += self.reused_bytes[step];
            beyond_bytes >= FRINGE_SHARE * distance_bytes(cache_bytes, step)
        };
        let step = (0..STEPS).find(is_dense).filter(|_| self.is_formed());
        inherited_bytes.max(step.map_or(0, |step| distance_bytes(cache_bytes, step) as u64))
    }

    /// The disk time to read once more what a quota of so many bytes loses.
    pub fn rewarming_seconds(&self, cache_bytes: u64) -> impl Fn(u64) -> f64 + use<> {
        // No more is lost than the flash that is given up, nor than was used again there.
        let (mut lost_bytes, mut beyond_bytes) = ([0.0; STEPS + 1], 0.0);
        for (step, reused_bytes) in self.reused_bytes.iter().enumerate() {
            let width = distance_bytes(cache_bytes, step) - distance_bytes(cache_bytes, step + 1);
            beyond_bytes += reused_bytes;
            lost_bytes[step + 1] = f64::min(lost_bytes[step] + width, beyond_bytes);
        }
        let unreused_bytes = (self.bytes - beyond_bytes).clamp(0.0, cache_bytes as f64);
        let (seconds_per_byte, is_formed) =
            (self.disk_seconds / self.bytes.max(1.0), self.is_formed());
        move |bytes| {
            let halvings = (cache_bytes as f64 / bytes.max(1) as f64).log2();
            let place = (halvings * STEPS_PER_HALVING).clamp(0.0, STEPS as f64);
            let [above, below] = [place.floor(), place.ceil()].map(|it| lost_bytes[it as usize]);
            let seen_bytes = if is_formed { above + (below - above) * place.fract() } else { 0.0 };
            seconds_per_byte
                * (seen_bytes + UNSEEN_REUSE * (unreused_bytes - bytes as f64).max(0.0))
        }
    }
}
