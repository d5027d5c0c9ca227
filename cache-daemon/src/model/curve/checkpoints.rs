//! RAR-CM's checkpoints. Each counts the blocks whose latest access fell in its interval of time,
//! so the unique traffic since an access is the sum over the later ones, plus a share of its own.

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

/// For each place in a node, a mask of the places after it.
const LATER: [Node; FAN_OUT] = {
    let mut masks = [[0; FAN_OUT]; FAN_OUT];
    let mut index = 0;
    while index < FAN_OUT * FAN_OUT {
        let (place, other) = (index / FAN_OUT, index % FAN_OUT);
        masks[place][other] = if other > place { u32::MAX } else { 0 };
        index += 1;
    }
    masks
};

#[derive(Clone, Debug)]
pub(super) struct Checkpoints {
    /// The first level has a count for each stamp, the others one for each node below.
    levels: Vec<Vec<Node>>,
    open: Stamp,
    blocks: u32,
}

impl Default for Checkpoints {
    fn default() -> Self {
        Self { levels: vec![vec![Node::default()]], open: NEVER + 1, blocks: 0 }
    }
}

impl Checkpoints {
    pub(super) fn blocks(&self) -> u32 {
        self.blocks
    }

    pub(super) fn len(&self) -> usize {
        self.open as usize + 1
    }

    fn counts(&self) -> &[u32] {
        self.levels[0].as_flattened()
    }

    /// Takes `count` blocks out of a checkpoint, and returns how many other blocks each of them
    /// has waited behind, supposing that they come back in the order in which they left.
    #[inline]
    pub(super) fn take(&mut self, stamp: Stamp, count: u32) -> u32 {
        let mut index = stamp as usize;
        let mut newer = Node::default();
        for level in &mut self.levels {
            let (node, place) = (&mut level[index / FAN_OUT], index % FAN_OUT);
            newer = std::array::from_fn(|other| newer[other] + (node[other] & LATER[place][other]));
            node[place] -= count;
            index /= FAN_OUT;
        }
        self.blocks -= count;
        newer.iter().sum::<u32>() + (count - 1) + self.counts()[stamp as usize] / 2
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
        let stamp = self.open;
        let mut index = stamp as usize;
        for level in &mut self.levels {
            level.as_flattened_mut()[index] += count;
            index /= FAN_OUT;
        }
        self.blocks += count;
        self.open += Stamp::from(self.counts()[stamp as usize] >= interval_blocks);
        if self.len() > self.counts().len() {
            self.double();
        }
        stamp
    }

    #[cold]
    fn double(&mut self) {
        let mut nodes = 2 * self.levels[0].len();
        for level in &mut self.levels {
            level.resize(nodes, Node::default());
            nodes = nodes.div_ceil(FAN_OUT);
        }
        if self.levels.last().is_some_and(|top| top.len() > 1) {
            self.levels
                .push(vec![std::array::from_fn(|place| if place == 0 { self.blocks } else { 0 })]);
        }
    }

    /// Drops empty checkpoints and those behind `horizon_blocks`. Unless `exact`, merges light
    /// neighbours too. Returns each old stamp's new one.
    pub(super) fn merge(&mut self, exact: bool, horizon_blocks: u32) -> Vec<Stamp> {
        let largest = if exact { 1 } else { self.blocks.min(horizon_blocks) / SHARE_OF_ALL };
        let mut newest_first: Vec<u32> = Vec::new();
        let mut renamed = vec![NEVER; self.counts().len()];
        let mut newer = 0;
        for (stamp, &count) in self.counts().iter().enumerate().rev().filter(|(_, n)| **n > 0) {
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
