//! `--split`, through `ringcache replay`.

use std::fmt::Write;

use support::{Run, Scratch, ringcache};

const OBJECT_BYTES: u64 = 16 << 10;
/// Each disk's count of objects, which it reads at random, and its share of the reads.
const DISKS: [(u64, u64); 8] =
    [(1500, 30), (1200, 25), (100, 10), (50, 5), (900, 15), (20_000, 8), (30_000, 5), (5000, 2)];
const READS: u64 = 200_000;

/// The disk reads that exact curves predict, with room for so many objects of each disk.
fn exact_misses(room: [f64; 8]) -> f64 {
    let misses = |((objects, percent), room): ((u64, u64), f64)| {
        (READS * percent / 100) as f64 * (1.0 - room / objects as f64).max(0.0)
    };
    DISKS.into_iter().zip(room).map(misses).sum()
}

#[test]
fn auto_gets_most_of_what_exact_curves_would_save() {
    let (mut random, mut text) =
        (fastrand::Rng::with_seed(1), "time_us,op,offset,length,disk\n".to_owned());
    let lots: Vec<usize> = (0..8).flat_map(|disk| vec![disk; DISKS[disk].1 as usize]).collect();
    for step in 0..READS {
        let disk = lots[random.usize(..100)];
        let offset = random.u64(..DISKS[disk].0) * 300 * OBJECT_BYTES;
        writeln!(text, "{},R,{offset},{OBJECT_BYTES},d{disk}", step * 1000).unwrap();
    }
    let scratch = Scratch::new();
    let trace = scratch.write("disks.csv", text);
    let [equal, auto] = ["equal", "auto"].map(|split| {
        let flags =
            ["--json", "--cache-size=64M", "--ram=0", "--admission=on-miss", "--split", split];
        ringcache().arg("replay").args(flags).arg(&trace).json()
    });
    let quotas = |report: &serde_json::Value| -> Vec<u64> {
        report["disks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|disk| disk["quota_bytes"].as_u64().unwrap())
            .collect()
    };
    let total_bytes: u64 = quotas(&equal).iter().sum();
    assert_eq!(quotas(&auto).iter().sum::<u64>(), total_bytes, "no space idles");

    // Of each log's 512 KiB segments, two are spare and the head is half full. It has at least four.
    let segment = (512 << 10) as f64 / OBJECT_BYTES as f64;
    let room = (total_bytes / OBJECT_BYTES) as f64 - 8.0 * 2.5 * segment;
    let (mut best, mut left) = ([1.5 * segment; 8], room - 8.0 * 1.5 * segment);
    let mut densest_first: Vec<usize> = (0..8).collect();
    densest_first.sort_by_key(|&disk| 1000 * DISKS[disk].0 / DISKS[disk].1);
    for disk in densest_first {
        let more = (DISKS[disk].0 as f64 - best[disk]).clamp(0.0, left);
        best[disk] += more;
        left -= more;
    }
    let possible = exact_misses([room / 8.0; 8]) - exact_misses(best);
    let saved = equal["disk_read_ops"].as_f64().unwrap() - auto["disk_read_ops"].as_f64().unwrap();
    println!("saved {saved} of {possible}, with {:?}", quotas(&auto));
    assert!(saved >= 0.9 * possible, "{saved} of {possible}");
}
