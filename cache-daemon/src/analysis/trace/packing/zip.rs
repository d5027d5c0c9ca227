//! zip as a stream, by the header before each member. The directory at the end is never needed,
//! so a pipe or another archive may be the source.

use std::io::{self, BufRead, BufReader, Read};

use flate2::{Crc, Decompress, FlushDecompress, Status};

use super::members::Archive;
use super::{Input, damage, read_part, refusal};

const MEMBER: [u8; 4] = *b"PK\x03\x04";
/// What follows a member whose size was not known when its header was written.
const DESCRIPTOR: [u8; 4] = *b"PK\x07\x08";
const ENCRYPTED: u16 = 1;
const HAS_DESCRIPTOR: u16 = 1 << 3;
const STORED: u16 = 0;
const DEFLATED: u16 = 8;
/// bzip2, zstd and xz, whose streams are recognised and checked like files of their own.
const PACKED: [u16; 3] = [12, 93, 95];

enum Body {
    Ended,
    Sized {
        left_bytes: u64,
    },
    /// Stored up to a descriptor with the right checksum. These bytes have been read ahead.
    Unsized([u8; 8]),
    Deflated(Decompress),
}

pub(super) struct Zip {
    input: BufReader<Input>,
    body: Body,
    crc: Crc,
    stated_crc: u32,
    is_checked: bool,
    has_descriptor: bool,
}

/// The packed size in the zip64 field, which has the plain size first.
fn large_size(mut fields: &[u8]) -> Option<u64> {
    while let [id_low, id_high, low, high, rest @ ..] = fields {
        let (field, after) = rest.split_at_checked(u16::from_le_bytes([*low, *high]).into())?;
        if [*id_low, *id_high] == [1, 0] {
            return Some(u64::from_le_bytes(*field[..field.len().min(16)].last_chunk()?));
        }
        fields = after;
    }
    None
}

impl Zip {
    pub(super) fn new(input: Input) -> Self {
        let (input, body, crc) =
            (BufReader::with_capacity(32 << 10, input), Body::Ended, Crc::new());
        Self { input, body, crc, stated_crc: 0, is_checked: false, has_descriptor: false }
    }

    fn bytes<const COUNT: usize>(&mut self) -> io::Result<[u8; COUNT]> {
        let mut bytes = [0; COUNT];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    fn has_another_member(&mut self) -> io::Result<bool> {
        let mut signature = self.bytes()?;
        // The descriptor's two sizes have 32 or 64 bits, and writers do not always say which.
        if self.has_descriptor && !matches!(signature, [b'P', b'K', 1 | 3, 2 | 4]) {
            self.bytes::<4>()?;
            signature = self.bytes()?;
        }
        match signature {
            MEMBER => Ok(true),
            [b'P', b'K', ..] => Ok(false),
            _ => Err(damage("a header of the zip archive is broken")),
        }
    }

    fn begin_member(&mut self) -> io::Result<Vec<u8>> {
        let header: [u8; 26] = self.bytes()?;
        let short = |at: usize| u16::from_le_bytes([header[at], header[at + 1]]);
        let long = |at: usize| u32::from(short(at)) | u32::from(short(at + 2)) << 16;
        let [mut name, mut fields] = [22, 24].map(|at| vec![0; short(at).into()]);
        self.input.read_exact(&mut name)?;
        self.input.read_exact(&mut fields)?;
        let (flags, method) = (short(2), short(4));
        let left_bytes = large_size(&fields).filter(|_| long(14) == u32::MAX);
        let left_bytes = left_bytes.unwrap_or(long(14).into());
        self.has_descriptor = flags & HAS_DESCRIPTOR != 0;
        (self.crc, self.stated_crc) = (Crc::new(), long(10));
        self.is_checked = !PACKED.contains(&method);
        let is_sized = left_bytes > 0 || !self.has_descriptor;
        self.body = match method {
            _ if flags & ENCRYPTED != 0 => {
                return Err(refusal("the zip archive is encrypted; unpack it with unzip first"));
            }
            DEFLATED => Body::Deflated(Decompress::new(false)),
            STORED if !is_sized => Body::Unsized(self.bytes()?),
            _ if is_sized && (method == STORED || !self.is_checked) => Body::Sized { left_bytes },
            _ => {
                return Err(refusal(format!(
                    "the zip archive uses method {method}, which is not read; unpack it first"
                )));
            }
        };
        Ok(name)
    }

    fn end_member(&mut self) -> io::Result<()> {
        if matches!(std::mem::replace(&mut self.body, Body::Ended), Body::Unsized(_)) {
            return self.bytes::<8>().map(drop);
        }
        if self.has_descriptor {
            let first = self.bytes()?;
            let crc = if first == DESCRIPTOR { self.bytes()? } else { first };
            self.stated_crc = u32::from_le_bytes(crc);
            self.bytes::<8>()?;
        }
        if self.is_checked && self.crc.sum() != self.stated_crc {
            return Err(damage("a member does not match its checksum"));
        }
        Ok(())
    }
}

impl Archive for Zip {
    fn next_member(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            io::copy(self, &mut io::sink())?;
            if !self.has_another_member()? {
                return Ok(None);
            }
            let name = self.begin_member()?;
            if name == b"[Content_Types].xml" || name == b"xl/workbook.xml" || name == b"mimetype" {
                return Err(refusal("it is a workbook; save its sheet as CSV"));
            }
            if !name.ends_with(b"/") {
                return Ok(Some(name));
            }
        }
    }
}

impl Read for Zip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = match &mut self.body {
            _ if buffer.is_empty() => return Ok(0),
            Body::Ended => return Ok(0),
            Body::Sized { left_bytes } => read_part(&mut self.input, left_bytes, buffer)?,
            Body::Deflated(state) => {
                let (count, is_last) = inflate(&mut self.input, state, buffer)?;
                if is_last {
                    self.body = Body::Sized { left_bytes: 0 };
                }
                count
            }
            Body::Unsized(ahead) => {
                let is_end = ahead[..4] == DESCRIPTOR && ahead[4..] == self.crc.sum().to_le_bytes();
                if !is_end {
                    buffer[0] = ahead[0];
                    ahead.rotate_left(1);
                    self.input.read_exact(&mut ahead[7..])?;
                }
                usize::from(!is_end)
            }
        };
        self.crc.update(&buffer[..count]);
        if count == 0 {
            self.end_member()?;
        }
        Ok(count)
    }
}

/// Returns the count of bytes, and whether they are the last. Nothing beyond them is consumed.
fn inflate(
    input: &mut impl BufRead,
    state: &mut Decompress,
    buffer: &mut [u8],
) -> io::Result<(usize, bool)> {
    loop {
        let (read_before, written_before) = (state.total_in(), state.total_out());
        let status = state.decompress(input.fill_buf()?, buffer, FlushDecompress::None);
        let is_last = status.map_err(|_| damage("a member is broken"))? == Status::StreamEnd;
        let (read, written) = (state.total_in() - read_before, state.total_out() - written_before);
        input.consume(read as usize);
        if written > 0 || is_last {
            return Ok((written as usize, is_last));
        }
        if read == 0 {
            return Err(damage("the archive ends within a member"));
        }
    }
}
