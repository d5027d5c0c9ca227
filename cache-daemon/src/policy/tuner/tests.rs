use super::*;
use crate::model::category::{Classifier, OwnerId};
use crate::policy::plan::{Choice, Policy};
use crate::units::{GIB, MILLISECOND_NS};

const FLASH_BYTES: u64 = 16 * MIB;
const FLASH_BLOCKS: u64 = FLASH_BYTES / BLOCK_BYTES;
/// Far enough apart that no prefetch helps and every miss seeks.
const SCATTER_BYTES: u64 = 256 * 1024;

/// Feeds a tuner one request a millisecond, as if every read missed.
struct Driver {
    tuner: Tuner,
    classifier: Classifier,
    random: fastrand::Rng,
    now_ns: u64,
}

impl Driver {
    fn new(flash_bytes: u64) -> Self {
        let tuner =
            Tuner::new(TunerConfig { flash_bytes, ram_bytes: 0, cost: CostModel::default() });
        Self {
            tuner,
            classifier: Classifier::default(),
            random: fastrand::Rng::with_seed(1),
            now_ns: 0,
        }
    }

    fn request(&mut self, op: Op, owner: u16, offset_bytes: u64) {
        self.now_ns += MILLISECOND_NS;
        let category = self.classifier.classify(op, offset_bytes, BLOCK_BYTES);
        self.tuner.observe(&Access {
            time_ns: self.now_ns,
            offset_bytes,
            length_bytes: BLOCK_BYTES,
            op,
            category: Category { owner: OwnerId(owner), ..category },
            ram_hit: false,
            missed: op == Op::Read,
        });
        self.tuner.retrain_if_due(self.now_ns);
    }

    fn read_among(&mut self, owner: u16, blocks: u64) {
        let offset_bytes =
            u64::from(owner) * 1024 * GIB + self.random.u64(..blocks) * SCATTER_BYTES;
        self.request(Op::Read, owner, offset_bytes);
    }

    fn choice(&self, owner: u16) -> Choice {
        self.tuner.plan().choice_for(Category { owner: OwnerId(owner), ..Category::default() })
    }

    fn share(&self, owner: u16, wanted: fn(Policy) -> bool) -> f64 {
        self.choice(owner)
            .shares()
            .filter(|&(policy, _)| wanted(policy))
            .map(|(_, share)| share)
            .sum()
    }
}

#[test]
fn each_owner_gets_the_policy_that_suits_it() {
    let mut driver = Driver::new(FLASH_BYTES);
    for step in 0..10_000 {
        // Each block is read exactly twice, 100 steps apart.
        driver.request(Op::Read, 1, (step + 100) * SCATTER_BYTES);
        driver.request(Op::Read, 1, step * SCATTER_BYTES);
        driver.read_among(2, 1 << 22);
        // Each 64 KiB is read once, block by block, out of order.
        driver.request(Op::Read, 3, 100 * GIB + step / 16 * MIB + step * 7 % 16 * BLOCK_BYTES);
    }
    assert_eq!(driver.choice(1).to_string(), "on-miss");
    assert_eq!(driver.share(2, Policy::admits_first_miss), 0.0);
    assert_eq!(driver.choice(3).to_string(), "prefetch-64k-on-miss");
}

#[test]
fn what_is_read_once_after_a_write_is_admitted_by_the_write_if_the_mode_allows() {
    for (writes, share) in [(Writes::ByPolicy, 1.0), (Writes::Uncached, 0.0), (Writes::Cached, 0.0)]
    {
        let mut driver = Driver::new(FLASH_BYTES);
        driver.tuner.set_writes(writes);
        for step in 0..6000 {
            driver.request(Op::Write, 0, (step + 100) * SCATTER_BYTES);
            driver.request(Op::Read, 0, step * SCATTER_BYTES);
        }
        assert_eq!(driver.share(0, Policy::admits_writes), share, "{writes:?}");
    }
}

#[test]
fn a_loop_is_admitted_as_far_as_the_quota_holds_it() {
    let mut driver = Driver::new(FLASH_BYTES);
    let mut share_with = |flash_bytes| {
        driver.tuner.set_flash_bytes(flash_bytes);
        for step in 0..12 * FLASH_BLOCKS {
            driver.request(Op::Read, 0, step % (2 * FLASH_BLOCKS) * SCATTER_BYTES);
        }
        (driver.choice(0), driver.tuner.explanation().retention_seconds)
    };
    share_with(FLASH_BYTES);
    let (half, _) = share_with(FLASH_BYTES);
    assert!(half.upgrade == Policy::OnMiss && (0.3..0.55).contains(&half.upgrade_share), "{half}");
    // The second change is large enough to start the model afresh. A pass takes 8.2 s.
    for factor in [3, 20] {
        let (choice, retention_seconds) = share_with(factor * FLASH_BYTES);
        assert!(choice.shares().all(|(policy, _)| policy != Policy::Never), "{choice}");
        assert!(retention_seconds > 8.2, "{retention_seconds}");
    }
}

