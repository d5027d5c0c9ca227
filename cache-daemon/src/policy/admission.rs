//! Applies a plan to each block, on the disk's worker.

use std::ops::Range;
use std::sync::Arc;

use super::ghost::Ghost;
use super::pins::Pins;
use super::plan::{Plan, Policy};
use crate::model::access::Access;
use crate::model::policy::Region;

/// Decides which of one disk's blocks are written to flash.
#[derive(Clone, Debug)]
pub struct Admission {
    plan: Arc<Plan>,
    pub pins: Pins,
    blocks: Ghost,
    /// For each size, as many misses as the cache holds regions.
    regions: [Ghost; 3],
    /// The latest block that was asked about, and its read.
    latest: Option<(Access, u64)>,
    /// Whether that block's regions had missed before its read.
    region_missed_again: [bool; 3],
}

impl Admission {
    pub fn new(plan: Arc<Plan>, capacity_blocks: u64) -> Self {
        Self {
            plan,
            pins: Pins::default(),
            blocks: Ghost::new(capacity_blocks),
            regions: Region::ALL.map(|region| Ghost::new(capacity_blocks / region.blocks())),
            latest: None,
            region_missed_again: [false; 3],
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.regions.iter().chain([&self.blocks]).map(Ghost::memory_bytes).sum()
    }

    pub fn set_plan(&mut self, plan: Arc<Plan>) {
        self.plan = plan;
    }

    /// The histories keep within about `most_bytes`.
    pub fn set_capacity(&mut self, capacity_blocks: u64, most_bytes: u64) {
        self.blocks.set_window(capacity_blocks, most_bytes / 10 * 9);
        for (ghost, region) in self.regions.iter_mut().zip(Region::ALL) {
            ghost.set_window(capacity_blocks / region.blocks(), most_bytes / region.blocks());
        }
    }

    /// Call once for each block of a read that comes from the disk, in order.
    /// Returns the blocks that are to go to flash on its account.
    pub fn admit_read(&mut self, access: &Access, block: u64) -> Option<Range<u64>> {
        // Noted under every policy, so that the history is ready when the plan changes.
        let missed_again = self.blocks.missed_again(block) && access.resumed_block() != Some(block);
        self.note_regions(access, block);

        let policy = self.policy_for(access, block);
        let admitted = match policy {
            Policy::OnSecondMiss => missed_again,
            Policy::PrefetchOnSecondMiss(region) => self.region_missed_again[region as usize],
            _ => policy.admits_first_miss(),
        };
        admitted.then(|| policy.region().map_or(block..block + 1, |region| region.around(block)))
    }

    /// Whether `admit_read` would admit anything. It notes nothing.
    pub fn would_admit_read(&mut self, access: &Access, block: u64) -> bool {
        match self.policy_for(access, block) {
            Policy::OnSecondMiss => {
                self.blocks.has_missed(block) && access.resumed_block() != Some(block)
            }
            Policy::PrefetchOnSecondMiss(region) => {
                self.regions[region as usize].has_missed(block / region.blocks())
            }
            policy => policy.admits_first_miss(),
        }
    }

    /// Call once for each written block.
    pub fn admit_write(&mut self, access: &Access, block: u64) -> bool {
        self.policy_for(access, block).admits_writes()
    }

    fn policy_for(&mut self, access: &Access, block: u64) -> Policy {
        let pinned = self.pins.policy_for(access.category);
        pinned.unwrap_or_else(|| self.plan.policy_for(access.category, block))
    }

    /// A read is one miss in each region, however many of its blocks lie there.
    fn note_regions(&mut self, access: &Access, block: u64) {
        let same_read = |&(latest, earlier): &(Access, u64)| earlier < block && latest == *access;
        let earlier = self.latest.replace((*access, block)).filter(same_read);
        for (index, region) in Region::ALL.into_iter().enumerate() {
            let number = block / region.blocks();
            if earlier.is_none_or(|(_, earlier)| earlier / region.blocks() != number) {
                self.region_missed_again[index] = self.regions[index].missed_again(number);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::access::Op;
    use crate::model::category::Pattern;

    fn access(op: Op, offset_bytes: u64, length_bytes: u64) -> Access {
        let category = Default::default();
        Access {
            time_ns: 0,
            offset_bytes,
            length_bytes,
            op,
            category,
            ram_hit: false,
            missed: false,
        }
    }

    fn fixed(name: &str) -> Admission {
        Admission::new(Arc::new(Plan::fixed(Policy::from_name(name).unwrap())), 10_000)
    }

    fn admitted(admission: &mut Admission, read: Access) -> Vec<(u64, u64)> {
        let ranges = read.blocks().filter_map(|block| admission.admit_read(&read, block));
        ranges.map(|range| (range.start, range.end)).collect()
    }

    #[test]
    fn each_policy_admits_when_and_what_its_name_says() {
        for (name, expected) in [
            ("never", (false, None, None)),
            ("on-second-miss", (false, None, Some(70..71))),
            ("on-miss", (false, Some(70..71), Some(70..71))),
            ("on-write", (true, Some(70..71), Some(70..71))),
            ("prefetch-on-second-miss", (false, None, Some(64..80))),
            ("prefetch-256k-on-miss", (false, Some(64..128), Some(64..128))),
            ("prefetch-1m-on-write", (true, Some(0..256), Some(0..256))),
        ] {
            let mut admission = fixed(name);
            let read = access(Op::Read, 70 * 4096, 4096);
            let write_then_two_reads = (
                admission.admit_write(&Access { op: Op::Write, ..read }, 70),
                admission.admit_read(&read, 70),
                admission.admit_read(&read, 70),
            );
            assert_eq!(write_then_two_reads, expected, "{name}");
        }
    }

    #[test]
    fn each_policy_foretells_what_it_admits() {
        for name in ["never", "on-second-miss", "on-miss", "prefetch-on-second-miss"] {
            let mut admission = fixed(name);
            for block in [70, 71, 70, 500, 71] {
                let read = access(Op::Read, block * 4096, 4096);
                let foretold = admission.would_admit_read(&read, block);
                assert_eq!(admission.admit_read(&read, block).is_some(), foretold, "{name}");
            }
        }
    }

    #[test]
    fn a_read_is_one_miss_in_its_region() {
        let mut admission = fixed("prefetch-on-second-miss");
        assert_eq!(admitted(&mut admission, access(Op::Read, 0, 32768)), []);
        assert_eq!(admitted(&mut admission, access(Op::Read, 61440, 12288)), [(0, 16)]);
    }

    #[test]
    fn an_unaligned_scan_has_no_second_misses() {
        let mut admission = fixed("on-second-miss");
        for step in 0..10 {
            let mut read = access(Op::Read, 512 + step * 8192, 8192);
            read.category.pattern = Pattern::Sequential;
            assert_eq!(admitted(&mut admission, read), []);
        }
    }
}
