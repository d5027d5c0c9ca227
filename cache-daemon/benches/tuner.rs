//! How long CacheSack takes to solve for 5,000 categories, and to follow one request.

use std::hint::black_box;
use std::time::{Duration, Instant};

use ringcache::model::access::{Access, Op};
use ringcache::model::category::{Category, OwnerId};
use ringcache::model::cost::CostModel;
use ringcache::model::retention::{Grid, RetentionModel, Window};
use ringcache::policy::solver::Problem;
use ringcache::policy::tuner::{Tuner, TunerConfig};
use ringcache::units::{BLOCK_BYTES, GIB, MIB};

const CATEGORIES: u16 = 5000;
const GRID: Grid = Grid { shortest_blocks: 64.0, ratio: 1.75 };
const REQUESTS: u32 = 1_000_000;
const ROUNDS: usize = 5;

fn main() {
    let window = varied_categories();
    // Far less than the categories could use, so that the knapsack has to choose.
    let problem = Problem::new(&window, GRID, CostModel::default(), 20_000.0);
    let solve = median(|| drop(black_box(problem.solve())));
    println!("solve with {} categories: {solve:.1?}", window.categories.len());
    for (flash_bytes, disk_bytes) in [(256 * MIB, 256 * MIB), (100 * GIB, 1024 * GIB)] {
        let each = median(|| follow(flash_bytes, disk_bytes)) / REQUESTS;
        println!(
            "4 KiB random read, {} MiB of flash, training included: {each:.0?}",
            flash_bytes / MIB
        );
    }
}

fn median(mut work: impl FnMut()) -> Duration {
    let mut times = [(); ROUNDS].map(|()| {
        let start = Instant::now();
        work();
        start.elapsed()
    });
    times.sort();
    times[ROUNDS / 2]
}

fn read(time_ns: u64, owner: u16, block: u64) -> Access {
    Access {
        time_ns,
        offset_bytes: block * BLOCK_BYTES,
        length_bytes: BLOCK_BYTES,
        op: Op::Read,
        category: Category { owner: OwnerId(owner), ..Category::default() },
        ram_hit: false,
        missed: true,
    }
}

/// Each category has a working set of its own size and density.
fn varied_categories() -> Window {
    let (mut window, mut random) = (Window::default(), fastrand::Rng::with_seed(1));
    for owner in 0..CATEGORIES {
        let mut model = RetentionModel::new(GRID, 16 * MIB as usize);
        let (blocks, stride) = (random.u64(10..1000), 1 << random.u32(..8));
        (0..400).for_each(|_| model.observe(&read(0, owner, random.u64(..blocks) * stride)));
        window.add(&model.take_window(), 1.0);
    }
    window
}

fn follow(flash_bytes: u64, disk_bytes: u64) {
    let mut tuner =
        Tuner::new(TunerConfig { flash_bytes, ram_bytes: 0, cost: CostModel::default() });
    let mut random = fastrand::Rng::with_seed(1);
    for time_ns in (0..u64::from(REQUESTS)).map(|step| step * 10_000) {
        tuner.observe(&read(time_ns, 0, random.u64(..disk_bytes / BLOCK_BYTES)));
        black_box(tuner.retrain_if_due(time_ns));
    }
}
