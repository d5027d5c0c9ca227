use clap::ValueEnum;
use rustc_hash::FxHashMap;
use slab::Slab;

use super::*;
use crate::model::access::{Access, Op};
use crate::model::cost::CostModel;
use crate::units::BLOCK_BYTES;

/// Keeps the books as the RAM tier does, and panics if a policy evicts twice or overfills.
struct Tier {
    policy: Box<dyn Replacement>,
    extents: Slab<(u64, u32)>,
    ids: FxHashMap<u64, ExtentId>,
    capacity_blocks: u64,
}

impl Tier {
    fn new(policy: RamPolicy, capacity_blocks: u64) -> Self {
        let mut tier = Self {
            policy: policy.build(),
            extents: Slab::new(),
            ids: FxHashMap::default(),
            capacity_blocks,
        };
        tier.resize(capacity_blocks);
        tier
    }

    fn resize(&mut self, capacity_blocks: u64) {
        let mut victims = Vec::new();
        self.capacity_blocks = capacity_blocks;
        self.policy.set_capacity(capacity_blocks, &mut victims);
        self.evict(victims);
    }

    fn evict(&mut self, victims: Vec<ExtentId>) {
        for id in victims {
            self.ids.remove(&self.extents.remove(id).0);
        }
        let used: u64 = self.extents.iter().map(|(_, extent)| u64::from(extent.1)).sum();
        assert!(used <= self.capacity_blocks);
    }

    fn read(&mut self, key: u64, blocks: u32) -> bool {
        if let Some(&id) = self.ids.get(&key) {
            self.policy.hit(id);
            return true;
        }
        let (id, mut victims) = (self.extents.insert((key, blocks)), Vec::new());
        self.ids.insert(key, id);
        self.policy.insert(id, key, blocks, &mut victims);
        self.evict(victims);
        false
    }

    fn keys(&self) -> Vec<u64> {
        let mut keys: Vec<u64> = self.ids.keys().copied().collect();
        keys.sort_unstable();
        keys
    }
}

#[test]
fn no_policy_overfills_whatever_happens() {
    for &policy in RamPolicy::value_variants() {
        let (mut tier, mut random) = (Tier::new(policy, 300), fastrand::Rng::with_seed(1));
        tier.policy.set_filter(SizeFilter::new(4, &CostModel::default()));
        let mut hits = 0;
        for _ in 0..30_000 {
            let key = random.u64(..100).min(random.u64(..100));
            match (random.u32(..200), tier.ids.get(&key)) {
                (0, _) => tier.resize(random.u64(..600).saturating_sub(50)),
                (1..10, Some(&id)) => {
                    tier.policy.remove(id);
                    tier.evict(vec![id]);
                }
                _ => hits += u32::from(tier.read(key, 1 << (key % 10))),
            }
        }
        assert!(hits > 2000, "{policy:?}: {hits}");
    }
}

#[test]
fn each_rule_weighs_its_victims_as_the_paper_says() {
    // Three extents of 30 blocks, oldest first, and then one of 50 that needs two of them gone.
    let survivors = |policy, frequencies: [u32; 3], candidate_reads| {
        let mut tier = Tier::new(policy, 90);
        for _ in 1..candidate_reads {
            tier.read(9, 50);
            tier.policy.remove(tier.ids[&9]);
            tier.evict(vec![tier.ids[&9]]);
        }
        for (key, reads) in (0..).zip(frequencies) {
            (0..reads).for_each(|_| _ = tier.read(key, 30));
        }
        tier.read(9, 50);
        tier.keys()
    };
    let rules = [RamPolicy::TinylfuIv, RamPolicy::TinylfuQv, RamPolicy::TinylfuAv];
    let strong_second = rules.map(|policy| survivors(policy, [2, 6, 6], 3));
    assert_eq!(strong_second, [vec![2, 9], vec![1, 2], vec![0, 1, 2]]);
    let strong_together = rules.map(|policy| survivors(policy, [2, 2, 2], 3));
    assert_eq!(strong_together, [vec![2, 9], vec![2, 9], vec![0, 1, 2]]);
    assert_eq!(survivors(RamPolicy::TinylfuAv, [2, 2, 2], 4), [2, 9]);
}

#[test]
fn tinylfu_outlasts_a_scan_and_then_forgets_a_past_workload() {
    let mut tier = Tier::new(RamPolicy::TinylfuAv, 400);
    let mut pass = |keys: std::ops::Range<u64>| keys.filter(|&key| tier.read(key, 2)).count();
    (0..8).for_each(|_| _ = pass(0..190));
    pass(1000..1600);
    assert!(pass(0..190) > 180);
    (0..40).for_each(|_| _ = pass(5000..5190));
    assert!(pass(5000..5190) > 180);
}

#[test]
fn the_shadow_finds_a_filter_that_keeps_large_strays_out() {
    let hits = |policy| {
        let (mut tier, mut shadow) = (Tier::new(policy, 256), Shadow::default());
        let mut random = fastrand::Rng::with_seed(1);
        let read = |step: &u64| {
            let (key, blocks) = if step.is_multiple_of(8) {
                (1000 + step * 64, 64)
            } else {
                (random.u64(..200), 1)
            };
            let access = Access {
                time_ns: 0,
                offset_bytes: key * BLOCK_BYTES,
                length_bytes: u64::from(blocks) * BLOCK_BYTES,
                op: Op::Read,
                category: Default::default(),
                ram_hit: false,
                missed: false,
            };
            if let Some(filter) = shadow.observe(&access, 256 * BLOCK_BYTES, &CostModel::default())
            {
                tier.policy.set_filter(filter);
            }
            tier.read(key, blocks)
        };
        (0..10_000).filter(read).count()
    };
    let (sacache, lru) = (hits(RamPolicy::Sacache), hits(RamPolicy::Lru));
    assert!(sacache > 6500 && lru < 2000, "{sacache} {lru}");
}

#[test]
fn an_extent_that_is_turned_away_gets_in_once_it_has_come_often_enough() {
    for &policy in RamPolicy::value_variants().iter().filter(|&&it| it != RamPolicy::Lru) {
        let mut tier = Tier::new(policy, 64);
        tier.policy.set_filter(SizeFilter::new(4, &CostModel::default()));
        (0..48).for_each(|step| _ = tier.read(step % 16 * 4, 4));
        let refusals = (0..20).take_while(|_| tier.policy.turns_away(1000, 12)).count();
        assert!((1..20).contains(&refusals), "{policy:?}: {refusals}");
        assert_eq!([tier.read(1000, 12), tier.read(1000, 12)], [false, true], "{policy:?}");
    }
}
