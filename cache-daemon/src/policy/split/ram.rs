//! Divides the RAM tier by the disks' curves.
//!
//! RAM that a disk has not filled moves at once. What it has filled moves only as fast as another
//! disk's misses can use it, so a burst on one disk does not empty the others' tiers.

use super::solve::cheapest_shares;
use crate::model::access::{Access, Op};
use crate::model::cost::{CostModel, Head};
use crate::model::curve::{CurveConfig, CurveModel};
use crate::units::{KIB, SECOND_NS};

const CURVE_BYTES: u64 = 256 * KIB;
const CURVE_HALF_LIFE_NS: u64 = 300 * SECOND_NS;
const WEIGHT_HALF_LIFE_SECONDS: f64 = 20.0;
/// The disks share this part of the tier equally, so that each can begin to hit.
const EQUAL_SHARE: u64 = 16;
const UNITS: u64 = 128;
/// The share of its disk time that a disk is assumed to save with the whole tier, beyond what its
/// curve shows. That hands out what no curve asks for yet.
const HOPED_SAVING: f64 = 0.02;
/// New targets must promise this share less disk time than the old, or they would wander.
const LEAST_GAIN: f64 = 0.01;

/// One disk's reads, and its part of the tier.
#[derive(Debug)]
pub struct RamShare {
    pub bytes: u64,
    target_bytes: u64,
    /// What its misses have filled of `bytes`.
    filled_bytes: u64,
    curve: CurveModel,
    head: Head,
    /// What its reads would take without a cache, faded: the disk's weight.
    disk_seconds: f64,
    /// Those since the last step, and the bytes that RAM did not have of them.
    fresh_seconds: f64,
    missed_bytes: u64,
}

impl RamShare {
    /// The disk may have filled so much already.
    pub fn new(tier_bytes: u64, filled_bytes: u64) -> Self {
        let curve = CurveModel::new(CurveConfig {
            memory_bytes: CURVE_BYTES,
            horizon_bytes: tier_bytes.saturating_mul(2),
            half_life_ns: Some(CURVE_HALF_LIFE_NS),
            ..CurveConfig::LIVE
        });
        let (bytes, target_bytes, head, disk_seconds, fresh_seconds, missed_bytes) =
            Default::default();
        Self {
            bytes,
            target_bytes,
            filled_bytes,
            curve,
            head,
            disk_seconds,
            fresh_seconds,
            missed_bytes,
        }
    }

    pub fn observe(&mut self, access: &Access, cost: &CostModel) {
        if access.op == Op::Read {
            self.curve.observe(access.time_ns, access.blocks());
            let seek = self.head.seek(access.offset_bytes, access.length_bytes);
            self.fresh_seconds += cost.disk_seconds(seek.into(), access.length_bytes);
            self.missed_bytes += if access.ram_hit { 0 } else { access.length_bytes };
        }
    }

    /// A tier that is full wants room for twice what it has just missed.
    fn usable_bytes(&self) -> u64 {
        self.target_bytes.min(self.bytes.max(self.filled_bytes + 2 * self.missed_bytes))
    }
}

/// After a change of disks or size. A new disk gets an equal share, and the others keep their proportions.
pub fn refit(shares: &mut [&mut RamShare], tier_bytes: u64) {
    let each = tier_bytes / shares.len().max(1) as u64;
    let held: u64 = shares.iter().map(|share| share.bytes).sum();
    let left = tier_bytes - each * shares.iter().filter(|share| share.bytes == 0).count() as u64;
    for share in shares {
        share.bytes = if share.bytes == 0 { each } else { part(left, share.bytes, held) };
        (share.target_bytes, share.filled_bytes) =
            (share.bytes, share.filled_bytes.min(share.bytes));
    }
}

fn part(amount: u64, share: u64, all_shares: u64) -> u64 {
    (u128::from(amount) * u128::from(share) / u128::from(all_shares.max(1))) as u64
}

