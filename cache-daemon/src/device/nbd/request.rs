//! NBD's requests, as they are on the wire.

use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{MsgFlags, send};

const REQUEST_MAGIC: u32 = 0x2560_9513;

/// A command's flags and its type, as they follow each other on the wire.
pub type Command = u32;
pub const READ: Command = 0;
pub const WRITE: Command = 1;
pub const DISCONNECT: Command = 2;
pub const FLUSH: Command = 3;
pub const TRIM: Command = 4;
pub const WRITE_ZEROES: Command = 6;
pub const BLOCK_STATUS: Command = 7;
pub const NO_HOLE: Command = 1 << 17;
pub const FAST_ZERO: Command = 1 << 20;

pub fn request(command: Command, cookie: u64, bytes: &Range<u64>) -> Vec<u8> {
    let parts: [&[u8]; 3] = [
        &[REQUEST_MAGIC, command].map(u32::to_be_bytes).concat(),
        &[cookie, bytes.start].map(u64::to_be_bytes).concat(),
        &((bytes.end - bytes.start) as u32).to_be_bytes(),
    ];
    parts.concat()
}

/// For a connection on which nothing has been asked.
pub fn say_goodbye(socket: &OwnedFd) {
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    let _ = send(socket.as_raw_fd(), &request(DISCONNECT, 0, &(0..0)), flags);
}
