//! What the start of a full cache of 1 TiB reads, for `cargo xtask bench scale metadata`.

use ringcache::engine::settings::StartLimits;
use ringcache::simulation::start_cost::{StartCost, measure};
use ringcache::units::{GIB, MIB, TIB};

fn main() -> std::io::Result<()> {
    println!("| Disks | Read before serving, MiB | In all, MiB | Cached before, GiB | After |");
    println!("|---|---|---|---|---|");
    for disks in [1, 24] {
        let StartCost { bytes_before_serving, bytes_in_all, cached_bytes } =
            measure(TIB, disks, StartLimits::QUICK)?;
        let [before, after] = cached_bytes.map(|bytes| bytes / GIB);
        println!(
            "| {disks} | {} | {} | {before} | {after} |",
            bytes_before_serving / MIB,
            bytes_in_all / MIB
        );
    }
    Ok(())
}
