//! `cargo xtask bench ram`: the RAM policies beside each other, by `ringcache replay`.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use support::Scratch;

use super::cases::{cells, find_cases, geometric_mean, number, replay};
use crate::shell::release_binary;

/// The first is the baseline.
const POLICIES: [&str; 5] = ["lru", "tinylfu-av", "tinylfu-qv", "tinylfu-iv", "sacache"];
const ZIPF_OBJECTS: usize = 20_000;
const ZIPF_READS: usize = 100_000;
const ZIPF_RAM_MIB: u64 = 64;

pub fn run(dir: &Path) -> Result<()> {
    let binary = release_binary()?;
    let cases = find_cases(dir, &binary)?;
    let scratch = Scratch::new();
    let zipf = scratch.write("zipf.csv", zipf_trace()?);
    println!(
        "| Policy | Disk time, RAM alone | Request hit ratio | Byte hit ratio | Cost, with flash | Zipf bandwidth |"
    );
    println!("|---|---|---|---|---|---|");
    let mut baseline: Option<[f64; 3]> = None;
    for policy in POLICIES {
        let flags = ["--ram-policy", policy];
        let mut rows: Vec<[f64; 4]> = Vec::new();
        for case in &cases {
            let alone = case.replay(&binary, 0, &flags)?;
            rows.push([
                number(&alone, "disk_read_seconds")?,
                number(&alone, "ram_hit_reads")? / number(&alone, "reads")?,
                number(&alone, "ram_hit_bytes")? / number(&alone, "read_bytes")?,
                number(&case.replay(&binary, case.flash_mib, &flags)?, "cost_seconds")?,
            ]);
        }
        let column = |index: usize| rows.iter().map(move |row| row[index]);
        let mean = |index: usize| column(index).sum::<f64>() / rows.len() as f64;
        let zipf_seconds =
            number(&replay(&binary, &[&zipf], [0, ZIPF_RAM_MIB], &flags)?, "disk_read_seconds")?;
        let own = [geometric_mean(column(0)), geometric_mean(column(3)), zipf_seconds];
        let lru = *baseline.get_or_insert(own);
        let row = [own[0] / lru[0], mean(1), mean(2), own[1] / lru[1], lru[2] / own[2]];
        println!("| `{policy}` | {} |", cells(&row));
    }
    Ok(())
}

/// Objects of 4 KiB to 4 MiB, uniform in the logarithm, read with a Zipf exponent of 0.99.
fn zipf_trace() -> Result<String> {
    let mut random = fastrand::Rng::with_seed(1);
    let lengths: Vec<u64> =
        (0..ZIPF_OBJECTS).map(|_| (random.f64() * 10.0).exp2() as u64 * 4096).collect();
    let mut total = 0.0;
    let accumulate = |rank: usize| {
        total += (rank as f64).powf(-0.99);
        total
    };
    let popularity: Vec<f64> = (1..=ZIPF_OBJECTS).map(accumulate).collect();
    let mut text = String::from("time_us,op,offset,length\n");
    for step in 0..ZIPF_READS {
        let drawn = random.f64() * total;
        let object = popularity.partition_point(|&sum| sum < drawn);
        writeln!(text, "{},R,{},{}", step * 10_000, object << 23, lengths[object])?;
    }
    Ok(text)
}
