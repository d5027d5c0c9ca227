use super::*;
use crate::units::GIB;

const EXACT: CurveConfig = CurveConfig { exact: true, ..CurveConfig::REPORT };

/// Requests of up to 16 blocks, skewed towards a hot spot that moves halfway through.
fn skewed(requests: u64, span_blocks: u64) -> impl Iterator<Item = Range<u64>> + Clone {
    let mut random = fastrand::Rng::with_seed(7);
    (0..requests).map(move |request| {
        let rank = (random.f64().powi(3) * span_blocks as f64) as u64;
        let start = rank + if request < requests / 2 { 0 } else { span_blocks / 2 };
        start..start + random.u64(1..=16)
    })
}

fn model_of(config: CurveConfig, requests: impl Iterator<Item = Range<u64>>) -> CurveModel {
    let mut model = CurveModel::new(config);
    requests.for_each(|blocks| model.observe(0, blocks));
    model
}

fn worst_error(model: &CurveModel, exact: &CurveModel, largest_bytes: u64) -> f64 {
    let (curve, exact) = (model.curve(), exact.curve());
    let sizes = (1..=20).map(|step| largest_bytes * step / 20);
    sizes.map(|size| (curve.miss_ratio(size) - exact.miss_ratio(size)).abs()).fold(0.0, f64::max)
}

#[test]
fn the_exact_curve_is_that_of_a_plain_lru_stack() {
    let requests = skewed(6000, 1000);
    let mut stack: Vec<u64> = Vec::new();
    let mut depths = Vec::new();
    for block in requests.clone().flatten() {
        let depth = stack.iter().position(|&other| other == block);
        depth.map(|depth| stack.remove(depth));
        stack.insert(0, block);
        depths.push(depth);
    }
    let model = model_of(EXACT, requests);
    assert_eq!(model.footprint_bytes(), stack.len() as u64 * BLOCK_BYTES);
    for size in [0, 1, 2, 17, 300, 777, 1200, 5000] {
        let misses = depths.iter().filter(|depth| depth.is_none_or(|depth| depth >= size)).count();
        let ratio = model.curve().miss_ratio(size as u64 * BLOCK_BYTES);
        assert_eq!(ratio, misses as f64 / depths.len() as f64, "{size}");
    }
}

#[test]
fn checkpoints_and_samples_stay_near_the_exact_curve() {
    let requests = skewed(200_000, 400_000);
    let exact = model_of(EXACT, requests.clone());
    let small = CurveConfig { memory_bytes: 2 * MIB, ..CurveConfig::REPORT };
    let quarter = CurveConfig { sampler: "1/4".parse().unwrap(), ..CurveConfig::REPORT };
    for (config, tolerance) in [(CurveConfig::REPORT, 0.001), (small, 0.04), (quarter, 0.04)] {
        let model = model_of(config, requests.clone());
        assert_eq!(model.sample_rate() == 1.0, config == CurveConfig::REPORT);
        for largest_bytes in [exact.footprint_bytes(), exact.footprint_bytes() / 4] {
            let error = worst_error(&model, &exact, largest_bytes);
            assert!(error < tolerance, "{config:?}: {error}");
        }
    }
}

#[test]
fn a_loop_hits_only_once_it_fits() {
    let curve = model_of(CurveConfig::REPORT, (0..4).map(|_| 0..100 * MIB / BLOCK_BYTES)).curve();
    assert_eq!(curve.miss_ratio(99 * MIB), 1.0);
    assert_eq!(curve.miss_ratio(100 * MIB), 0.25);
}

#[test]
fn memory_stays_within_its_budget() {
    let mut model = CurveModel::new(CurveConfig::LIVE);
    for (round, budget_bytes) in [(0, CurveConfig::LIVE.memory_bytes), (1, MIB)] {
        model.limit_memory(budget_bytes);
        for request in round * 500_000..(round + 1) * 500_000 {
            model.observe(0, request * 100..request * 100 + 1);
            let table_bytes = model.groups.capacity() as u64 / 7 * 8 * BUCKET_BYTES;
            assert!(table_bytes + FIXED_BYTES <= budget_bytes && model.checkpoints.len() <= ROOM);
        }
    }
    let footprint_blocks = model.footprint_bytes() / BLOCK_BYTES;
    assert!((950_000..1_050_000).contains(&footprint_blocks), "{footprint_blocks}");
}

#[test]
fn a_horizon_keeps_the_sample_wide_under_a_scan() {
    let requests = skewed(50_000, 30_000).zip(100_000..).flat_map(|(r, n)| [r, n * 8..n * 8 + 8]);
    let horizon_bytes = GIB / 4;
    let model = model_of(CurveConfig { horizon_bytes, ..CurveConfig::LIVE }, requests.clone());
    assert_eq!(model.sample_rate(), 1.0);
    assert!(worst_error(&model, &model_of(EXACT, requests), horizon_bytes) < 0.001);
}

#[test]
fn old_history_fades() {
    let half_life_ns = CurveConfig::LIVE.half_life_ns.unwrap();
    let mut model = CurveModel::new(CurveConfig::LIVE);
    model.observe(0, 0..4000);
    (0..1000).for_each(|_| model.observe(2 * half_life_ns, 3999..4000));
    assert_eq!(model.curve().block_accesses(), 2000.0);
    assert_eq!(model.curve().miss_ratio(MIB), 0.5);
}
