//! `--admission`, through `ringcache replay`.

use std::fmt::Write;
use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use support::{Run, Scratch, ringcache};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const CACHE_BYTES: u64 = 32 * MIB;
/// Whatever is not the hot set lies beyond this.
const COLD_OFFSET: u64 = 64 << 30;

/// Reads, 10 ms apart.
#[derive(Clone)]
struct Trace {
    reads: Vec<(u64, u64)>,
    random: fastrand::Rng,
}

impl Trace {
    fn new() -> Self {
        Self { reads: Vec::new(), random: fastrand::Rng::with_seed(1) }
    }

    /// Random reads of scattered 16 KiB objects, which fill 70% of the cache.
    fn hot(&mut self, count: u64) -> &mut Self {
        let objects = CACHE_BYTES * 7 / 10 / (16 * KIB);
        self.reads.extend((0..count).map(|_| (self.random.u64(..objects) * 272 * KIB, 16 * KIB)));
        self
    }

    /// Reads each 256 KiB once, in 16 KiB pieces and out of order, eight regions at a time.
    fn clustered(&mut self, regions: u64) -> &mut Self {
        for step in 0..regions * 16 {
            let (region, piece) = (step / 128 * 8 + step % 8, step / 8 * 7 % 16);
            self.reads.push((COLD_OFFSET + region * 4 * MIB + piece * 16 * KIB, 16 * KIB));
        }
        self
    }

    fn replay(&self, admission: &str) -> Replayed {
        let scratch = Scratch::new();
        let mut text = String::from("time_us,op,offset,length\n");
        for (step, (offset, length)) in self.reads.iter().enumerate() {
            writeln!(text, "{},R,{offset},{length}", step * 10_000).unwrap();
        }
        let log: PathBuf = scratch.path("disk.csv");
        let report = ringcache()
            .args(["replay", "--json", "--ram=1M", "--admission", admission, "--disk-log"])
            .args([&log, &scratch.write("trace.csv", text)])
            .arg(format!("--cache-size={CACHE_BYTES}"))
            .json();
        Replayed { report, disk_log: fs::read_to_string(log).unwrap() }
    }
}

#[derive(Debug, PartialEq)]
struct Replayed {
    report: Value,
    disk_log: String,
}

impl Replayed {
    fn number(&self, key: &str) -> f64 {
        self.report[key].as_f64().unwrap()
    }

    fn hot_misses(&self) -> f64 {
        let offset = |line: &str| line.split(',').nth(2).unwrap().parse::<u64>().unwrap();
        self.disk_log.lines().skip(1).filter(|line| offset(line) < COLD_OFFSET).count() as f64
    }
}

#[test]
fn a_scan_neither_evicts_the_hot_set_nor_wears_the_flash() {
    const HOT_READS_DURING: u64 = 2560;
    const HOT_READS_AFTER: u64 = 3000;
    let calm = Trace::new().hot(10_000 + HOT_READS_DURING + HOT_READS_AFTER).replay("auto");
    // Request size, misalignment, and whether the hot workload carries on meanwhile.
    for (bytes, skew, interleaved) in [
        (16 * KIB, 0, false),
        (64 * KIB, 512, false),
        (MIB, 0, false),
        (128 * KIB, 0, true),
        (MIB, 0, true),
    ] {
        let mut trace = Trace::new();
        trace.hot(10_000);
        let steps = 10 * CACHE_BYTES / bytes;
        for step in 0..steps {
            trace.reads.push((COLD_OFFSET + skew + step * bytes, bytes));
            trace.hot(if interleaved { HOT_READS_DURING / steps } else { 0 });
        }
        trace.hot(HOT_READS_AFTER + if interleaved { 0 } else { HOT_READS_DURING });

        let scanned = trace.replay("auto");
        let lost = (scanned.hot_misses() - calm.hot_misses())
            / (HOT_READS_DURING + HOT_READS_AFTER) as f64;
        let written = scanned.number("flash_written_bytes") - calm.number("flash_written_bytes");
        let written = written / (10 * CACHE_BYTES) as f64;
        assert!(
            lost < 0.05 && written < 0.05,
            "{bytes} {interleaved}: lost {lost}, wrote {written}"
        );
    }
}

#[test]
fn the_plan_follows_a_change_of_workload_within_three_periods() {
    // A period is traffic of an eighth of the cache's size.
    let regions = 3 * CACHE_BYTES / 8 / (256 * KIB);
    let disk_reads = |regions| {
        Trace::new().hot(20_000).clustered(regions).replay("auto").number("disk_read_ops")
    };
    // From then on, prefetch must serve each region of 16 reads with about one.
    let later = disk_reads(regions + 80) - disk_reads(regions);
    assert!(later <= 88.0, "{later}");
}

#[test]
fn auto_beats_every_fixed_policy_on_a_mixed_workload() {
    let mut trace = Trace::new();
    trace.hot(6000);
    for step in 0..6000 {
        // Interleaved streams, which seek at each request unless they are prefetched.
        trace.reads.push((COLD_OFFSET * (1 + step % 4) + step / 4 * 8 * KIB, 8 * KIB));
        trace.hot(1);
    }
    let auto = trace.replay("auto").number("cost_seconds");
    for policy in [
        "never",
        "on-second-miss",
        "on-miss",
        "on-write",
        "prefetch-on-second-miss",
        "prefetch-on-miss",
        "prefetch-on-write",
        "prefetch-256k-on-miss",
    ] {
        let fixed = trace.replay(policy).number("cost_seconds");
        assert!(auto < fixed, "{policy}: {fixed} against {auto}");
    }
}

#[test]
fn a_replay_gives_the_same_result_every_time() {
    let mut trace = Trace::new();
    trace.hot(4000).clustered(400).hot(4000);
    let first = trace.replay("auto");
    assert!(first.number("flash_written_bytes") > 2.0 * CACHE_BYTES as f64, "the log must wrap");
    assert!(first == trace.replay("auto"));
}

#[test]
fn a_wide_prefetch_does_not_keep_evicting_a_loop_that_fits() {
    // On the first pass a 1 MiB prefetch is a little cheaper, but it writes six times the cache.
    let mut trace = Trace::new();
    trace.reads.extend((0..12 * 800).map(|step| (step % 800 * 256 * KIB, 4 * KIB)));
    let cost = |admission| trace.replay(admission).number("cost_seconds");
    let (auto, best) = (cost("auto"), cost("on-miss"));
    assert!(auto < 3.0 * best, "{auto} against {best}");
}
