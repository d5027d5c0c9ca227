//! Requests and replies as they are on the wire.

use smallvec::SmallVec;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use crate::engine::stats::RequestKind;
use crate::engine::volume::maps::Stretch;
use crate::engine::volume::request::VolumeError;

pub const HEADER_BYTES: usize = size_of::<Header>();
const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;
const CHUNK_MAGIC: u32 = 0x668e_33ef;
/// A chunk's flags and type. Each of our replies is one chunk, and so the last.
const CHUNK_NONE: u32 = 1 << 16;
const CHUNK_DATA: u32 = CHUNK_NONE | 1;
const CHUNK_STATUS: u32 = CHUNK_NONE | 5;
const CHUNK_ERROR: u32 = CHUNK_NONE | 1 << 15 | 1;
/// QEMU fails a request that ends with ESHUTDOWN, and sends one again that a lost connection has left
/// unfinished. So this error is never the last chunk.
const CHUNK_SHUTDOWN: u32 = CHUNK_ERROR & !CHUNK_NONE;
const STATE_HOLE_AND_ZERO: u32 = 3;
pub const ALLOCATION_ID: u32 = 1;
const MAX_STRETCHES: usize = 8192;

const FLAG_FUA: u16 = 1;
const FLAG_NO_HOLE: u16 = 2;
const FLAG_UNFRAGMENTED: u16 = 4;
const FLAG_ONE_STRETCH: u16 = 8;
const COMMAND_DISCONNECT: u16 = 2;
const COMMAND_BLOCK_STATUS: u16 = 7;

pub const EPERM: u32 = 1;
const EIO: u32 = 5;
pub const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;
pub const ESHUTDOWN: u32 = 108;

/// What a client has negotiated. The kernel's takes simple replies alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Simple,
    Structured,
    WithBlockStatus,
}

/// All of a reply but a read's data.
pub type ReplyHeader = SmallVec<[u8; 28]>;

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

    pub fn is_block_status(&self) -> bool {
        self.command == COMMAND_BLOCK_STATUS
    }

    pub fn has_known_flags(&self, dialect: Dialect) -> bool {
        let own = match self.kind() {
            Some(RequestKind::WriteZeroes) => FLAG_NO_HOLE,
            Some(RequestKind::Read) if dialect != Dialect::Simple => FLAG_UNFRAGMENTED,
            None if self.is_block_status() => FLAG_ONE_STRETCH,
            _ => 0,
        };
        self.flags.get() & !(FLAG_FUA | own) == 0
    }

    pub fn most_stretches(&self) -> usize {
        if self.flags.get() & FLAG_ONE_STRETCH == 0 { MAX_STRETCHES } else { 1 }
    }

    pub fn is_fua(&self) -> bool {
        self.flags.get() & FLAG_FUA != 0
    }

    pub fn forbids_hole(&self) -> bool {
        self.flags.get() & FLAG_NO_HOLE != 0
    }

    fn begin_reply(&self, magic: u32, word: u32) -> ReplyHeader {
        let mut reply = ReplyHeader::from_slice([magic, word].map(U32::new).as_bytes());
        reply.extend_from_slice(self.cookie.as_bytes());
        reply
    }

    fn chunk(&self, kind: u32, fields: &[u8], data_bytes: u32) -> ReplyHeader {
        let mut reply = self.begin_reply(CHUNK_MAGIC, kind);
        reply.extend_from_slice(&(fields.len() as u32 + data_bytes).to_be_bytes());
        reply.extend_from_slice(fields);
        reply
    }

    /// `error` is 0 for none.
    pub fn reply(&self, error: u32, dialect: Dialect) -> ReplyHeader {
        let has_payload = self.kind() == Some(RequestKind::Read) || self.is_block_status();
        // Its message is empty.
        let failure =
            |kind: u32| self.chunk(kind, &[&error.to_be_bytes()[..], &[0, 0]].concat(), 0);
        match (error, self.length_bytes.get()) {
            (ESHUTDOWN, _) if dialect != Dialect::Simple => failure(CHUNK_SHUTDOWN),
            _ if dialect == Dialect::Simple || !has_payload => self.begin_reply(REPLY_MAGIC, error),
            (0, 0) => self.chunk(CHUNK_NONE, &[], 0),
            (0, length_bytes) => self.chunk(CHUNK_DATA, self.offset_bytes.as_bytes(), length_bytes),
            _ => failure(CHUNK_ERROR),
        }
    }

    pub fn block_status(&self, stretches: &[Stretch]) -> ReplyHeader {
        let describe = |it: &Stretch| {
            [it.length_bytes as u32, if it.is_hole { STATE_HOLE_AND_ZERO } else { 0 }]
        };
        let fields = [ALLOCATION_ID].into_iter().chain(stretches.iter().flat_map(describe));
        self.chunk(CHUNK_STATUS, Vec::from_iter(fields.map(U32::new)).as_bytes(), 0)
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
