//! Which node gets a read: the less loaded of two that are not slow, out of as many as the stripe needs.

use fastrand::Rng;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::estimate::Estimate;
use super::placement::Placement;
use crate::units::{MILLISECOND_NS, SECOND_NS};

/// A node is slow if it takes twice as long as its peers, and this much more.
const SLOW_MARGIN_NS: u64 = 5 * MILLISECOND_NS;
/// A stripe spreads once it makes this share of a mean node's load on one node. DistCache's
/// condition, which two nodes bear, is half.
const HOT_SHARE: f64 = 0.7;
/// It then goes to enough nodes for each to have about this share.
const SHARE_PER_COPY: f64 = 0.25;
/// Nodes count as at least this busy, so that a copy is made only for 100 reads a second or more.
const MIN_MEAN_LOAD: f64 = 100.0;
/// A stripe's heat fades by a factor of e in this time, unless replies confirm it.
const HEAT_MEMORY_NS: u64 = 2 * SECOND_NS;
const MAX_HOT_STRIPES: usize = 512;
const SURVEY_INTERVAL_NS: u64 = 20 * MILLISECOND_NS;

/// A read of one stripe.
pub struct Read {
    pub key: u64,
    /// The stripe's node in each layer.
    pub placed: [Option<usize>; 2],
    pub cost: f64,
    pub now_ns: u64,
}

#[derive(Clone, Copy)]
pub struct Choice {
    pub node: usize,
    /// So many nodes have about as much of the stripe's load as this one, or more.
    pub sharers: usize,
}

#[derive(Default)]
pub struct Route {
    pub choice: Option<Choice>,
    /// A slow node that the read goes around, and whether that is to get a copy of it.
    pub spared: Option<(usize, bool)>,
}

struct HotStripe {
    /// Over all of its nodes.
    heat: f64,
    time_ns: u64,
    /// See `Placement::ranking`. Empty until it is needed.
    ranking: Vec<u16>,
}

impl HotStripe {
    fn heat(&self, now_ns: u64) -> f64 {
        self.heat * (-(now_ns.saturating_sub(self.time_ns) as f64) / HEAT_MEMORY_NS as f64).exp()
    }
}

/// For one gateway's reads of one disk. Make a new one when the nodes change.
pub struct Router {
    /// By their keys.
    hot: FxHashMap<u64, HotStripe>,
    mean_load: f64,
    median_delay_ns: Option<u64>,
    next_survey_ns: u64,
    random: Rng,
}

fn is_slower(node: &Estimate, usual_ns: Option<u64>) -> bool {
    usual_ns.is_some_and(|usual_ns| node.delay_ns() > 2 * usual_ns + SLOW_MARGIN_NS)
}

impl Router {
    /// Gateways with one seed would all go to the same node at the same time.
    pub fn new(seed: u64) -> Self {
        let (hot, median_delay_ns, next_survey_ns) = Default::default();
        let random = Rng::with_seed(seed);
        Self { hot, mean_load: MIN_MEAN_LOAD, median_delay_ns, next_survey_ns, random }
    }

    /// Brings up to date what is usual among the nodes, and forgets the stripes that have cooled.
    pub fn survey(&mut self, nodes: &[impl AsRef<Estimate>], now_ns: u64) {
        if now_ns < self.next_survey_ns {
            return;
        }
        self.next_survey_ns = now_ns + SURVEY_INTERVAL_NS;
        let all = || nodes.iter().map(AsRef::as_ref);
        let load: f64 = all().map(|node| node.load(now_ns)).sum();
        self.mean_load = MIN_MEAN_LOAD.max(load / nodes.len().max(1) as f64);
        let mut delays_ns: Vec<u64> = all().filter_map(|it| it.fresh_delay_ns(now_ns)).collect();
        let middle = delays_ns.len().checked_sub(1).map(|last| last / 2);
        self.median_delay_ns = middle.map(|middle| *delays_ns.select_nth_unstable(middle).1);
        self.hot.retain(|_, stripe| stripe.heat(now_ns) > HOT_SHARE * self.mean_load);
    }