fn choose_targets(shares: &mut [&mut RamShare], tier_bytes: u64) {
    let least = tier_bytes / EQUAL_SHARE / shares.len() as u64;
    let unit = (tier_bytes - least * shares.len() as u64) / UNITS;
    let curves: Vec<_> = shares.iter().map(|it| (it.curve.curve(), it.disk_seconds)).collect();
    let cost = |disk: usize, bytes: u64| {
        let hoped = HOPED_SAVING * (bytes as f64 / tier_bytes as f64).sqrt();
        curves[disk].1 * (curves[disk].0.miss_ratio(bytes) - hoped)
    };
    let all_seconds: f64 = curves.iter().map(|it| it.1).sum();
    let costs_of = |disk: usize| {
        let most = if curves[disk].1 > all_seconds * LEAST_GAIN / UNITS as f64 { UNITS } else { 0 };
        (0..=most).map(|units| cost(disk, least + units * unit)).collect::<Vec<f64>>()
    };
    let costs: Vec<Vec<f64>> = (0..shares.len()).map(costs_of).collect();
    let best =
        cheapest_shares(&costs, UNITS as usize).into_iter().map(|it| least + it as u64 * unit);
    let best: Vec<u64> = best.collect();
    let gain = |disk: usize| cost(disk, shares[disk].target_bytes) - cost(disk, best[disk]);
    if (0..shares.len()).map(gain).sum::<f64>() > all_seconds * LEAST_GAIN {
        shares.iter_mut().zip(best).for_each(|(share, bytes)| share.target_bytes = bytes);
    }
}

/// Moves the shares towards the split of least disk time, `seconds` after the last step.
pub fn step(shares: &mut [&mut RamShare], tier_bytes: u64, seconds: f64) {
    for share in shares.iter_mut() {
        // Hits come faster than a disk could serve them, and must not outweigh a disk that is kept busy.
        let fresh_seconds = std::mem::take(&mut share.fresh_seconds).min(seconds);
        share.disk_seconds =
            share.disk_seconds * 0.5f64.powf(seconds / WEIGHT_HALF_LIFE_SECONDS) + fresh_seconds;
        share.filled_bytes = share.bytes.min(share.filled_bytes + share.missed_bytes);
    }
    choose_targets(shares, tier_bytes);
    let wish = |share: &RamShare| share.usable_bytes().max(share.filled_bytes);
    let wished: u64 = shares.iter().map(|share| wish(share)).sum();
    let above: u64 = shares.iter().map(|it| wish(it).saturating_sub(it.target_bytes)).sum();
    let below: u64 = shares.iter().map(|it| it.target_bytes.saturating_sub(wish(it))).sum();
    let (lacking, spare) =
        (wished.saturating_sub(tier_bytes), tier_bytes.saturating_sub(wished).min(below));
    for share in shares {
        let (wish, target) = (wish(share), share.target_bytes);
        let kept = part(above.saturating_sub(lacking), wish.saturating_sub(target), above);
        share.bytes = wish.min(target) + kept + part(spare, target.saturating_sub(wish), below);
        (share.filled_bytes, share.missed_bytes) = (share.filled_bytes.min(share.bytes), 0);
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::units::MIB;

    const TIER: u64 = 960 * MIB;

    /// Each second, some disks read on in a loop of so many MiB, at so many MiB a second.
    fn run(shares: &mut [RamShare], loops: &[(usize, u64, u64)], seconds: Range<u64>) {
        for second in seconds {
            for &(disk, loop_mib, pace_mib) in loops {
                for mib in second * pace_mib..(second + 1) * pace_mib {
                    let access = Access {
                        time_ns: second * SECOND_NS,
                        offset_bytes: mib % loop_mib * MIB,
                        length_bytes: MIB,
                        op: Op::Read,
                        category: Default::default(),
                        ram_hit: shares[disk].filled_bytes >= loop_mib * MIB,
                        missed: false,
                    };
                    shares[disk].observe(&access, &CostModel::default());
                }
            }
            step(&mut Vec::from_iter(&mut *shares), TIER, 1.0);
            assert!(shares.iter().map(|share| share.bytes).sum::<u64>() <= TIER);
        }
    }

    #[test]
    fn ram_goes_where_it_is_hit_and_a_burst_takes_little() {
        let mut shares: Vec<RamShare> = (0..24).map(|_| RamShare::new(TIER, 0)).collect();
        refit(&mut Vec::from_iter(&mut shares), TIER);
        run(&mut shares, &[(0, 800, 200)], 0..20);
        assert!(shares[0].bytes > TIER / 10 * 9);
        // A scan gains nothing, however busy it is.
        run(&mut shares, &[(0, 800, 200), (1, 1 << 20, 400)], 20..80);
        assert!(shares[0].bytes >= 800 * MIB);
        run(&mut shares, &[(2, 4, 4)], 80..1000);
        assert!(shares[0].filled_bytes >= 780 * MIB);
        run(&mut shares, &[(3, 700, 100)], 1000..1030);
        assert!(shares[3].bytes > TIER / 10 * 8);
    }
}
