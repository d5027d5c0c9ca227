//! Requests and replies as they are on the wire.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use crate::engine::stats::RequestKind;
use crate::engine::volume::request::VolumeError;

pub const HEADER_BYTES: usize = size_of::<Header>();
const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

const FLAG_FUA: u16 = 1;
const FLAG_NO_HOLE: u16 = 2;
const COMMAND_DISCONNECT: u16 = 2;

const EPERM: u32 = 1;
const EIO: u32 = 5;
pub const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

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

    pub fn kind(&self) -> Option<RequestKind> {
        match self.command.get() {
            0 => Some(RequestKind::Read),
            1 => Some(RequestKind::Write),
            3 => Some(RequestKind::Flush),
            4 => Some(RequestKind::Discard),
            6 => Some(RequestKind::WriteZeroes),
            _ => None,
        }
    }

    pub fn has_known_flags(&self) -> bool {
        let no_hole = if self.kind() == Some(RequestKind::WriteZeroes) { FLAG_NO_HOLE } else { 0 };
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

pub fn error_code(error: VolumeError) -> u32 {
    match error {
        VolumeError::InvalidRange => EINVAL,
        VolumeError::BeyondEnd | VolumeError::NoSpace(_) => ENOSPC,
        VolumeError::ReadOnly => EPERM,
        VolumeError::Io(_) => EIO,
    }
}
