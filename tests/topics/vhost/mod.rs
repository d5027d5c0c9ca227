//! vhost-user-blk, with front ends that need no guest.

mod bad_guests;
mod requests;
mod restarts;

use support::{Host, MIB, noise};

const SERVE: &str = "--disk data=a.img --cache cache.img --cache-size 32M --vhost-user-blk";
const DISK_BYTES: u64 = 8 * MIB;
const FAILED: u8 = 1;
const UNSUPPORTED: u8 = 2;

fn host() -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, DISK_BYTES));
    host
}

/// The body of a discard or a write of zeroes.
fn range(offset_bytes: u64, length_bytes: u64, flags: u64) -> Vec<u8> {
    [offset_bytes / 512, (length_bytes / 512) | flags << 32].map(u64::to_le_bytes).concat()
}