    pub fn hot_stripes(&self) -> usize {
        self.hot.len()
    }

    /// Beside most of the nodes, and lately.
    pub fn is_slow(&self, node: &Estimate, now_ns: u64) -> bool {
        node.fresh_delay_ns(now_ns).is_some() && is_slower(node, self.median_delay_ns)
    }

    /// Takes what a node says of the stripe's load on it.
    pub fn hear_heat(&mut self, key: u64, choice: Choice, heat: u16, now_ns: u64) {
        let (heat, has_room) =
            (f64::from(heat) * choice.sharers as f64, self.hot.len() < MAX_HOT_STRIPES);
        if heat <= HOT_SHARE * self.mean_load {
            return;
        }
        match self.hot.get_mut(&key) {
            Some(stripe) if stripe.heat(now_ns) < heat => {
                (stripe.heat, stripe.time_ns) = (heat, now_ns)
            }
            None if has_room => {
                self.hot.insert(key, HotStripe { heat, time_ns: now_ns, ranking: Vec::new() });
            }
            _ => {}
        }
    }

    /// Two of a hot stripe's nodes, at random. Every gateway ranks them alike, so copies are few.
    fn draw(&mut self, placement: &Placement, read: &Read) -> Option<[Option<Choice>; 2]> {
        let stripe = self.hot.get_mut(&read.key)?;
        if stripe.ranking.is_empty() {
            stripe.ranking = placement.ranking(read.key);
        }
        let copies = stripe.heat(read.now_ns) / (SHARE_PER_COPY * self.mean_load);
        let width =
            Some((copies.ceil() as usize).min(stripe.ranking.len())).filter(|&it| it > 1)?;
        let first = self.random.usize(..width);
        let ranks = [first, (first + self.random.usize(1..width)) % width];
        Some(ranks.map(|rank| {
            let node = usize::from(stripe.ranking[rank]);
            let is_placed = read.placed.contains(&Some(node));
            Some(Choice { node, sharers: if is_placed { 1 } else { rank + 1 } })
        }))
    }

