//! Runs the gateways' placement and choice, and the nodes' count of their load, for many nodes.

use std::collections::BTreeSet;
use std::num::NonZeroU32;

use fastrand::Rng;

use crate::cluster::estimate::Estimate;
use crate::cluster::load::NodeLoad;
use crate::cluster::placement::{NodeRecord, Placement, STRIPE_BYTES, stripe_key};
use crate::cluster::routing::{Read, Router};
use crate::config::cluster::Layer;
use crate::units::{BLOCK_BYTES, SECOND_NS};

const GATEWAYS: usize = 16;
const REQUESTS_PER_NODE: u64 = 2000;
const DURATION_NS: u64 = SECOND_NS;
const ZIPF_STRIPES: usize = 100_000;

#[derive(Clone, Copy, Debug)]
pub enum Skew {
    /// Zipf 0.99, with no stripe above half of a node's share.
    CappedZipf,
    /// The worst that is allowed: twice as many stripes as nodes, each with half of a node's share.
    AllAtHalf,
    /// Zipf 0.99, whose hottest stripe is too much for two nodes.
    Zipf,
}

#[derive(Clone, Copy, Debug)]
pub enum Scheme {
    TwoLayers,
    /// All nodes in one layer, and each stripe on its own node alone.
    Partitioning,
    /// Every node has every stripe, and reads are spread perfectly.
    Replication,
}

pub struct Balance {
    /// The busiest node's work over the mean.
    pub imbalance: f64,
    /// The requests served while the busiest node does one for each node. 1 is ideal.
    pub throughput: f64,
}

impl Skew {
    /// The running sum of the stripes' shares.
    fn distribution(self, nodes: usize) -> Vec<f64> {
        let zipf = (1..=ZIPF_STRIPES).map(|rank| (rank as f64).powf(-0.99));
        let mut weights: Vec<f64> = match self {
            Self::AllAtHalf => vec![1.0; 2 * nodes],
            _ => zipf.collect(),
        };
        // Each cut lowers the sum, and so the cap, by less than the last.
        for _ in 0..if matches!(self, Self::CappedZipf) { 30 } else { 0 } {
            let cap = weights.iter().sum::<f64>() / (2 * nodes) as f64;
            weights.iter_mut().for_each(|weight| *weight = weight.min(cap));
        }
        let (total, mut sum) = (weights.iter().sum::<f64>(), 0.0);
        weights
            .iter_mut()
            .for_each(|weight| (sum, *weight) = (sum + *weight, (sum + *weight) / total));
        weights
    }
}

/// A read is one unit of work for the node that answers, and a write one for each that has a copy.
pub fn balance(scheme: Scheme, count: usize, skew: Skew, write_ratio: f64, seed: u64) -> Balance {
    let layers = match scheme {
        Scheme::TwoLayers => [Layer::A, Layer::B],
        Scheme::Partitioning => [Layer::A; 2],
        Scheme::Replication => {
            let work_per_request = 1.0 - write_ratio + write_ratio * count as f64;
            return Balance { imbalance: 1.0, throughput: 1.0 / work_per_request };
        }
    };
    let capacity = NonZeroU32::MIN;
    let record =
        |it| NodeRecord { address: format!("node{it}:7"), layer: layers[it % 2], capacity };
    let placement = Placement::new(&(0..count).map(record).collect::<Vec<_>>());
    let distribution = skew.distribution(count);
    let keys = (0..distribution.len() as u64).map(|stripe| stripe_key(seed, stripe));
    let placed: Vec<(u64, [Option<usize>; 2])> =
        keys.map(|it| (it, placement.nodes_of(it))).collect();
    let loads: Vec<NodeLoad> = (0..count).map(|_| NodeLoad::default()).collect();
    let estimates: Vec<Estimate> = (0..count * GATEWAYS).map(|_| Estimate::new(capacity)).collect();
    let mut routers: Vec<Router> = (0..GATEWAYS as u64).map(Router::new).collect();
    // The copies that stripes have beyond their own nodes.
    let mut spread: BTreeSet<(usize, usize)> = BTreeSet::new();
    let (mut work, mut random) = (vec![0_u64; count], Rng::with_seed(seed));
    let mut places = Rng::with_seed(!seed);
    let requests = REQUESTS_PER_NODE * count as u64;
    for now_ns in (0..requests).map(|request| request * DURATION_NS / requests) {
        let draw = random.f64();
        let stripe = distribution.partition_point(|&sum| sum < draw).min(placed.len() - 1);
        let (key, placed) = placed[stripe];
        if random.f64() < write_ratio {
            let more = spread.range((stripe, 0)..(stripe + 1, 0)).map(|it| it.1);
            for node in placed.into_iter().flatten().chain(more) {
                loads[node].add(1.0, now_ns);
                work[node] += 1;
            }
            continue;
        }
        let gateway = random.usize(..GATEWAYS);
        let (router, estimates) = (&mut routers[gateway], &estimates[gateway * count..][..count]);
        let read = Read { key, placed, cost: 1.0, now_ns };
        let Some(choice) = router.route(&placement, estimates, &read, |_| true).choice else {
            continue;
        };
        let (node, start) = (choice.node, places.u64(..STRIPE_BYTES / BLOCK_BYTES) * BLOCK_BYTES);
        let (heat, _) = loads[node].arrive(key, &(start..start + BLOCK_BYTES), now_ns);
        estimates[node].hear(loads[node].report(now_ns), now_ns);
        if matches!(scheme, Scheme::TwoLayers) {
            router.hear_heat(key, choice, heat, now_ns);
        }
        spread.extend((!placed.contains(&Some(node))).then_some((stripe, node)));
        work[node] += 1;
    }
    let busiest = work.iter().max().copied().unwrap_or(0) as f64;
    let mean = work.iter().sum::<u64>() as f64 / count as f64;
    Balance { imbalance: busiest / mean, throughput: REQUESTS_PER_NODE as f64 / busiest }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_layers_balance_reads_where_one_does_not() {
        for nodes in [64, 1024] {
            let [two, one] = [Scheme::TwoLayers, Scheme::Partitioning]
                .map(|scheme| balance(scheme, nodes, Skew::CappedZipf, 0.0, 1).imbalance);
            assert!(two <= 1.2 && one > 1.5, "{nodes} nodes: {two} and {one}");
        }
    }

    #[test]
    fn stripes_that_are_too_hot_for_two_nodes_cost_under_a_fifth() {
        for nodes in [64, 1024] {
            let throughput = balance(Scheme::TwoLayers, nodes, Skew::Zipf, 0.0, 1).throughput;
            assert!(throughput >= 0.8, "{nodes} nodes: {throughput}");
        }
    }
}
