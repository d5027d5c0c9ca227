//! One disk's counters. Its worker writes them, and any thread may read them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::model::service::DiskSpeed;
use crate::model::work::Work;

/// There is one writer, so adding needs no locked instruction.
#[derive(Debug, Default)]
pub struct Value(AtomicU64);

impl Value {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    pub fn is_set(&self) -> bool {
        self.get() != 0
    }
}

#[derive(Debug, Default)]
pub struct Speed([Value; 2]);

impl Speed {
    pub fn get(&self) -> DiskSpeed {
        let [positioning_seconds, bytes_per_second] =
            self.0.each_ref().map(|bits| bits.get().checked_sub(1).map(f64::from_bits));
        DiskSpeed { positioning_seconds, bytes_per_second }
    }

    pub fn set(&self, speed: DiskSpeed) {
        for (bits, value) in self.0.iter().zip([speed.positioning_seconds, speed.bytes_per_second])
        {
            bits.set(value.map_or(0, |value| value.to_bits().wrapping_add(1)));
        }
    }
}

#[derive(Debug, Default)]
pub struct WorkValue([Value; 3]);

impl WorkValue {
    pub fn get(&self) -> Work {
        let [seeks, bytes, flushes] = self.0.each_ref().map(Value::get);
        Work { seeks, bytes, flushes }
    }

    pub fn set(&self, Work { seeks, bytes, flushes }: Work) {
        self.0.iter().zip([seeks, bytes, flushes]).for_each(|(value, count)| value.set(count));
    }
}

#[derive(Debug, Default)]
pub struct WorkDone {
    pub reads: WorkValue,
    pub writes: WorkValue,
    /// 1 while there are writes that this does not have yet.
    pub lags: Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Read,
    Write,
    Flush,
    Discard,
    WriteZeroes,
}

impl RequestKind {
    pub const ALL: [Self; 5] =
        [Self::Read, Self::Write, Self::Flush, Self::Discard, Self::WriteZeroes];

    pub fn is_change(self) -> bool {
        !matches!(self, Self::Read | Self::Flush)
    }

    pub fn name(self) -> &'static str {
        ["read", "write", "flush", "discard", "write_zeroes"][self as usize]
    }
}

/// From 16 µs to 4 s, each four times the last.
pub const LATENCY_BOUNDS_NS: [u64; 10] = {
    let mut bounds: [u64; 10] = [16_000; 10];
    let mut index: usize = 1;
    while index < bounds.len() {
        bounds[index] = bounds[index - 1] * 4;
        index += 1;
    }
    bounds
};

#[derive(Debug, Default)]
pub struct Requests {
    /// By latency. The last holds those beyond every bound.
    pub buckets: [Value; LATENCY_BOUNDS_NS.len() + 1],
    pub total_ns: Value,
    pub errors: Value,
}

impl Requests {
    pub fn record(&self, latency_ns: u64, succeeded: bool) {
        self.buckets[LATENCY_BOUNDS_NS.iter().take_while(|&&ns| ns < latency_ns).count()].add(1);
        self.total_ns.add(latency_ns);
        self.errors.add(u64::from(!succeeded));
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().map(Value::get).sum()
    }
}

#[derive(Debug, Default)]
pub struct Stats {
    pub requests: [Requests; RequestKind::ALL.len()],
    pub connections: Value,
    pub unmodelled_requests: Value,

    /// Bytes returned to clients, by where they came from.
    pub from_ram_bytes: Value,
    pub from_flash_bytes: Value,
    pub from_disk_bytes: Value,
    pub written_bytes: Value,

    /// What has reached the disk, and what the clients would have asked of it without a cache.
    pub disk_work: WorkDone,
    pub uncached_work: WorkDone,
    pub disk_reads: Value,
    pub disk_read_bytes: Value,
    /// What clients' reads of the disk have taken.
    pub read_wait_ns: Value,
    pub disk_writes: Value,
    pub disk_written_bytes: Value,
    pub flash_written_bytes: Value,
    pub reinserted_bytes: Value,
    /// Admitted by the policy, but dropped because the flash could not keep up.
    pub skipped_bytes: Value,
    pub cleaned_bytes: Value,
    /// Of streams that went past the log in write-back mode.
    pub bypassed_bytes: Value,
    /// 1 while background fill is on.
    pub fills: Value,
    /// By background fill, and the part of that which clients have read since.
    pub filled_bytes: Value,
    pub used_fill_bytes: Value,
    pub warmed_bytes: Value,

    pub ram_bytes: Value,
    pub ram_quota_bytes: Value,
    pub cached_bytes: Value,
    pub unverified_bytes: Value,
    /// The flash whose index has yet to be loaded.
    pub unloaded_bytes: Value,
    /// The RAM that the index takes.
    pub index_bytes: Value,
    /// The flash that it has RAM for, if that is less than the quota. Else zero.
    pub indexable_bytes: Value,
    pub held_bytes: Value,
    pub quota_bytes: Value,
    /// The part of the quota that is free, or was written over a day ago.
    pub spare_bytes: Value,
    /// Lost data included.
    pub dirty_bytes: Value,
    pub lost_bytes: Value,
    pub unreadable_bytes: Value,
    pub unwritable_bytes: Value,
    pub scrubbed_bytes: Value,

    pub checksum_errors: Value,
    pub cache_errors: Value,
    /// How often the disk has got a failed or missing cache back.
    pub cache_returns: Value,
    pub disk_errors: Value,

    pub labelled_requests: Value,
    /// From the daemon's own timing.
    pub timed_speed: Speed,
    /// These two are the eBPF guard's to write.
    pub probed_speed: Speed,
    pub foreign_writes: Value,
}

impl Stats {
    pub fn indexable_bytes(&self) -> Option<u64> {
        Some(self.indexable_bytes.get()).filter(|&bytes| bytes > 0)
    }

    /// The probe's times are free of the daemon's own delays.
    pub fn disk_speed(&self) -> DiskSpeed {
        self.probed_speed.get().or(self.timed_speed.get())
    }
}
