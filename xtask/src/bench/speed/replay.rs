//! Block accesses that `replay` handles in a second of CPU time.

use std::path::Path;

use anyhow::Result;

use super::Setup;
use crate::bench::cases::find_cases;
use crate::bench::rounds::Rounds;
use crate::bench::usage::children_cpu_seconds;

pub fn run(setup: &Setup, dir: &Path) -> Result<()> {
    let mut cases = find_cases(dir, &setup.binary)?;
    cases.dedup_by(|one, other| one.trace == other.trace);
    println!("\nMillion block accesses a second.\n\n| Trace | Blocks a request | on-miss | auto |");
    println!("|---|---|---|---|");
    let (mut all_blocks, mut all_seconds): (f64, [f64; 2]) = (0.0, [0.0; 2]);
    for case in &cases {
        let (requests, blocks) = count(&case.trace)?;
        let mut seconds = <[Rounds; 2]>::default();
        for _ in 0..setup.rounds {
            for (policy, seconds) in ["on-miss", "auto"].into_iter().zip(&mut seconds) {
                let before = children_cpu_seconds()?;
                case.replay(&setup.binary, case.flash_mib, &["--admission", policy])?;
                seconds.0.push(children_cpu_seconds()? - before);
            }
        }
        let millions = Rounds(vec![blocks / 1e6; setup.rounds as usize]);
        let [fixed, auto] = seconds.each_ref().map(|it| millions.over(it));
        println!("| {} | {:.1} | {fixed:.1} | {auto:.1} |", case.name, blocks / requests);
        all_blocks += blocks;
        all_seconds = [0, 1].map(|index| all_seconds[index] + seconds[index].median());
    }
    let [fixed, auto] = all_seconds.map(|seconds| all_blocks / 1e6 / seconds);
    println!("| All | | {fixed:.1} | {auto:.1} |");
    Ok(())
}

/// Requests, and the 4 KiB blocks that they touch.
fn count(trace: &Path) -> Result<(f64, f64)> {
    let requests = crate::bench::requests::read(trace, usize::MAX)?;
    let blocks: u64 = requests.iter().map(|it| it.blocks().count() as u64).sum();
    Ok((requests.len() as f64, blocks as f64))
}
