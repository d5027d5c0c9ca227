//! What needs a kernel with ublk and the NBD client. Each test boots its own guest.

mod block_device;
mod devices;
mod faithful;
mod filesystems;
mod gateway;
mod growth;
mod labels;
mod memory;
mod power_cut;
mod probe;
mod restart;
mod survivors;
mod virtual_machine;

use support::MIB;
use support::guest::Machine;

/// The cache is smaller than the workloads, so that they see it evict and clean.
const SERVE: &str = "serve --disk data=/dev/vda --cache /dev/vdb --ram 2M";
const DISKS_BYTES: [u64; 2] = [320 * MIB, 16 * MIB];
const DEVICE: &str = "/dev/ringcache/data";

fn machine() -> Machine {
    Machine::with_disks(&DISKS_BYTES)
}
