//! Evicts the extent that was used least recently.

use super::lists::Lists;
use super::{ExtentId, Replacement};

#[derive(Default)]
pub struct Lru {
    list: Lists<1>,
    capacity_blocks: u64,
}

impl Lru {
    fn evict(&mut self, victims: &mut Vec<ExtentId>) {
        while let Some(oldest) = self.list.surplus(0, self.capacity_blocks) {
            self.list.remove(oldest);
            victims.push(oldest);
        }
    }
}

impl Replacement for Lru {
    fn hit(&mut self, id: ExtentId) {
        self.list.move_to(0, id);
    }

    fn insert(&mut self, id: ExtentId, _: u64, blocks: u32, victims: &mut Vec<ExtentId>) {
        if u64::from(blocks) > self.capacity_blocks {
            return victims.push(id);
        }
        self.list.push(0, id, blocks);
        self.evict(victims);
    }

    fn turns_away(&mut self, _: u64, blocks: u32) -> bool {
        u64::from(blocks) > self.capacity_blocks
    }

    fn remove(&mut self, id: ExtentId) {
        self.list.remove(id);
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
