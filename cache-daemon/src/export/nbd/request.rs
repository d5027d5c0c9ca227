//! Requests and replies as they are on the wire.

use std::io;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use crate::engine::stats::Request;

pub const HEADER_BYTES: usize = size_of::<Header>();
const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

const FLAG_FUA: u16 = 1;
const FLAG_NO_HOLE: u16 = 2;
const COMMAND_DISCONNECT: u16 = 2;

const EPERM: u32 = 1;
const EIO: u32 = 5;
pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Header {
    magic: U32,
    flags: U16,
    command: U16,
    pub cookie: U64,
    pub offset_bytes: U64,
    pub length_bytes: U32,
}

impl Header {
    /// After anything else, the stream cannot be followed or is not meant to be.
    pub fn continues_stream(&self) -> bool {
        self.magic == REQUEST_MAGIC && self.command != COMMAND_DISCONNECT
    }

    pub fn request(&self) -> Option<Request> {
        match self.command.get() {
            0 => Some(Request::Read),
            1 => Some(Request::Write),
            3 => Some(Request::Flush),
            4 => Some(Request::Discard),
            6 => Some(Request::WriteZeroes),
            _ => None,
        }
    }

    pub fn has_known_flags(&self) -> bool {
        let no_hole = if self.request() == Some(Request::WriteZeroes) { FLAG_NO_HOLE } else { 0 };
        self.flags.get() & !(FLAG_FUA | no_hole) == 0
    }

    pub fn is_fua(&self) -> bool {
        self.flags.get() & FLAG_FUA != 0
    }

    pub fn forbids_hole(&self) -> bool {
        self.flags.get() & FLAG_NO_HOLE != 0
    }

    pub fn reply(&self, error: u32) -> [u8; 16] {
        let mut reply: [u8; 16] = [0; 16];
        reply[..4].copy_from_slice(&REPLY_MAGIC.to_be_bytes());
        reply[4..8].copy_from_slice(&error.to_be_bytes());
        reply[8..].copy_from_slice(self.cookie.as_bytes());
        reply
    }
}

pub fn error_code(error: &io::Error) -> u32 {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => ENOSPC,
        // With an error number, it is a writable disk's filesystem that has failed.
        ReadOnlyFilesystem if error.raw_os_error().is_none() => EPERM,
        _ => EIO,
    }
}