#[test]
fn the_endurance_budget_limits_what_is_admitted() {
    // Admitting all of it writes 500 blocks a second.
    let needed = 500.0 * DAY_SECONDS / FLASH_BLOCKS as f64;
    let shares = [None, Some(needed / 4.0), Some(0.0)].map(|limit| {
        let mut driver = Driver::new(FLASH_BYTES);
        let drive_writes_per_day = limit.unwrap_or(f64::INFINITY);
        driver.tuner.set_supply(Scarcity { free_share: 0.0, drive_writes_per_day }, 0);
        for step in 0..10_000 {
            driver.request(Op::Read, 0, (step + 10) * SCATTER_BYTES);
            driver.request(Op::Read, 0, step * SCATTER_BYTES);
        }
        driver.share(0, Policy::admits_first_miss)
    });
    assert!(shares[0] == 1.0 && (0.2..0.26).contains(&shares[1]) && shares[2] == 0.0, "{shares:?}");
}

#[test]
fn a_stream_of_small_reads_is_admitted_only_while_ram_may_hide_their_reuse() {
    let is_admitted = |ram_bytes, blocks| {
        let mut driver = Driver::new(FLASH_BYTES);
        driver.tuner.set_ram_bytes(ram_bytes);
        (0..blocks).for_each(|block| driver.request(Op::Read, 0, block * BLOCK_BYTES));
        let next = driver.classifier.classify(Op::Read, blocks * BLOCK_BYTES, BLOCK_BYTES);
        driver.tuner.plan().policy_for(next, blocks).admits_first_miss()
    };
    assert!(is_admitted(MIB, 2 * MIB / BLOCK_BYTES));
    assert!(!is_admitted(0, 2 * MIB / BLOCK_BYTES));
    assert!(!is_admitted(MIB, 6 * MIB / BLOCK_BYTES));
    assert!(!is_admitted(GIB, FLASH_BLOCKS * 3 / 4));
}

#[test]
fn dear_flash_is_not_written() {
    let mut driver = Driver::new(FLASH_BYTES);
    driver.tuner.set_cost(CostModel { flash_seconds_per_gib: 1e9, ..CostModel::default() });
    (0..2000).for_each(|_| driver.read_among(0, 200));
    assert_eq!(driver.choice(0).to_string(), "never");
}

#[test]
fn a_small_category_that_comes_late_gets_its_own_choice() {
    let mut driver = Driver::new(FLASH_BYTES);
    for step in 0..60_000 {
        driver.read_among(u16::from(step > 50_000 && step % 40 == 0), 100);
    }
    let explained = &driver.tuner.explanation().categories;
    assert!(explained.iter().any(|it| it.category.is_some_and(|it| it.owner == OwnerId(1))));
}

#[test]
fn the_plan_follows_a_change_within_three_periods() {
    let mut driver = Driver::new(FLASH_BYTES);
    // Long enough for the old workload to outweigh the new many times.
    (0..8 * FLASH_BLOCKS).for_each(|_| driver.read_among(0, 300));
    assert_eq!(driver.share(0, |policy| policy.region().is_some()), 0.0);
    for step in 0..(3.0 * PERIOD_TRAFFIC * FLASH_BLOCKS as f64) as u64 {
        driver.request(Op::Read, 0, GIB + step / 16 * MIB + step * 7 % 16 * BLOCK_BYTES);
    }
    assert_eq!(driver.choice(0).to_string(), "prefetch-64k-on-miss");
}

#[test]
fn the_retention_time_is_explained_in_seconds() {
    let mut driver = Driver::new(FLASH_BYTES);
    (0..40_000).for_each(|_| driver.read_among(0, 100_000));
    driver.tuner.set_ram_bytes(MIB);
    for step in 0..10_000 {
        driver.request(Op::Read, 0, (step + 1500) * SCATTER_BYTES);
        driver.request(Op::Read, 0, step * SCATTER_BYTES);
    }
    // It must cover the 3 s between reads, and 500 blocks a second fill the cache in 8 s.
    let seconds = driver.tuner.explanation().retention_seconds;
    assert!((3.0..8.2).contains(&seconds), "{seconds}");
}

#[test]
fn extreme_requests_and_sizes_leave_the_figures_finite() {
    for flash_bytes in [0, FLASH_BYTES, 1 << 50] {
        let mut driver = Driver::new(flash_bytes);
        for _ in 0..300 {
            let random = &mut driver.random;
            let op = [Op::Read, Op::Write, Op::Discard][random.usize(..3)];
            let access = Access {
                time_ns: random.u64(..),
                offset_bytes: [0, 511, u64::MAX - 5000, u64::MAX][random.usize(..4)],
                length_bytes: [0, 1, 3 * MIB][random.usize(..3)],
                op,
                category: Category::default(),
                ram_hit: false,
                missed: op == Op::Read,
            };
            driver.tuner.observe(&access);
            driver.tuner.retrain_if_due(access.time_ns);
        }
        let explanation = driver.tuner.explanation();
        assert!(explanation.trainings > 0);
        assert!((explanation.retention_seconds + explanation.predicted_disk_reads).is_finite());
    }
}
