//! A virtio block device for each disk, which a virtual machine reaches through shared memory.
//!
//! The *front end* is the process that runs the guest, such as QEMU. Its messages are those of
//! QEMU's `docs/interop/vhost-user.rst`, and the guest's requests those of VIRTIO 1.2, section 5.2.

pub mod device;
pub mod disk;
mod features;
mod guest;
mod inflight;
mod mapping;
pub mod memory;
mod protocol;
pub mod queue;
mod request;

/// QEMU asks for one for each of the guest's processors. The protocol numbers them with a byte.
const MAX_QUEUES: usize = 256;
/// QEMU's own limit.
const MAX_QUEUE_SIZE: u16 = 1024;
