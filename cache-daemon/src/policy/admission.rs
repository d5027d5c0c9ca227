//! Applies a plan to each block, on the disk's worker.

use std::ops::Range;
use std::sync::Arc;

use super::ghost::Ghost;
use super::plan::{Plan, Policy};
use crate::model::access::Access;

/// Decides which of one disk's blocks are written to flash.
#[derive(Clone, Debug)]
pub struct Admission {
    plan: Arc<Plan>,
    ghost: Ghost,
}

impl Admission {
    pub fn new(plan: Arc<Plan>, capacity_blocks: u64) -> Self {
        Self { plan, ghost: Ghost::new(capacity_blocks) }
    }

    pub fn memory_bytes(capacity_blocks: u64) -> u64 {
        Ghost::memory_bytes(capacity_blocks)
    }

    pub fn set_plan(&mut self, plan: Arc<Plan>) {
        self.plan = plan;
    }

    pub fn set_capacity(&mut self, capacity_blocks: u64) {
        self.ghost.set_window(capacity_blocks);
    }

    /// Call once for each block of a read that is not on flash, even if RAM served it.
    /// Returns the blocks that are to go to flash on its account.
    pub fn admit_read(&mut self, access: &Access, block: u64) -> Option<Range<u64>> {
        // Noted under every policy, so that the history is ready when the plan changes.
        let missed_again = self.ghost.missed_again(block);
        let admitted = match self.plan.policy_for(access.category, block) {
            Policy::Never => false,
            Policy::OnSecondMiss => missed_again,
            Policy::OnMiss | Policy::OnWrite => true,
        };
        admitted.then(|| block..block + 1)
    }

    /// Call once for each written block.
    pub fn admit_write(&mut self, access: &Access, block: u64) -> bool {
        self.plan.policy_for(access.category, block) == Policy::OnWrite
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::access::Op;

    #[test]
    fn each_policy_admits_when_its_name_says() {
        let access = |op| Access {
            time_ns: 0,
            offset_bytes: 0,
            length_bytes: 4096,
            op,
            category: Default::default(),
            ram_hit: false,
        };
        let write_then_two_reads = Policy::ALL.map(|policy| {
            let mut admission = Admission::new(Arc::new(Plan::fixed(policy)), 1000);
            [
                admission.admit_write(&access(Op::Write), 0),
                admission.admit_read(&access(Op::Read), 0).is_some(),
                admission.admit_read(&access(Op::Read), 0).is_some(),
            ]
        });
        let expected = [[false; 3], [false, false, true], [false, true, true], [true; 3]];
        assert_eq!(write_then_two_reads, expected);
    }
}
