//! RAR-CM's checkpoints. Each counts the blocks whose latest access fell in its interval of time,
//! so the unique traffic since an access is the sum over the later ones, plus a share of its own.
//!
//! That sum is what has entered them less what they have lost, so only losses need a tree.

/// The checkpoint of a block's latest access. Later checkpoints have higher stamps.
pub(super) type Stamp = u32;

/// The stamp of a block without history.
pub(super) const NEVER: Stamp = 0;

/// How many checkpoints there is room for between merges, at least.
pub(super) const ROOM: usize = 16_384;

/// A merged checkpoint holds at most this share of the blocks newer than it...
const SHARE_OF_NEWER: u32 = 64;
/// ...and at most this share of all blocks. Together they leave under 3,500 checkpoints.
const SHARE_OF_ALL: u32 = 1024;

/// The tree of sums is wide, so that each level takes a few vector instructions and no branch.
const FAN_OUT: usize = 16;
type Node = [u32; FAN_OUT];

/// For each place in a node, a mask of the places before it.
const EARLIER: [Node; FAN_OUT] = {
    let mut masks = [[0; FAN_OUT]; FAN_OUT];
    let mut index = 0;
    while index < FAN_OUT * FAN_OUT {
        let (place, other) = (index / FAN_OUT, index % FAN_OUT);
        masks[place][other] = if other < place { u32::MAX } else { 0 };
        index += 1;
    }
    masks
};

#[derive(Clone, Debug)]
pub(super) struct Checkpoints {
    /// The blocks of each stamp. The last is the open checkpoint.
    counts: Vec<u32>,
    /// The blocks that closed checkpoints have lost. The first level has a place for each stamp,
    /// the others one for each node below. A place holds the sum over the later ones of its node.
    lost: Vec<Vec<Node>>,
    /// For each closed checkpoint, `entered` as it was at its close.
    entered_until: Vec<u32>,
    /// All blocks that have been put in since the merge. It may wrap, as only differences count.
    entered: u32,
    blocks: u32,
}

impl Default for Checkpoints {
    fn default() -> Self {
        let (counts, lost) = (vec![0; NEVER as usize + 2], vec![vec![Node::default()]]);
        Self { counts, lost, entered_until: vec![0], entered: 0, blocks: 0 }
    }
}

impl Checkpoints {
    pub(super) fn blocks(&self) -> u32 {
        self.blocks
    }

    pub(super) fn len(&self) -> usize {
        self.counts.len()
    }

    /// Takes `count` blocks out of a checkpoint, and returns how many other blocks each of them
    /// has waited behind, supposing that they come back in the order in which they left.
    #[inline]
    pub(super) fn take(&mut self, stamp: Stamp, count: u32) -> u32 {
        let mut index = stamp as usize;
        self.blocks -= count;
        self.counts[index] -= count;
        let own = (count - 1) + self.counts[index] / 2;
        let Some(&until) = self.entered_until.get(index) else {
            self.entered = self.entered.wrapping_sub(count);
            return own;
        };
        let mut newer = self.entered.wrapping_sub(until);
        for level in &mut self.lost {
            let (node, place) = (&mut level[index / FAN_OUT], index % FAN_OUT);
            newer = newer.wrapping_sub(node[place]);
            *node = std::array::from_fn(|other| {
                node[other].wrapping_add(count & EARLIER[place][other])
            });
            index /= FAN_OUT;
        }
        newer + own
    }

    /// Takes out blocks that left the sample.
    pub(super) fn forget(&mut self, stamps: &[Stamp]) {
        for &stamp in stamps.iter().filter(|&&stamp| stamp != NEVER) {
            self.take(stamp, 1);
        }
    }

    /// Adds blocks to the open checkpoint, and closes it once it holds `interval_blocks`.
    #[inline]
    pub(super) fn put(&mut self, count: u32, interval_blocks: u32) -> Stamp {
        let stamp = self.counts.len() - 1;
        self.counts[stamp] += count;
        self.blocks += count;
        self.entered = self.entered.wrapping_add(count);
        if self.counts[stamp] >= interval_blocks {
            self.entered_until.push(self.entered);
            self.counts.push(0);
            if self.counts.len() > self.lost[0].len() * FAN_OUT {
                self.double();
            }
        }
        stamp as Stamp
    }

    #[cold]
    fn double(&mut self) {
        let mut nodes = 2 * self.lost[0].len();
        for level in &mut self.lost {
            level.resize(nodes, Node::default());
            nodes = nodes.div_ceil(FAN_OUT);
        }
        if self.lost.last().is_some_and(|top| top.len() > 1) {
            self.lost.push(vec![Node::default()]);
        }
    }

    /// Drops empty checkpoints and those behind `horizon_blocks`. Unless `exact`, merges light
    /// neighbours too. Returns each old stamp's new one.
    pub(super) fn merge(&mut self, exact: bool, horizon_blocks: u32) -> Vec<Stamp> {
        let largest = if exact { 1 } else { self.blocks.min(horizon_blocks) / SHARE_OF_ALL };
        let mut newest_first: Vec<u32> = Vec::new();
        let mut renamed = vec![NEVER; self.counts.len()];
        let mut newer = 0;
        for (stamp, &count) in self.counts.iter().enumerate().rev().filter(|(_, n)| **n > 0) {
            if newer >= horizon_blocks {
                break;
            }
            match newest_first.last_mut() {
                Some(last) if *last + count <= largest.min(newer / SHARE_OF_NEWER) => {
                    *last += count
                }
                _ => newest_first.push(count),
            }
            renamed[stamp] = newest_first.len() as Stamp;
            newer += count;
        }
        for stamp in renamed.iter_mut().filter(|stamp| **stamp != NEVER) {
            *stamp = newest_first.len() as Stamp + 1 - *stamp;
        }
        *self = Self::default();
        for &count in newest_first.iter().rev() {
            self.put(count, 1);
        }
        renamed
    }
}