    /// Charges the node that it chooses. `is_usable` says whether a node takes reads now.
    pub fn route(
        &mut self,
        placement: &Placement,
        nodes: &[impl AsRef<Estimate>],
        read: &Read,
        is_usable: impl Fn(usize) -> bool,
    ) -> Route {
        let (&Read { cost, now_ns, .. }, estimate) = (read, |node: usize| nodes[node].as_ref());
        self.survey(nodes, now_ns);
        let alone = |node: usize| Choice { node, sharers: 1 };
        let usable = |choices: [Option<Choice>; 2]| -> SmallVec<[Choice; 2]> {
            choices.into_iter().flatten().filter(|it| is_usable(it.node)).collect()
        };
        let drawn = self.draw(placement, read).map(usable).filter(|it| !it.is_empty());
        let choices = drawn.unwrap_or_else(|| usable(read.placed.map(|node| node.map(alone))));
        let delays_ns = choices.iter().filter_map(|it| estimate(it.node).fresh_delay_ns(now_ns));
        let usual_ns = delays_ns.chain(self.median_delay_ns).min();
        let is_slow = |choice: &Choice| is_slower(estimate(choice.node), usual_ns);
        let least_loaded = |wants_slow: bool| {
            let load = |choice: &Choice| estimate(choice.node).load_after(cost, now_ns);
            let wanted = choices.iter().copied().filter(|it| is_slow(it) == wants_slow);
            wanted.min_by(|one, other| load(one).total_cmp(&load(other)))
        };
        let slow = least_loaded(true);
        // Only the first stand-in is tried, so that no other is dialled while that one connects.
        let stand_in = || {
            let ranking = slow.map(|_| placement.ranking(read.key))?;
            let first = ranking.into_iter().map(|it| alone(it.into())).find(|it| !is_slow(it));
            first.filter(|it| is_usable(it.node))
        };
        let quick = least_loaded(false).or_else(stand_in);
        let spared = quick.and(slow).map(|it| (it.node, estimate(it.node).spare(now_ns)));
        let choice = quick.or(slow);
        choice.iter().for_each(|it| estimate(it.node).charge(cost, now_ns));
        Route { choice, spared }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::load::NodeLoad;
    use crate::cluster::placement::{NodeRecord, stripe_key};
    use crate::config::cluster::Layer::{self, A, B};

    struct Bench {
        placement: Placement,
        estimates: Vec<Estimate>,
        loads: Vec<NodeLoad>,
        router: Router,
        now_ns: u64,
    }

    impl Bench {
        fn new(nodes: &[(Layer, u32)]) -> Self {
            let record = |(index, &(layer, capacity)): (usize, &(Layer, u32))| NodeRecord {
                address: format!("node{index}:7"),
                layer,
                capacity: capacity.try_into().unwrap(),
            };
            let records: Vec<NodeRecord> = nodes.iter().enumerate().map(record).collect();
            Self {
                placement: Placement::new(&records),
                estimates: records.iter().map(|it| Estimate::new(it.capacity)).collect(),
                loads: records.iter().map(|_| NodeLoad::default()).collect(),
                router: Router::new(1),
                now_ns: 0,
            }
        }

        /// Each node's percentage of 10,000 reads in ten seconds, with its probes.
        fn shares(&mut self, stripes: u64, delays_ms: &[u64], foreign_load: f64) -> Vec<u64> {
            let mut counts: Vec<u64> = vec![0; self.loads.len()];
            for step in 0..10_000 {
                self.now_ns += MILLISECOND_NS;
                let (key, now_ns) = (stripe_key(1, step % stripes), self.now_ns);
                self.loads[1].add(foreign_load, now_ns);
                let read = Read { key, placed: self.placement.nodes_of(key), cost: 1.0, now_ns };
                let route = self.router.route(&self.placement, &self.estimates, &read, |_| true);
                let choice = route.choice.unwrap();
                let probed = route.spared.filter(|it| it.1).map(|it| it.0);
                for node in probed.into_iter().chain([choice.node]) {
                    let (heat, _) = self.loads[node].arrive(key, &(0..512), now_ns);
                    self.router.hear_heat(key, choice, heat, now_ns);
                    self.estimates[node].hear(self.loads[node].report(now_ns), now_ns);
                    self.estimates[node].time(delays_ms[node] * MILLISECOND_NS, 0, false, now_ns);
                    counts[node] += 1;
                }
            }
            counts.iter().map(|count| (count + 50) / 100).collect()
        }
    }

    #[test]
    fn reads_are_divided_by_capacity_and_allow_for_other_gateways() {
        assert_eq!(Bench::new(&[(A, 1), (B, 3)]).shares(1000, &[1, 1], 0.0), [25, 75]);
        assert_eq!(Bench::new(&[(A, 1), (B, 1)]).shares(1000, &[1, 1], 0.5), [75, 25]);
    }

    #[test]
    fn reads_go_around_a_slow_node_in_either_layer_and_return() {
        for layer in [A, B] {
            let mut bench = Bench::new(&[(A, 1), (layer, 1)]);
            assert_eq!(bench.shares(1000, &[1, 51], 0.0), [100, 1]);
            assert!(bench.shares(1000, &[1, 1], 0.0)[1] >= 45);
            assert!(bench.shares(1000, &[51, 51], 0.0)[1] >= 45);
        }
    }

    #[test]
    fn a_hot_stripe_spreads_as_far_as_its_reads_pay_for_and_no_longer() {
        let mut bench = Bench::new(&[(A, 1), (B, 1)].repeat(32));
        let busy = bench.shares(1, &[1; 64], 0.0).into_iter().filter(|&share| share > 0).count();
        assert!((6..=20).contains(&busy), "{busy}");
        bench.shares(1000, &[1; 64], 0.0);
        assert_eq!(bench.router.hot_stripes(), 0);
    }
}
