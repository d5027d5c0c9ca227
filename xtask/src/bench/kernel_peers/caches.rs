//! How each cache is set up on the guest's disk, vda, and SSD, vdb, and how it is taken away.

use std::fmt;

use support::{KIB, MIB};

/// Where fio finds the cached disk.
pub const DEVICE: &str = "/dev/cached";
/// dm-cache gets this on top of the flash that all have, as vdc.
pub const DM_METADATA_BYTES: u64 = 16 * MIB;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    WriteThrough,
    WriteBack,
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(if *self == Self::WriteBack { "write-back" } else { "write-through" })
    }
}

#[derive(Clone, Copy)]
pub enum Cache {
    Ringcache { has_ram: bool },
    Bcache,
    DeviceMapper { chunk_kib: u64 },
    Writecache,
}

/// LVM's default chunk is 64 KiB. A larger one acts as prefetch, so it is tried too.
pub const CACHES: [Cache; 6] = [
    Cache::Ringcache { has_ram: true },
    Cache::Ringcache { has_ram: false },
    Cache::Bcache,
    Cache::DeviceMapper { chunk_kib: 64 },
    Cache::DeviceMapper { chunk_kib: 256 },
    Cache::Writecache,
];

impl fmt::Display for Cache {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Ringcache { has_ram: true } => write!(out, "ringcache"),
            Self::Ringcache { has_ram: false } => write!(out, "ringcache, no RAM"),
            Self::Bcache => write!(out, "bcache"),
            Self::DeviceMapper { chunk_kib } => write!(out, "dm-cache, {chunk_kib} KiB"),
            Self::Writecache => write!(out, "dm-writecache"),
        }
    }
}

impl Cache {
    pub fn is_ringcache(self) -> bool {
        matches!(self, Self::Ringcache { .. })
    }

    pub fn has_mode(self, mode: Mode) -> bool {
        mode == Mode::WriteBack || !matches!(self, Self::Writecache)
    }

    /// One makes [`DEVICE`]. The other leaves the disk complete, and free.
    pub fn scripts(self, mode: Mode, flash_bytes: u64, sector_bytes: u64) -> [String; 2] {
        let kernel_mode = mode.to_string().replace('-', "");
        match self {
            Self::Ringcache { has_ram } => {
                ringcache(mode, if has_ram { flash_bytes / 16 } else { 0 })
            }
            Self::Bcache => bcache(&kernel_mode),
            Self::DeviceMapper { chunk_kib } => dm_cache(&kernel_mode, chunk_kib * KIB / 512),
            Self::Writecache => dm_writecache(sector_bytes),
        }
    }
}

/// It is told the prices, as it would otherwise measure those of an emulated disk.
fn ringcache(mode: Mode, ram_bytes: u64) -> [String; 2] {
    let start = format!(
        "serve --ublk --disk data=/dev/vda --cache /dev/vdb --ram {ram_bytes} --mode {mode} \
            --probe off --positioning-time 10ms --disk-bandwidth 200MB --flash-cost 30
        ln -sfn /dev/ringcache/data {DEVICE}"
    );
    [start, "ringcache detach data; stop_daemon".to_owned()]
}

/// With its congestion thresholds it would bypass the slow emulated SSD.
fn bcache(mode: &str) -> [String; 2] {
    let start = format!(
        "modprobe bcache
        make-bcache --block 512 --bucket 128k -C /dev/vdb -B /dev/vda
        for device in /dev/vdb /dev/vda; do echo $device > /sys/fs/bcache/register; done
        cd /sys/block/vda
        await test -e bcache/cache -a -e bcache/dev
        echo {mode} > bcache/cache_mode
        for op in read write; do echo 0 > bcache/cache/congested_${{op}}_threshold_us; done
        ln -sfn /dev/$(basename $(readlink bcache/dev)) {DEVICE}"
    );
    let finish = "cd /sys/block
        echo 0 > vda/bcache/writeback_percent
        echo 1 > vda/bcache/detach
        await grep -q 'no cache' vda/bcache/state
        echo 1 > vda/bcache/stop
        echo 1 > vdb/bcache/set/stop
        await test ! -e vda/bcache -a ! -e vdb/bcache";
    [start, finish.to_owned()]
}

/// Like LVM, this lets at least eight chunks migrate at once.
fn dm_cache(mode: &str, chunk_sectors: u64) -> [String; 2] {
    let migration_sectors = (8 * chunk_sectors).max(2048);
    let table = |policy: &str| {
        format!(
            "--table \"0 $(blockdev --getsz /dev/vda) cache /dev/vdc /dev/vdb /dev/vda \
             {chunk_sectors} 2 metadata2 {mode} {policy} 2 migration_threshold {migration_sectors}\""
        )
    };
    let start = format!(
        "modprobe dm-cache-smq
        dmsetup create cached {}
        ln -sfn /dev/mapper/cached {DEVICE}",
        table("smq")
    );
    let finish = format!(
        "is_clean() {{ read -a status <<< $(dmsetup status cached); ((status[13] == 0)); }}
        if ! is_clean; then
            dmsetup reload cached {}
            dmsetup resume cached
            await is_clean
        fi
        dmsetup remove cached",
        table("cleaner")
    );
    [start, finish]
}

/// It takes no request that is smaller than its block. The message returns once all is clean.
fn dm_writecache(block_bytes: u64) -> [String; 2] {
    let start = format!(
        "modprobe dm-writecache
        dmsetup create cached --table \
            \"0 $(blockdev --getsz /dev/vda) writecache s /dev/vda /dev/vdb {block_bytes} 0\"
        ln -sfn /dev/mapper/cached {DEVICE}"
    );
    let finish =
        "is_empty() { read -a status <<< $(dmsetup status cached); ((status[4] == status[5])); }
        dmsetup message cached 0 flush
        await is_empty
        dmsetup remove cached";
    [start, finish.to_owned()]
}
