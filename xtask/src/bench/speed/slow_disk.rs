//! Whether misses hold up hits, and what the daemon adds to a miss.

use anyhow::Result;
use support::{FaultyDevice, GIB, Host, Signal};

use super::Setup;
use super::fio::{self, Target};
use super::servers::{OWN_SOCKET, warm};
use crate::bench::rounds::Rounds;

const DISK_MS: u32 = 10;
const HITS: &str = "--rw=randread --bs=4k --size=1m";
/// On so large a disk, these never hit.
const MISSES: &str = "--rw=randread --bs=4k --offset=1g";

pub fn run(setup: &Setup) -> Result<()> {
    let host = Host::new();
    host.sparse_file("disk", 1024 * GIB);
    let disk = FaultyDevice::serial(&host, "disk", DISK_MS);
    let (own, bare) =
        (Target::Nbd(OWN_SOCKET.to_owned()), Target::Direct(format!("{disk} --readonly")));
    println!(
        "\nA disk that takes {DISK_MS} ms. Hits come one at a time, and 32 misses saturate it.\n"
    );
    println!(
        "| Measure | Alone, µs | Loaded, or through ringcache, µs | Ratio |\n|---|---|---|---|"
    );
    for (tier, ram) in [("RAM", "64M"), ("flash", "0")] {
        // A prefetch makes a read longer on purpose, which is not the daemon's delay.
        let daemon = host.start(&format!(
            "--disk data={disk} --cache cache --cache-size 1G --ram {ram} --pin random=on-miss"
        ));
        warm(&host, &daemon, &format!("{HITS} --iodepth=32"))?;
        let [mut idle, mut busy, mut direct, mut served] = <[Rounds; 4]>::default();
        for _ in 0..setup.rounds {
            let measure =
                |target: &Target, job: &str| fio::run_for(&host, target, job, setup.seconds);
            idle.0.push(measure(&own, HITS)?.p99_us);
            let before = daemon.count("data", "disk_read_bytes");
            let mut misses = fio::start(&host, &own, &format!("{MISSES} --iodepth=32"))?;
            misses.wait_until(|_| daemon.count("data", "disk_read_bytes") > before)?;
            busy.0.push(measure(&own, HITS)?.p99_us);
            misses.stop(Signal::SIGINT);
            direct.0.push(measure(&bare, MISSES)?.mean_us);
            served.0.push(measure(&own, MISSES)?.mean_us);
        }
        println!("| 99th percentile of {tier} hits | {idle} | {busy} | {:.2} |", busy.over(&idle));
        println!(
            "| A miss, with --ram {ram} | {direct} | {served} | {:.3} |",
            served.over(&direct)
        );
        daemon.stop();
    }
    Ok(())
}
