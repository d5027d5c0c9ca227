//! `cargo xtask bench split`: `--split auto` beside `equal`, with each trace as one disk.

use std::path::Path;

use anyhow::{Result, ensure};

use super::cases::{PRICED, find_cases, number, replay};
use crate::shell::release_binary;

pub fn run(dir: &Path) -> Result<()> {
    let binary = release_binary()?;
    let mut cases = find_cases(dir, &binary)?;
    cases.dedup_by(|one, other| one.trace == other.trace);
    let traces: Vec<&Path> = cases.iter().map(|case| &*case.trace).collect();
    let small_mib: u64 = cases.iter().map(|case| case.flash_mib).sum();
    println!(
        "| Flash, MiB | Admission | Cost with `equal`, s | With `auto`, s | Saving |\n|---|---|---|---|---|"
    );
    let mut never_worse = true;
    for flash_mib in [small_mib / 3, small_mib, small_mib * 3] {
        for admission in ["auto", "on-miss"] {
            let cost = |split: &str| {
                let flags = ["--admission", admission, "--split", split, PRICED[0], PRICED[1]];
                number(
                    &replay(&binary, &traces, [flash_mib, flash_mib / 16], &flags)?,
                    "cost_seconds",
                )
            };
            let (equal, auto) = (cost("equal")?, cost("auto")?);
            let saving = (1.0 - auto / equal) * 100.0;
            println!("| {flash_mib} | `{admission}` | {equal:.0} | {auto:.0} | {saving:.1}% |");
            never_worse &= admission != "auto" || auto <= equal;
        }
    }
    ensure!(never_worse, "with default admission, --split auto costs more than equal");
    Ok(())
}
