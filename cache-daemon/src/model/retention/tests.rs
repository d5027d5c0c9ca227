use super::*;
use crate::model::category::{Category, OwnerId};
use crate::model::policy::Region;

/// Retention times of 100, 200, 400, ... blocks.
const GRID: Grid = Grid { shortest_blocks: 100.0, ratio: 2.0 };
const LONGEST: usize = LANES - 1;

fn access(op: Op, block: u64, blocks: u64) -> Access {
    Access {
        time_ns: 0,
        offset_bytes: block * BLOCK_BYTES,
        length_bytes: blocks * BLOCK_BYTES,
        op,
        category: Category::default(),
        ram_hit: false,
        missed: false,
    }
}

fn read(block: u64) -> Access {
    access(Op::Read, block, 1)
}

fn totals(model: &RetentionModel) -> CategoryStats {
    let mut total = CategoryStats::default();
    model.window().categories.values().for_each(|stats| total.add(stats, 1.0));
    total
}

fn run(accesses: impl IntoIterator<Item = Access>) -> CategoryStats {
    let mut model = RetentionModel::new(GRID, 64 << 20);
    accesses.into_iter().for_each(|access| model.observe(&access));
    totals(&model)
}

fn disk_reads(stats: &CategoryStats, policy: &str, lane: usize) -> f32 {
    stats.outcomes[Policy::from_name(policy).unwrap().index()].disk_reads.0[lane]
}

#[test]
fn a_loop_hits_once_the_retention_time_covers_it() {
    let stats = run((0..4).flat_map(|_| (0..300).map(|step| read(step * 1000))));
    assert_eq!(disk_reads(&stats, "never", LONGEST), 1200.0);
    assert_eq!([1, 2].map(|lane| disk_reads(&stats, "on-miss", lane)), [1200.0, 300.0]);
    assert_eq!([1, 2].map(|lane| disk_reads(&stats, "on-second-miss", lane)), [1200.0, 600.0]);
    // One admission, then three stays of 300 in a lap of 400.
    let written = stats.outcomes[Policy::OnMiss.index()].written_blocks.0[2];
    assert!((written - 300.0 * (1.0 + 3.0 * 0.75)).abs() < 0.1, "{written}");
}

#[test]
fn a_prefetch_serves_its_region_and_pays_for_it() {
    let stats = run((0..256).map(|step| read(step * 37 % 256)));
    for (region, regions) in Region::ALL.into_iter().zip([16.0, 4.0, 1.0]) {
        let outcome = stats.outcomes[Policy::PrefetchOnMiss(region).index()];
        assert_eq!(outcome.disk_reads.0[LONGEST], regions);
        assert_eq!(outcome.disk_blocks.0[LONGEST], 256.0);
        assert!((outcome.written_blocks.0[LONGEST] - 256.0).abs() < 0.1);
        let outcome = stats.outcomes[Policy::PrefetchOnSecondMiss(region).index()];
        assert_eq!(outcome.disk_reads.0[LONGEST], 2.0 * regions);
    }
}

#[test]
fn a_write_or_a_discard_ends_a_stay() {
    for (op, blocks, on_write) in
        [(Op::Write, 1, 1.0), (Op::Discard, 1, 2.0), (Op::Discard, 1 << 40, 2.0)]
    {
        let stats = run([read(0), access(op, 0, blocks), read(0), read(0)]);
        for policy in ["on-miss", "prefetch-on-miss"] {
            assert_eq!(disk_reads(&stats, policy, LONGEST), 2.0, "{op:?} {policy}");
        }
        for policy in ["on-write", "prefetch-on-write"] {
            assert_eq!(disk_reads(&stats, policy, LONGEST), on_write, "{op:?} {policy}");
        }
    }
}

#[test]
fn what_ram_serves_earns_flash_nothing() {
    let again = Access { ram_hit: true, ..read(0) };
    assert_eq!(run([read(0), again, again]), run([read(0)]));
}

#[test]
fn a_partial_hit_is_a_whole_disk_read_even_across_zones() {
    let stats = run([access(Op::Read, 250, 10), access(Op::Read, 250, 11)]);
    let outcome = stats.outcomes[Policy::OnMiss.index()];
    assert_eq!((outcome.disk_reads.0[LONGEST], outcome.disk_blocks.0[LONGEST]), (2.0, 11.0));
}

#[test]
fn a_stream_seeks_only_when_another_category_misses_in_between() {
    for (missed, seeks) in [(false, 1.0), (true, 100.0)] {
        let mut model = RetentionModel::new(GRID, 1 << 20);
        let category = Category { owner: OwnerId(1), ..Category::default() };
        for step in 0..100 {
            model.observe(&Access { missed: true, ..access(Op::Read, 1000 + step * 8, 8) });
            model.observe(&Access { category, missed, ..read(1 << 20) });
        }
        let stream = &model.window().categories[&Some(Category::default())];
        assert_eq!(stream.outcomes[Policy::Never.index()].seeks.0[0], seeks);
    }
}

#[test]
fn a_sample_fits_its_budget_and_estimates_the_whole() {
    let mut random = fastrand::Rng::with_seed(1);
    let accesses: Vec<Access> = (0..60_000).map(|_| read(random.u64(..8000) * 256)).collect();
    let mut model = RetentionModel::new(GRID, 2 << 20);
    accesses.iter().for_each(|access| model.observe(access));
    assert!(model.history.memory_bytes() <= 2 << 20);
    assert!(model.sample_rate() < 0.25);
    let (sampled, whole) = (totals(&model), run(accesses));
    for lane in [4, 6, LONGEST] {
        let ratio = disk_reads(&sampled, "on-miss", lane) / disk_reads(&whole, "on-miss", lane);
        assert!((0.9..1.1).contains(&ratio), "{lane}: {ratio}");
    }
}

#[test]
fn the_sample_grows_back_after_a_scan() {
    let mut model = RetentionModel::new(GRID, 1 << 20);
    model.set_ghost_blocks([1000.0; 4]);
    (0..20_000).for_each(|zone| model.observe(&read(zone * 256)));
    assert!(model.sample_rate() < 0.2);
    (0..40_000).for_each(|step| model.observe(&read(step % 10)));
    assert_eq!(model.sample_rate(), 1.0);
}

#[test]
fn history_survives_a_move_of_the_clock() {
    let stats = run((0..10_000).map(|_| access(Op::Read, 0, 64)));
    for policy in ["on-miss", "prefetch-on-miss", "prefetch-1m-on-write"] {
        assert_eq!(disk_reads(&stats, policy, LONGEST), 1.0, "{policy}");
    }
}

#[test]
fn surplus_categories_share_the_catch_all() {
    let mut model = RetentionModel::new(GRID, 64 << 20);
    for owner in 0..5000 {
        let category = Category { owner: OwnerId(owner), ..Category::default() };
        model.observe(&Access { category, ..read(u64::from(owner) * 256) });
    }
    let window = model.take_window();
    assert_eq!((window.categories.len(), window.requests()), (256, 5000.0));
}
