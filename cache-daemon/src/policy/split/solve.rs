//! The arithmetic of dividing segments among disks.

use std::ops::RangeInclusive;

/// OSCA's dynamic programme. `costs[disk][units]` may have cliffs, and a disk may get no more
/// units than it has costs for. Returns the units of each at least total cost, `total` at most.
pub fn cheapest_shares(costs: &[Vec<f64>], total: usize) -> Vec<usize> {
    // For each disk, the least cost of those before it, by the units that they may use.
    let mut tables: Vec<Vec<f64>> = vec![vec![0.0; total + 1]];
    for curve in costs {
        let before = &tables[tables.len() - 1];
        let mut least = if curve.is_empty() { before.clone() } else { vec![f64::MAX; total + 1] };
        let mut lowest_cost = f64::INFINITY;
        for (own, &cost) in curve.iter().enumerate().take(total + 1) {
            // More units that save nothing are never the best.
            if cost < lowest_cost {
                lowest_cost = cost;
                // The choice is found again below, so that this loop can be vectorised.
                for (least, others) in least[own..].iter_mut().zip(before) {
                    *least = if cost + others < *least { cost + others } else { *least };
                }
            }
        }
        tables.push(least);
    }
    let (mut shares, mut left) = (vec![0; costs.len()], total);
    for ((share, curve), before) in shares.iter_mut().zip(costs).zip(&tables).rev() {
        let options = curve.iter().enumerate().take(left + 1);
        let totals = options.map(|(own, cost)| (cost + before[left - own], own));
        *share = totals.min_by(|one, other| one.0.total_cmp(&other.0)).map_or(0, |it| it.1);
        left -= *share;
    }
    shares
}

/// Raises or lowers all wishes alike, each within its bounds, until they add up to `total`.
pub fn fit(wishes: &[u32], bounds: &[RangeInclusive<u32>], total: u32) -> Vec<u32> {
    let shifted = |shift: i64| {
        wishes.iter().zip(bounds).map(move |(&wish, bounds)| {
            (i64::from(wish) + shift).clamp((*bounds.start()).into(), (*bounds.end()).into()) as u32
        })
    };
    let sum = |shift: i64| shifted(shift).map(u64::from).sum::<u64>();
    let (mut low, mut high) = (-i64::from(u32::MAX), i64::from(u32::MAX));
    while high - low > 1 {
        let middle = low.midpoint(high);
        *(if sum(middle) <= total.into() { &mut low } else { &mut high }) = middle;
    }
    let mut left = u64::from(total).saturating_sub(sum(low));
    let top_up = |(quota, higher): (u32, u32)| {
        let raised = left > 0 && higher > quota;
        left -= u64::from(raised);
        quota + u32::from(raised)
    };
    shifted(low).zip(shifted(high)).map(top_up).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn brute_force(costs: &[Vec<f64>], total: usize) -> f64 {
        let Some((first, rest)) = costs.split_first() else { return 0.0 };
        let options = first.iter().enumerate().take(total + 1);
        options.map(|(own, cost)| cost + brute_force(rest, total - own)).fold(f64::MAX, f64::min)
    }

    #[test]
    fn matches_brute_force_on_curves_with_cliffs() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (disks, total) = (random.usize(1..5), random.usize(..14));
            let curve = |_| {
                let mut cost = 1000.0;
                let fall = |_| {
                    let limit = if random.u8(..5) == 0 { 300 } else { 3 };
                    cost -= f64::from(random.u32(..limit));
                    cost
                };
                (0..1 + (seed as usize * 7 + disks) % 12).map(fall).collect()
            };
            let costs: Vec<Vec<f64>> = (0..disks).map(curve).collect();
            let shares = cheapest_shares(&costs, total);
            let cost: f64 = shares.iter().zip(&costs).map(|(&units, curve)| curve[units]).sum();
            assert!(shares.iter().sum::<usize>() <= total, "{seed}");
            assert_eq!(cost, brute_force(&costs, total), "{seed}");
        }
    }

    #[test]
    fn fitting_uses_every_segment_that_the_bounds_allow() {
        assert_eq!(fit(&[0; 3], &[4..=100, 4..=100, 4..=100], 100), [34, 33, 33]);
        assert_eq!(fit(&[0; 3], &[60..=100, 4..=10, 4..=100], 100), [60, 10, 30]);
        assert_eq!(fit(&[90, 30, 0], &[4..=100, 4..=100, 4..=100], 100), [78, 18, 4]);
        assert_eq!(fit(&[0; 2], &[4..=10, 4..=20], 100), [10, 20]);
    }
}
