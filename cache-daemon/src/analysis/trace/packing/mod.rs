//! Undoes compression and archives, both recognised by content.

mod members;
mod spool;
mod tar;
mod zip;

use std::io::{self, ErrorKind, Read};

use bzip2::read::MultiBzDecoder;
use flate2::read::MultiGzDecoder;
use liblzma::read::XzDecoder;
use liblzma::stream::{CONCATENATED, Stream};

use self::members::Archive;
pub(super) use self::members::{Member, Members};
pub(super) use self::spool::Spool;
use crate::text::{self, peek};
use crate::units::MIB;

pub type Input = Box<dyn Read + Send>;

/// `xz -9` needs 65 MiB to unpack.
const XZ_MEMORY_BYTES: u64 = 256 * MIB;
/// A `.tar.gz` of `.csv.gz` files has three. An archive can be made to hold itself.
const MAX_LAYERS: usize = 6;

/// What is recognised but not read: its magic number, what it is, and what prints its text.
const FOREIGN: [(&[u8], &str, &str); 5] = [
    (b"\x04\x22\x4d\x18", "packed with lz4", "lz4cat"),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive", "7z x -so"),
    (b"Rar!\x1a\x07", "a RAR archive", "unrar p -inul"),
    (b"PERFILE2", "perf's binary output", "perf script -i"),
    (b"\x17\x08\x44tracing", "trace-cmd's binary output", "trace-cmd report -i"),
];

pub(super) enum Content {
    /// With UTF-16 turned to UTF-8.
    Text(Input),
    Blktrace(Input),
    /// Empty, or starting with a block of zeroes, as blktrace leaves the file of an idle CPU.
    Blank(Input),
    Archive(Box<dyn Archive>),
}

/// What a stream holds under its compression. `layers` counts all that is wrapped around it.
pub(super) fn open(mut input: Input, layers: &mut usize) -> io::Result<Content> {
    loop {
        if *layers > MAX_LAYERS {
            return Err(refusal(format!("it is packed over {MAX_LAYERS} times; unpack it first")));
        }
        let (start, whole) = peek(input, tar::BLOCK_BYTES as u64)?;
        *layers += 1;
        input = match start[..] {
            _ if tar::is_header(&start) => {
                return Ok(Content::Archive(Box::new(tar::Tar::new(Box::new(whole)))));
            }
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
                return Ok(Content::Archive(Box::new(zip::Zip::new(Box::new(whole)))));
            }
            // Parallel compressors begin with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd::Decoder::new(whole)?)
            }
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(whole)),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                let stream = Stream::new_stream_decoder(XZ_MEMORY_BYTES, CONCATENATED)?;
                Box::new(XzDecoder::new_stream(whole, stream))
            }
            // The magic number of a block follows, or that of the end.
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => {
                Box::new(MultiBzDecoder::new(whole))
            }
            _ => return plain(&start, Box::new(whole)),
        };
    }
}

fn plain(start: &[u8], input: Input) -> io::Result<Content> {
    if let Some((_, what, unpack)) = FOREIGN.iter().find(|it| start.starts_with(it.0)) {
        return Err(refusal(format!(
            "it is {what}; pipe its text from `{unpack}` and name it as -"
        )));
    }
    if start.iter().all(|&byte| byte == 0) {
        return Ok(Content::Blank(input));
    }
    // blktrace's magic number and version, in either byte order.
    if matches!(start, [..=15, b't', b'a', b'e', ..] | [b'e', b'a', b't', ..=8, ..]) {
        return Ok(Content::Blktrace(input));
    }
    Ok(Content::Text(Box::new(text::Decoder::new(input)?)))
}

/// An error whose text already says what to do.
pub(super) fn refusal(advice: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, advice.into())
}

fn damage(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}

/// Reads within a member of which `left_bytes` remain.
fn read_part(input: &mut impl Read, left_bytes: &mut u64, buffer: &mut [u8]) -> io::Result<usize> {
    if *left_bytes == 0 || buffer.is_empty() {
        return Ok(0);
    }
    let count = input.take(*left_bytes).read(buffer)?;
    *left_bytes -= count as u64;
    if count == 0 { Err(damage("the archive ends within a member")) } else { Ok(count) }
}

/// Says why a trace could not be read, and what to do.
pub(super) fn explain(error: &io::Error) -> String {
    let advice = match error.kind() {
        ErrorKind::Unsupported => return error.to_string(),
        ErrorKind::NotFound => "check the path",
        ErrorKind::PermissionDenied => "check its permissions",
        ErrorKind::IsADirectory => "name the trace files in it",
        _ if error.raw_os_error() == Some(libc::EMFILE) => "raise the limit with ulimit -n",
        _ => "it may be damaged or cut short, so copy or record it again",
    };
    format!("cannot read the trace: {error}; {advice}")
}
