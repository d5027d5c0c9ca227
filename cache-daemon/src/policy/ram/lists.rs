//! Extents in order of use, each in one of a few lists.

use super::ExtentId;

/// The first `N` links are the lists' sentinels, and extent `id` has link `id + N`.
#[derive(Clone, Copy, Default)]
struct Link {
    newer: u32,
    older: u32,
    blocks: u32,
    list: u8,
}

pub struct Lists<const N: usize> {
    links: Vec<Link>,
    blocks: [u64; N],
}

impl<const N: usize> Default for Lists<N> {
    fn default() -> Self {
        let sentinel = |index: u32| Link { newer: index, older: index, ..Link::default() };
        Self { links: (0..N as u32).map(sentinel).collect(), blocks: [0; N] }
    }
}

impl<const N: usize> Lists<N> {
    pub fn blocks_in(&self, list: usize) -> u64 {
        self.blocks[list]
    }

    pub fn blocks_of(&self, id: ExtentId) -> u32 {
        self.links[id + N].blocks
    }

    pub fn list_of(&self, id: ExtentId) -> usize {
        self.links[id + N].list.into()
    }

    pub fn oldest_first(&self, list: usize) -> impl Iterator<Item = ExtentId> {
        let newer = |index: usize| (self.links[index].newer as usize).checked_sub(N);
        std::iter::successors(newer(list), move |id| newer(id + N))
    }

    /// Returns the extent's blocks.
    pub fn remove(&mut self, id: ExtentId) -> u32 {
        let Link { newer, older, blocks, list } = self.links[id + N];
        self.links[newer as usize].older = older;
        self.links[older as usize].newer = newer;
        self.blocks[usize::from(list)] -= u64::from(blocks);
        blocks
    }

    pub fn push(&mut self, list: usize, id: ExtentId, blocks: u32) {
        self.links.resize(self.links.len().max(id + N + 1), Link::default());
        let older = std::mem::replace(&mut self.links[list].older, (id + N) as u32);
        self.links[older as usize].newer = (id + N) as u32;
        self.links[id + N] = Link { newer: list as u32, older, blocks, list: list as u8 };
        self.blocks[list] += u64::from(blocks);
    }

    /// Makes the extent the newest of a list.
    pub fn move_to(&mut self, list: usize, id: ExtentId) {
        let blocks = self.remove(id);
        self.push(list, id, blocks);
    }

    /// The oldest extent of a list that holds more than its limit.
    pub fn surplus(&self, list: usize, limit_blocks: u64) -> Option<ExtentId> {
        self.oldest_first(list).next().filter(|_| self.blocks[list] > limit_blocks)
    }
}
