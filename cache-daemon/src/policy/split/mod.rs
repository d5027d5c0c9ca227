//! Divides the flash and the RAM tier among the disks: equally, or by OSCA.

mod demand;
mod habit;
pub mod ram;
mod solve;

use std::ops::RangeInclusive;

pub use self::demand::Demand;
pub use self::solve::cheapest_shares;
use self::solve::fit;

/// A log needs this many segments.
pub const LEAST_SEGMENTS: u32 = 4;
/// Of a quota, two spares and much of the head hold nothing.
pub const IDLE_SEGMENTS: u32 = 3;
/// One step moves at most this share of the segments.
const STEP_SHARE: f64 = 1.0 / 16.0;
/// A new target must promise this share less disk time than the old, or quotas would wander.
const LEAST_GAIN: f64 = 0.01;

/// The value of `--split`.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    serde::Serialize,
    serde::Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub enum Split {
    /// By what each disk would gain
    #[default]
    Auto,
    /// The same for each disk
    Equal,
}

/// One disk's segments.
#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    /// Zero until a new disk has its first.
    pub quota: u32,
    /// Where the quota is heading.
    target: u32,
    pub least: u32,
    pub most: u32,
    /// What holds its working set. It keeps that while it is idle, up to an equal share.
    pub working: u32,
}

impl Default for Share {
    fn default() -> Self {
        Self { quota: 0, target: 0, least: 0, most: u32::MAX, working: 0 }
    }
}

/// Minimums that together exceed the cache are scaled down.
fn bounds(shares: &[&mut Share], segments: u32) -> Vec<RangeInclusive<u32>> {
    let floor = LEAST_SEGMENTS.min(segments / shares.len().max(1) as u32);
    let room = u64::from(segments - floor * shares.len() as u32);
    let extra = |share: &Share| u64::from(share.least.saturating_sub(floor));
    let asked: u64 = shares.iter().map(|share| extra(share)).sum();
    let bounds_of = |share: &&mut Share| {
        let least = floor + (extra(share) * room / asked.max(room).max(1)) as u32;
        least..=share.most.clamp(least, segments)
    };
    shares.iter().map(bounds_of).collect()
}

/// Working sets get what the operator's minimums leave.
fn bounds_with_working_sets(shares: &[&mut Share], segments: u32) -> Vec<RangeInclusive<u32>> {
    let bounds = bounds(shares, segments);
    let mut room = segments - bounds.iter().map(RangeInclusive::start).sum::<u32>();
    let raise = |(bounds, share): (RangeInclusive<u32>, &&mut Share)| {
        let kept = share.working.min(share.quota).min(segments / shares.len() as u32);
        let added = kept.min(*bounds.end()).saturating_sub(*bounds.start()).min(room);
        room -= added;
        bounds.start() + added..=*bounds.end()
    };
    bounds.into_iter().zip(shares).map(raise).collect()
}

/// After a change of disks, bounds or size. Under `auto`, a new disk gets an equal share and the
/// others keep their proportions.
pub fn refit(shares: &mut [&mut Share], segments: u32, split: Split) {
    let each = u64::from(segments) / shares.len().max(1) as u64;
    let held: u64 = shares.iter().map(|share| u64::from(share.quota)).sum();
    let holders = shares.iter().filter(|share| share.quota > 0).count() as u64;
    let wish = |share: &&mut Share| match (split, share.quota) {
        (Split::Equal, _) | (_, 0) => each as u32,
        (Split::Auto, quota) => (u64::from(quota) * each * holders / held) as u32,
    };
    let wishes: Vec<u32> = shares.iter().map(wish).collect();
    let quotas = fit(&wishes, &bounds(shares, segments), segments);
    for (share, quota) in shares.iter_mut().zip(quotas) {
        (share.quota, share.target) = (quota, quota);
    }
}

