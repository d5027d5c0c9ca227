//! The fractional knapsack: one option for each category, or a mix of two, at least total cost.

/// One way to treat a category.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Offer {
    pub usage: f64,
    pub cost: f64,
}

/// The offers chosen for a category, by their places in its list.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Pick {
    pub base: usize,
    pub upgrade: usize,
    pub upgrade_share: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Packing {
    pub picks: Vec<Pick>,
    pub cost: f64,
    pub usage: f64,
}

/// An edge of a category's convex hull.
struct Step {
    category: usize,
    to: usize,
    usage: f64,
    saving_per_usage: f64,
}

/// Of equal offers, the first is taken. If even the smallest do not fit, they are the result.
pub fn pack<const N: usize>(categories: &[[Offer; N]], capacity: f64) -> Packing {
    let mut packing =
        Packing { picks: Vec::with_capacity(categories.len()), cost: 0.0, usage: 0.0 };
    let (mut steps, mut hull) = (Vec::new(), Vec::new());
    for (category, offers) in categories.iter().enumerate() {
        falling_hull(offers, &mut hull);
        packing.picks.push(Pick { base: hull[0], upgrade: hull[0], upgrade_share: 0.0 });
        packing.cost += offers[hull[0]].cost;
        packing.usage += offers[hull[0]].usage;
        steps.extend(hull.windows(2).map(|edge| {
            let (from, to) = (offers[edge[0]], offers[edge[1]]);
            let saving_per_usage = saving_per_usage(from, to);
            Step { category, to: edge[1], usage: to.usage - from.usage, saving_per_usage }
        }));
    }

    // A hull's edges grow less steep, so each category's steps stay in order.
    steps.sort_by(|left, right| right.saving_per_usage.total_cmp(&left.saving_per_usage));
    for step in steps {
        let taken = step.usage.min(capacity - packing.usage).max(0.0);
        packing.usage += taken;
        packing.cost -= taken * step.saving_per_usage;
        let pick = &mut packing.picks[step.category];
        pick.upgrade = step.to;
        if taken < step.usage {
            pick.upgrade_share = taken / step.usage;
            break;
        }
        pick.base = step.to;
    }
    packing
}

fn saving_per_usage(from: Offer, to: Offer) -> f64 {
    (from.cost - to.cost) / (to.usage - from.usage)
}

/// The part of the lower convex hull where cost falls, by Andrew's monotone chain.
fn falling_hull<const N: usize>(offers: &[Offer; N], hull: &mut Vec<usize>) {
    let mut order: [usize; N] = std::array::from_fn(|index| index);
    order.sort_by(|&left, &right| {
        let (left, right) = (offers[left], offers[right]);
        left.usage.total_cmp(&right.usage).then(left.cost.total_cmp(&right.cost))
    });
    hull.clear();
    for next in order {
        if hull.last().is_some_and(|&last| offers[next].cost >= offers[last].cost) {
            continue;
        }
        while let [.., before, last] = hull[..]
            && saving_per_usage(offers[before], offers[last])
                <= saving_per_usage(offers[last], offers[next])
        {
            hull.pop();
        }
        hull.push(next);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFERS: usize = 4;

    /// Tries every vertex of the linear programme: whole offers, with at most one category split.
    fn brute_force(categories: &[[Offer; OFFERS]], capacity: f64) -> f64 {
        let mut best = f64::INFINITY;
        for code in 0..OFFERS.pow(categories.len() as u32) {
            let chosen = |index: usize| categories[index][code / OFFERS.pow(index as u32) % OFFERS];
            let usage: f64 = (0..categories.len()).map(|index| chosen(index).usage).sum();
            let cost: f64 = (0..categories.len()).map(|index| chosen(index).cost).sum();
            if usage > capacity {
                continue;
            }
            best = best.min(cost);
            for (index, offers) in categories.iter().enumerate() {
                let from = chosen(index);
                for to in offers.iter().filter(|to| to.usage > from.usage) {
                    let share = ((capacity - usage) / (to.usage - from.usage)).min(1.0);
                    best = best.min(cost + share * (to.cost - from.cost));
                }
            }
        }
        best
    }

    #[test]
    fn greedy_matches_brute_force() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            // Small whole numbers give many ties and collinear points.
            let top = if seed % 2 == 0 { 5 } else { 1000 };
            let mut categories =
                vec![[Offer { usage: 0.0, cost: 0.0 }; OFFERS]; random.usize(1..5)];
            for (index, offer) in categories.iter_mut().flatten().enumerate() {
                offer.usage = if index % OFFERS == 0 { 0.0 } else { random.u32(..top).into() };
                offer.cost = random.u32(..top).into();
            }
            let capacity = f64::from(random.u32(..2 * top));

            let packing = pack(&categories, capacity);
            let total = |field: fn(Offer) -> f64| -> f64 {
                let mixed = |(pick, offers): (&Pick, &[Offer; OFFERS])| {
                    field(offers[pick.base]) * (1.0 - pick.upgrade_share)
                        + field(offers[pick.upgrade]) * pick.upgrade_share
                };
                packing.picks.iter().zip(&categories).map(mixed).sum()
            };
            assert!((packing.cost - brute_force(&categories, capacity)).abs() < 1e-6, "{seed}");
            assert!((packing.cost - total(|offer| offer.cost)).abs() < 1e-6, "{seed}");
            assert!(total(|offer| offer.usage) <= capacity + 1e-6, "{seed}");
        }
    }
}
