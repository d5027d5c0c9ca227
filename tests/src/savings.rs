//! Runs the same requests on a modelled hard disk with the cache and without, to check what `status`
//! says that the cache has saved.

use std::ops::Range;

use crate::{GIB, HardDisk, Host, KIB, MIB, Nbd, Run, noise};

const DISK_BYTES: u64 = 4 * GIB;
/// What the reads come back to, in pieces from all over the disk.
const HOT_PIECES: u64 = 64;

#[derive(Clone, Copy, Debug)]
pub enum Traffic {
    /// Small reads, of which most are of a few places.
    Reads,
    /// A flushed append to a journal and a flushed write elsewhere, among such reads.
    Commits,
    /// Small writes to a few places, with a rare flush.
    Overwrites,
    /// A file of 8 MiB, read again and again.
    Scans,
}

#[derive(Clone, Copy, Debug)]
pub struct Savings {
    /// The disk's own count of its busy time, without the cache less that with it.
    pub counted_seconds: f64,
    pub uncached_seconds: f64,
    pub reported_seconds: f64,
}

impl Savings {
    pub fn error(&self) -> f64 {
        self.reported_seconds / self.counted_seconds - 1.0
    }
}

fn drive(client: &mut Nbd, traffic: Traffic, rounds: u64) {
    let (mut random, data) = (fastrand::Rng::with_seed(1), noise(1, 4 * KIB));
    let place = |random: &mut fastrand::Rng| -> Range<u64> {
        let is_hot = random.u8(..10) > 0;
        let start = match is_hot {
            true => random.u64(..HOT_PIECES) * (DISK_BYTES / HOT_PIECES),
            false => random.u64(..DISK_BYTES / MIB) * MIB,
        };
        start..start + 4 * KIB
    };
    for round in 0..rounds {
        let (bytes, other) = (place(&mut random), place(&mut random));
        match traffic {
            Traffic::Reads => drop(client.read(bytes.start, 4 * KIB).unwrap()),
            Traffic::Scans => drop(client.read(GIB + round % 8 * MIB, MIB).unwrap()),
            Traffic::Commits => {
                client.read(bytes.start, 4 * KIB).unwrap();
                for start in [GIB + MIB + round * 4 * KIB, other.start] {
                    client.write(start, &data).and_then(|()| client.flush()).unwrap();
                }
            }
            Traffic::Overwrites => {
                client.write(bytes.start, &data).unwrap();
                if round % 8 == 7 {
                    client.flush().unwrap();
                }
            }
        }
    }
    client.flush().unwrap();
}

/// `flags` go to `serve`. The run with the cache ends with a drain. Panics on failure.
pub fn measure_savings(traffic: Traffic, rounds: u64, flags: &str) -> Savings {
    let host = Host::new();
    host.sparse_file("a.img", DISK_BYTES);
    let disk = HardDisk::serve(&host, "a.img", "disk.sock");
    drive(&mut Nbd::connect(&host.path("disk.sock"), "").unwrap(), traffic, rounds);
    let uncached = disk.totals().busy;

    let daemon =
        host.start(&format!("--disk a={} --cache cache --cache-size 256M {flags}", disk.uri()));
    let before = disk.totals().busy;
    drive(&mut daemon.connect("a"), traffic, rounds);
    host.control("set --background-fill off").succeeds();
    host.control("drain a").succeeds();
    let reported =
        host.control("status --json").json()["benefit"]["five_minutes"]["saved_disk_seconds"]
            .as_f64();
    let cached = disk.totals().busy - before;
    Savings {
        counted_seconds: uncached.as_secs_f64() - cached.as_secs_f64(),
        uncached_seconds: uncached.as_secs_f64(),
        reported_seconds: reported.expect("status tells what was saved"),
    }
}