/// Moves the quotas one step towards the split of least cost. `cost(disk, segments)` is in seconds.
pub fn step(shares: &mut [&mut Share], segments: u32, cost: impl Fn(usize, u32) -> f64) {
    let bounds = bounds_with_working_sets(shares, segments);
    let spare = u64::from(segments - bounds.iter().map(RangeInclusive::start).sum::<u32>());
    // The programme takes time by the square of the units, so it hands out segments in batches.
    let units = spare.min((4 * shares.len() as u64).clamp(256, 512));
    let quota_at =
        |disk: usize, count: u64| bounds[disk].start() + (count * spare / units.max(1)) as u32;
    let curve = |disk: usize| {
        let quotas = (0..=units).map(|count| quota_at(disk, count));
        quotas
            .take_while(|quota| bounds[disk].contains(quota))
            .map(|quota| cost(disk, quota))
            .collect()
    };
    let curves: Vec<Vec<f64>> = (0..shares.len()).map(curve).collect();
    let counts = cheapest_shares(&curves, units as usize).into_iter().enumerate();
    let wishes: Vec<u32> = counts.map(|(disk, count)| quota_at(disk, count as u64)).collect();
    let best = fit(&wishes, &bounds, segments);

    let total =
        |quotas: &[u32]| (0..quotas.len()).map(|disk| cost(disk, quotas[disk])).sum::<f64>();
    let mut targets: Vec<u32> = shares.iter().map(|share| share.target).collect();
    if total(&targets) - total(&best) > total(&targets).abs() * LEAST_GAIN {
        targets = best;
    }

    let pairs = || shares.iter().map(|share| share.quota).zip(targets.iter().copied());
    let distance: u32 = pairs().map(|(quota, target)| target.saturating_sub(quota)).sum();
    let progress = (f64::from(segments) * STEP_SHARE / f64::from(distance.max(1))).min(1.0);
    let moved = |(quota, target): (u32, u32)| {
        (f64::from(quota) * (1.0 - progress) + f64::from(target) * progress).round() as u32
    };
    let quotas = fit(&pairs().map(moved).collect::<Vec<u32>>(), &bounds, segments);
    for ((share, quota), target) in shares.iter_mut().zip(quotas).zip(targets) {
        (share.quota, share.target) = (quota, target);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quotas(shares: &[Share]) -> Vec<u32> {
        shares.iter().map(|share| share.quota).collect()
    }

    fn started(mut shares: Vec<Share>) -> Vec<Share> {
        refit(&mut Vec::from_iter(&mut shares), 1600, Split::Auto);
        shares
    }

    #[test]
    fn quotas_cross_a_cliff_in_small_steps_and_then_stay() {
        let mut shares = started(vec![Share::default(); 2]);
        let mut random = fastrand::Rng::with_seed(1);
        let mut path = Vec::new();
        for _ in 0..30 {
            let (cliff, slope) = (1300, 0.01 + random.f64() * 0.0001);
            let cost = |disk, quota| match disk {
                0 => {
                    if quota < cliff {
                        100.0
                    } else {
                        10.0
                    }
                }
                _ => 50.0 - f64::from(quota) * slope,
            };
            step(&mut Vec::from_iter(&mut shares), 1600, cost);
            assert_eq!(quotas(&shares).iter().sum::<u32>(), 1600);
            path.push(shares[0].quota);
        }
        assert_eq!(path[..5], [900, 1000, 1100, 1200, 1300]);
        assert!(path[5..].iter().all(|&quota| quota == path[5] && quota < 1310), "{path:?}");
    }

    #[test]
    fn bounds_hold_and_a_new_disk_keeps_the_proportions() {
        let bounded = |least, most| Share { least, most, ..Share::default() };
        let mut shares = started(vec![bounded(0, 1000), bounded(200, u32::MAX), Share::default()]);
        for _ in 0..30 {
            step(&mut Vec::from_iter(&mut shares), 1600, |disk, quota| {
                [-9.0, 0.0, -1.0][disk] * f64::from(quota)
            });
        }
        let settled = quotas(&shares);
        assert!(settled[0].abs_diff(997) <= 3 && settled[1].abs_diff(203) <= 3, "{settled:?}");
        shares.push(Share::default());
        let grown = quotas(&started(shares));
        assert!(grown[0] > 700 && grown[1] == 200 && grown[3] > 380, "{grown:?}");
        assert_eq!(quotas(&started(vec![bounded(4004, 5000), bounded(4004, 5000)])), [800, 800]);
    }
}
