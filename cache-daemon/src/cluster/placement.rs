//! Which node of each layer caches a stripe: two independent rendezvous hashes, weighted by capacity.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::config::cluster::Layer;
use crate::model::hash::mix;
use crate::units::MIB;

/// The largest region that admission prefetches, so a node fetches nothing that is not its own.
pub const STRIPE_BYTES: u64 = MIB;

pub fn stripes_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / STRIPE_BYTES..bytes.end.div_ceil(STRIPE_BYTES)
}

/// By which a stripe is placed, and told from those of other disks.
pub fn stripe_key(disk_id: u64, stripe: u64) -> u64 {
    mix(disk_id ^ mix(stripe))
}

/// An exponential draw at the node's rate. The earliest wins in proportion to that.
fn arrival(draw: u64, capacity: NonZeroU32) -> f64 {
    -((draw as f64 + 1.0) / 2f64.powi(64)).ln() / f64::from(capacity.get())
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NodeRecord {
    pub address: String,
    pub layer: Layer,
    pub capacity: NonZeroU32,
}

/// The hash and the index of each node, by capacity. Equals need no logarithm to be compared.
type Groups = BTreeMap<NonZeroU32, Vec<(u64, usize)>>;

#[derive(Debug, Default, PartialEq)]
pub struct Placement([Groups; 2]);

impl Placement {
    pub fn new(nodes: &[NodeRecord]) -> Self {
        let mut layers: [Groups; 2] = Default::default();
        for (index, node) in nodes.iter().enumerate() {
            let hash = XxHash3_64::oneshot_with_seed(node.layer as u64, node.address.as_bytes());
            layers[node.layer as usize].entry(node.capacity).or_default().push((hash, index));
        }
        Self(layers)
    }

    /// The index of the stripe's node in each layer that has any.
    pub fn nodes_of(&self, key: u64) -> [Option<usize>; 2] {
        self.0.each_ref().map(|groups| {
            let winners = groups.iter().filter_map(|(&capacity, nodes)| {
                let (draw, index) = nodes.iter().map(|&(hash, it)| (mix(key ^ hash), it)).max()?;
                Some((arrival(draw, capacity), index))
            });
            winners.min_by(|one, other| one.0.total_cmp(&other.0)).map(|winner| winner.1)
        })
    }

    /// The index of every node, in the order in which the stripe spreads to them: first its own, and
    /// then those that would get it if they left.
    pub fn ranking(&self, key: u64) -> Vec<u16> {
        let placed = self.nodes_of(key);
        let mut all: Vec<(f64, usize)> = Vec::new();
        for (&capacity, nodes) in self.0.iter().flatten() {
            all.extend(nodes.iter().map(|&(hash, index)| match placed.contains(&Some(index)) {
                true => (-1.0, index),
                false => (arrival(mix(key ^ hash), capacity), index),
            }));
        }
        all.sort_by(|one, other| one.0.total_cmp(&other.0));
        all.into_iter().map(|(_, index)| index as u16).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::policy::Region;
    use crate::units::BLOCK_BYTES;

    const STRIPES: u64 = 20_000;

    fn node(layer: Layer, number: u32, capacity: u32) -> NodeRecord {
        let address = format!("{layer:?}{number}:1");
        NodeRecord { address, layer, capacity: capacity.try_into().unwrap() }
    }

    fn place(nodes: &[NodeRecord]) -> Vec<[Option<usize>; 2]> {
        let placement = Placement::new(nodes);
        (0..STRIPES).map(|stripe| placement.nodes_of(stripe_key(7, stripe))).collect()
    }

    #[track_caller]
    fn assert_share(count: usize, expected: f64) {
        let share = count as f64 / STRIPES as f64;
        assert!((share / expected - 1.0).abs() < 0.1, "{share} is not {expected}");
    }

    #[test]
    fn the_layers_are_independent_and_shares_follow_capacity() {
        let layers = [Layer::A, Layer::B];
        let nodes = layers.map(|it| [node(it, 0, 1), node(it, 1, 1), node(it, 2, 2)]).concat();
        let (placed, shares) = (place(&nodes), [0.25, 0.25, 0.5]);
        for (a, b) in (0..3).flat_map(|a| (0..3).map(move |b| (a, b))) {
            let count = placed.iter().filter(|&&it| it == [Some(a), Some(3 + b)]).count();
            assert_share(count, shares[a] * shares[b]);
        }
    }

    #[test]
    fn a_node_that_comes_or_goes_moves_only_its_share() {
        let mut nodes: Vec<NodeRecord> = (0..4).map(|it| node(Layer::A, it, 1 + it % 2)).collect();
        nodes.extend((0..4).map(|number| node(Layer::B, number, 1)));
        let before = place(&nodes);
        nodes.push(node(Layer::A, 4, 2));
        let moved: Vec<_> =
            before.into_iter().zip(place(&nodes)).filter(|it| it.0 != it.1).collect();
        assert!(moved.iter().all(|(old, new)| *new == [Some(8), old[1]]));
        assert_share(moved.len(), 0.25);
    }

    #[test]
    fn no_prefetch_leaves_its_stripe() {
        assert!(
            Region::ALL.iter().all(|it| STRIPE_BYTES.is_multiple_of(it.blocks() * BLOCK_BYTES))
        );
    }
}
