//! A block device for each disk, through the kernel's ublk driver.
//!
//! The interface is in the kernel's `include/uapi/linux/ublk_cmd.h`.

#![allow(unsafe_code, reason = "this is a boundary with the kernel")]

pub mod control;
pub mod device;
pub mod queue;

const QUEUE_DEPTH: u16 = 32;
/// Of a device that version 0.1.0 has made, for as long as it stays in use.
const FORMER_QUEUE_DEPTH: u16 = 64;
/// The kernel splits longer reads and writes. Each place in the queue has a buffer of this size.
const MAX_TRANSFER_BYTES: u32 = 256 << 10;
const SECTOR_SHIFT: u32 = 9;
/// What a queue's own buffers take.
pub const QUEUE_BYTES: u64 = QUEUE_DEPTH as u64 * MAX_TRANSFER_BYTES as u64;

/// A command's number, which has the form of an ioctl's.
const fn opcode(writes: bool, number: u8, command_bytes: usize) -> u32 {
    if writes {
        nix::request_code_readwrite!(b'u', number, command_bytes) as u32
    } else {
        nix::request_code_read!(b'u', number, command_bytes) as u32
    }
}
