//! Evicts the extent that was used least recently.

use super::{ExtentId, Replacement};

/// Index 0 is the list's sentinel, and extent `id` has index `id + 1`.
#[derive(Clone, Copy, Default)]
struct Link {
    newer: u32,
    older: u32,
    blocks: u32,
}

pub struct Lru {
    links: Vec<Link>,
    used_blocks: u64,
    capacity_blocks: u64,
}

impl Default for Lru {
    fn default() -> Self {
        Self { links: vec![Link::default()], used_blocks: 0, capacity_blocks: 0 }
    }
}

impl Lru {
    fn unlink(&mut self, id: ExtentId) -> u32 {
        let Link { newer, older, blocks } = self.links[id + 1];
        self.links[newer as usize].older = older;
        self.links[older as usize].newer = newer;
        self.used_blocks -= u64::from(blocks);
        blocks
    }

    fn link_as_newest(&mut self, id: ExtentId, blocks: u32) {
        let older = std::mem::replace(&mut self.links[0].older, id as u32 + 1);
        self.links[older as usize].newer = id as u32 + 1;
        self.links[id + 1] = Link { newer: 0, older, blocks };
        self.used_blocks += u64::from(blocks);
    }

    fn evict(&mut self, victims: &mut Vec<ExtentId>) {
        while self.used_blocks > self.capacity_blocks {
            let oldest = self.links[0].newer as usize - 1;
            self.unlink(oldest);
            victims.push(oldest);
        }
    }
}

impl Replacement for Lru {
    fn hit(&mut self, id: ExtentId) {
        let blocks = self.unlink(id);
        self.link_as_newest(id, blocks);
    }

    fn insert(&mut self, id: ExtentId, _: u64, blocks: u32, victims: &mut Vec<ExtentId>) {
        if u64::from(blocks) > self.capacity_blocks {
            return victims.push(id);
        }
        self.links.resize(self.links.len().max(id + 2), Link::default());
        self.link_as_newest(id, blocks);
        self.evict(victims);
    }

    fn remove(&mut self, id: ExtentId) {
        self.unlink(id);
    }

    fn set_capacity(&mut self, capacity_blocks: u64, victims: &mut Vec<ExtentId>) {
        self.capacity_blocks = capacity_blocks;
        self.evict(victims);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evicts_the_least_recent_until_the_newcomer_fits() {
        let (mut lru, mut victims) = (Lru::default(), Vec::new());
        lru.set_capacity(6, &mut victims);
        (0..3).for_each(|id| lru.insert(id, 0, 2, &mut victims));
        lru.hit(0);
        lru.insert(3, 0, 3, &mut victims);
        lru.insert(4, 0, 7, &mut victims);
        assert_eq!(victims, [1, 2, 4]);
    }
}
