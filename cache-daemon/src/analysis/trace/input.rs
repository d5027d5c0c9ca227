//! Undoes a trace's compression and text encoding, both recognised by content.

use std::io::{self, ErrorKind, Read};

use flate2::read::MultiGzDecoder;
use liblzma::read::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

use crate::text;
use crate::text::peek;
use crate::units::MIB;

pub type Input = Box<dyn Read + Send>;

/// Far enough for tar's magic number.
const MAGIC_BYTES: u64 = 512;
/// `xz -9` needs 65 MiB to unpack.
const XZ_MEMORY_BYTES: u64 = 256 * MIB;

/// What is recognised but not read: the place of its magic number, that number, and what it is.
const FOREIGN: [(usize, &[u8], &str, &str); 7] = [
    (4, b"1AY&SY", "packed with bzip2", "bzcat"),
    (0, b"\x04\x22\x4d\x18", "packed with lz4", "lz4cat"),
    (0, b"PK\x03\x04", "a zip archive or a workbook", "unzip -p"),
    (257, b"ustar\0", "a tar archive", "tar -xOf"),
    (257, b"ustar  \0", "a tar archive", "tar -xOf"),
    (0, b"\x07\x74\x61\x65", "blktrace's binary output", "blkparse -i"),
    (0, b"\x65\x61\x74\x07", "blktrace's binary output", "blkparse -i"),
];

/// The plain bytes of a trace, with UTF-16 turned to UTF-8.
pub(super) fn decode(input: Input) -> io::Result<Input> {
    let (start, input) = peek(input, 6)?;
    let unpacked: Input = match start[..] {
        // Parallel compressors begin with a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(input)?)
        }
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(input)),
        [0xfd, b'7', b'z', b'X', b'Z', 0] => {
            let stream = Stream::new_stream_decoder(XZ_MEMORY_BYTES, CONCATENATED)?;
            Box::new(XzDecoder::new_stream(input, stream))
        }
        _ => Box::new(input),
    };
    let (start, unpacked) = peek(unpacked, MAGIC_BYTES)?;
    for (place, magic, what, unpack) in FOREIGN {
        if start.get(place..place + magic.len()) == Some(magic) {
            let advice = format!("it is {what}; pipe its text from `{unpack}` and name it as -");
            return Err(io::Error::new(ErrorKind::Unsupported, advice));
        }
    }
    Ok(Box::new(text::Decoder::new(unpacked)?))
}

/// Says why a trace could not be read, and what to do.
pub(super) fn explain(error: &io::Error) -> String {
    let advice = match error.kind() {
        ErrorKind::Unsupported => return error.to_string(),
        ErrorKind::NotFound => "check the path",
        ErrorKind::PermissionDenied => "check its permissions",
        ErrorKind::IsADirectory => "name the trace files in it",
        _ => "it may be damaged or cut short, so copy or record it again",
    };
    format!("cannot read the trace: {error}; {advice}")
}
