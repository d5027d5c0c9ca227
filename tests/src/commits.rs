//! Measures what writes cost the cache and the disks, by the kernel's counters. It needs root.

use std::collections::HashMap;

use crate::nbd::{Request, TRIM};
use crate::{GIB, Host, KIB, LoopDevice, MIB, Nbd, Written, noise};

const BLOCK_BYTES: u64 = 4 * KIB;
const DISK_BYTES: u64 = 4 * GIB;
/// So much that the cleaner has no reason to start.
const FLASH_BYTES_PER_DISK: u64 = 256 * MIB;
/// 8 MiB, which is well past where appends begin to look like a stream.
const COMMITS_PER_DISK: u64 = 2048;
pub const COMMITS_PER_DISCARD: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CommitPattern {
    Scattered,
    Appended,
    /// Scattered. The discards take turns between a block just written and one never written.
    WithDiscards,
}

/// Totals, over all disks.
#[derive(Clone, Copy, Debug)]
pub struct WriteCost {
    /// By the clients.
    pub writes: u64,
    pub cache: Written,
    /// Nothing, if the cache has no mirror.
    pub mirror: Written,
    pub disks: Written,
}

/// A cache and its disks, which are exported as d0, d1 and so on. The fields drop in order.
struct Devices {
    cache: LoopDevice,
    mirror: Option<LoopDevice>,
    disks: Vec<LoopDevice>,
    host: Host,
}

impl Devices {
    fn new(disk_count: u64, is_mirrored: bool) -> Self {
        let host = Host::new();
        let attach = |name: &str, size_bytes: u64| {
            LoopDevice::attach_with(&host.sparse_file(name, size_bytes), &["--direct-io=on"])
                .unwrap()
        };
        let member = |name: &str| attach(name, disk_count * FLASH_BYTES_PER_DISK);
        let (cache, mirror) = (member("cache.img"), is_mirrored.then(|| member("mirror.img")));
        let disks = (0..disk_count).map(|n| attach(&format!("d{n}.img"), DISK_BYTES)).collect();
        Self { cache, mirror, disks, host }
    }

    fn flags(&self) -> String {
        let disks = self.disks.iter().enumerate().map(|(n, disk)| format!("--disk d{n}={disk} "));
        let mirror = self.mirror.iter().map(|mirror| format!("--cache-mirror {mirror} "));
        format!("{}--cache {}", disks.chain(mirror).collect::<String>(), self.cache)
    }

    fn count<T>(&self, writes: u64, work: impl FnOnce() -> T) -> (WriteCost, T) {
        let read = || -> [Written; 3] {
            let mirror = self.mirror.iter().map(LoopDevice::written).sum();
            [self.cache.written(), mirror, self.disks.iter().map(LoopDevice::written).sum()]
        };
        let (before, outcome, after) = (read(), work(), read());
        let [cache, mirror, disks] = [0, 1, 2].map(|index| after[index].since(before[index]));
        (WriteCost { writes, cache, mirror, disks }, outcome)
    }
}

/// Each disk has a client in write-back mode, which writes 4 KiB and flushes, over and over.
/// Panics unless all of it then reads back.
pub fn measure_commits(pattern: CommitPattern, disk_count: u64) -> WriteCost {
    measure_commits_on(&Devices::new(disk_count, false), pattern)
}

/// Scattered commits of one disk, on a cache with a mirror.
pub fn measure_mirrored_commits() -> WriteCost {
    measure_commits_on(&Devices::new(1, true), CommitPattern::Scattered)
}

fn measure_commits_on(devices: &Devices, pattern: CommitPattern) -> WriteCost {
    let disk_count = devices.disks.len() as u64;
    let daemon = devices.host.start(&format!("{} --mode write-back", devices.flags()));
    let mut clients: Vec<Nbd> = (0..disk_count).map(|n| daemon.connect(&format!("d{n}"))).collect();
    let (cost, contents) = devices.count(disk_count * COMMITS_PER_DISK, || {
        std::thread::scope(|scope| {
            let spawn = |(client, seed)| scope.spawn(move || commit(client, pattern, seed));
            let threads: Vec<_> = clients.iter_mut().zip(0..).map(spawn).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
        })
    });
    for (client, blocks) in clients.iter_mut().zip(contents) {
        for (offset, data) in blocks {
            assert!(client.read(offset, BLOCK_BYTES) == Ok(data), "wrong data at {offset}");
        }
    }
    cost
}

/// Returns what has been written and not discarded, by offset.
fn commit(client: &mut Nbd, pattern: CommitPattern, seed: u64) -> HashMap<u64, Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut blocks: HashMap<u64, Vec<u8>> = HashMap::new();
    let mut last_offset: u64 = 0;
    for index in 0..COMMITS_PER_DISK {
        let mut anywhere = || random.u64(..DISK_BYTES / BLOCK_BYTES) * BLOCK_BYTES;
        if pattern == CommitPattern::WithDiscards && index % COMMITS_PER_DISCARD == 1 {
            let is_written = (index / COMMITS_PER_DISCARD).is_multiple_of(2);
            let offset = if is_written { last_offset } else { anywhere() };
            client.call(Request::new(TRIM, offset, BLOCK_BYTES), &[]).unwrap();
            blocks.remove(&offset);
        }
        last_offset =
            if pattern == CommitPattern::Appended { index * BLOCK_BYTES } else { anywhere() };
        let data = noise(random.u64(..), BLOCK_BYTES);
        client.write(last_offset, &data).and_then(|()| client.flush()).unwrap();
        blocks.insert(last_offset, data);
    }
    blocks
}

/// Overwrites 64 MiB that is cached, in order, in 512 writes in write-through mode, and flushes
/// once. Panics unless the new data then reads back.
pub fn measure_overwrite() -> WriteCost {
    const LENGTH_BYTES: u64 = 64 * MIB;
    const WRITE_BYTES: u64 = 128 * KIB;
    let devices = Devices::new(1, false);
    let flags = format!("{} --mode write-through --ram 0 --admission on-miss", devices.flags());
    let daemon = devices.host.start(&flags);
    daemon.warm("d0", LENGTH_BYTES);
    let (mut client, data) = (daemon.connect("d0"), noise(1, LENGTH_BYTES));
    let (cost, ()) = devices.count(LENGTH_BYTES / WRITE_BYTES, || {
        for (piece, index) in data.chunks(WRITE_BYTES as usize).zip(0..) {
            client.write(index * WRITE_BYTES, piece).unwrap();
        }
        client.flush().unwrap();
    });
    assert!(client.read_all(0..LENGTH_BYTES) == Ok(data), "the old data is still served");
    cost
}
