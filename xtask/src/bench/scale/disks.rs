//! What many disks take in RAM and in threads, and how they share the RAM tier.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use support::guest::Machine;
use support::nbd::{READ, Request};
use support::{Daemon, GIB, Host, KIB, MIB, Run};

use super::load::send_all;
use crate::bench::usage;

const DISKS: u64 = 24;
const DISK_BYTES: u64 = 256 * MIB;
const SMALL_CACHE: &str = "--cache cache --cache-size 256M --ram 16M";
const CLIENTS: [&str; 4] = [
    "fio --rw=read --bs=1M --iodepth=1",
    "fio --rw=randread --bs=4k --iodepth=32 --io_size=64M",
    "fio --rw=read --bs=1M --iodepth=32",
    "nbdcopy --no-extents",
];
/// By then the kernel has ended its idle io_uring workers.
const IDLE: Duration = Duration::from_secs(12);

fn start<'a>(host: &'a Host, disks: u64, flags: &str) -> Daemon<'a> {
    let disk = |nth: u64| {
        host.sparse_file(&format!("d{nth}"), DISK_BYTES);
        format!(" --disk d{nth}=d{nth}")
    };
    host.start(&(flags.to_owned() + &(0..disks).map(disk).collect::<String>()))
}

fn read_whole(host: &Host, client: &str, nth: u64) {
    let uri = format!("nbd+unix:///d{nth}?socket=run/nbd.sock");
    let target = match client.starts_with("fio") {
        true => format!("--name=load --ioengine=nbd --uri={uri}"),
        false => format!("{uri} null:"),
    };
    host.tool(&format!("{client} {target}")).succeeds();
}

pub fn over_nbd() -> Result<()> {
    println!("| Client | Peak with 1 disk, MiB | With {DISKS} disks |\n|---|---|---|");
    for client in CLIENTS {
        let peak_mib = |disks: u64| {
            let host = Host::new();
            let daemon = start(&host, disks, SMALL_CACHE);
            (0..disks).for_each(|nth| read_whole(&host, client, nth));
            usage::peak_bytes(&daemon.process).map(|bytes| bytes / MIB)
        };
        println!("| `{client}` | {} | {} |", peak_mib(1)?, peak_mib(DISKS)?);
    }
    let (host, mut most_threads) = (Host::new(), 0);
    let daemon = start(&host, 10 * DISKS, "--cache cache --cache-size 16G --ram 16M");
    let at_start = usage::threads(&daemon.process)?;
    for nth in 0..10 * DISKS {
        let reads = (0..16 * MIB).step_by(MIB as usize).map(|it| Request::new(READ, it, MIB));
        send_all(&mut daemon.connect(&format!("d{nth}")), reads)?;
        most_threads = most_threads.max(usage::threads(&daemon.process)?);
    }
    std::thread::sleep(IDLE);
    println!(
        "\n{} disks on {} cores: {at_start} threads at the start, at most {most_threads} while each is read, \
         {} at rest, and a peak of {} MiB.",
        10 * DISKS,
        std::thread::available_parallelism()?,
        usage::threads(&daemon.process)?,
        usage::peak_bytes(&daemon.process)? / MIB
    );
    Ok(())
}

pub fn as_block_devices() -> Result<()> {
    crate::guest::fetch_if_missing()?;
    let machine = Machine { memory_mib: 4096, ..Machine::with_disks(&[GIB, 256 * MIB]) };
    let mut guest = machine.boot();
    guest.try_run("mkfs.ext4 -q /dev/vda; mount /dev/vda /mnt")?;
    println!("| Disks | Peak without `--ublk`, MiB | With it | With the probe too |");
    println!("|---|---|---|---|");
    for disks in [1, DISKS] {
        let mut peak_mib = |flags: &str, read: &str| -> Result<u64> {
            let status = guest.try_run(&format!(
                "for n in $(seq {disks}); do truncate -s 32M /mnt/$n; done
                serve $(for n in $(seq {disks}); do echo --disk d$n=/mnt/$n; done) \
                    --cache /dev/vdb --ram 16M {flags}
                for n in $(seq {disks}); do {read} > /dev/null; done
                cat /proc/$(< /run/daemon.pid)/status
                stop_daemon"
            ))?;
            let peak_mib =
                usage::field(&status, "VmHWM:").context("the daemon has ended")? * KIB / MIB;
            let log = guest.read("daemon.log");
            let said = log.rsplit("RAM: at most ").next().and_then(|it| it.split(' ').next());
            let said_mib: f64 = said.context("the start has given no bound")?.parse()?;
            ensure!(peak_mib as f64 <= said_mib, "it took {peak_mib} MiB, and said {said_mib}");
            Ok(peak_mib)
        };
        let over_nbd = "nbdcopy --synchronous nbd+unix:///d$n?socket=/run/ringcache/nbd.sock null:";
        let direct = "dd if=/dev/ringcache/d$n of=/dev/null bs=1M iflag=direct status=none";
        let without = peak_mib("--probe off", over_nbd)?;
        let with = peak_mib("--probe off --ublk", direct)?;
        println!("| {disks} | {without} | {with} | {} |", peak_mib("--ublk", direct)?);
    }
    Ok(())
}

pub fn one_busy() -> Result<()> {
    println!(
        "| Read again and again, MiB | Seconds | In RAM, MiB of 960 | RAM hits in the last pass |"
    );
    println!("|---|---|---|---|");
    for busy_bytes in [200 * MIB, 800 * MIB] {
        let host = Host::new();
        host.sparse_file("busy", busy_bytes);
        let daemon = start(&host, DISKS - 1, "--disk busy=busy --ram 960M");
        let pass = |name: &str, bytes: u64| {
            let offsets = (0..bytes).step_by(64 * KIB as usize);
            send_all(&mut daemon.connect(name), offsets.map(|it| Request::new(READ, it, 64 * KIB)))
        };
        // The others have filled their shares, and then fallen idle.
        for nth in (0..DISKS - 1).flat_map(|nth| [nth; 2]) {
            pass(&format!("d{nth}"), 40 * MIB)?;
        }
        let (began, mut hit_share) = (Instant::now(), 0.0);
        while hit_share < 0.95 && began.elapsed() < Duration::from_secs(60) {
            let before_bytes = daemon.count("busy", "ram_read_bytes");
            pass("busy", busy_bytes)?;
            hit_share =
                (daemon.count("busy", "ram_read_bytes") - before_bytes) as f64 / busy_bytes as f64;
        }
        let (seconds, held_mib) =
            (began.elapsed().as_secs_f64(), daemon.count("busy", "ram_bytes") / MIB);
        println!("| {} | {seconds:.1} | {held_mib} | {hit_share:.2} |", busy_bytes / MIB);
    }
    Ok(())
}
