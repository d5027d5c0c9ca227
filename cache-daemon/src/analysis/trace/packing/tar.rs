//! tar as a stream: ustar, with GNU's and pax's long names and large sizes.
//! The `tar` crate would read a long name of any size into memory.

use std::io::{self, Read};

use super::members::Archive;
use super::{Input, damage, read_part, refusal};
use crate::analysis::trace::cells::digits;

pub(super) const BLOCK_BYTES: usize = 512;
/// Of a long name, or of one member's pax records.
const MAX_EXTENSION_BYTES: u64 = 1 << 20;
const MAX_NAME_BYTES: usize = 4096;

pub(super) struct Tar {
    input: Input,
    left_bytes: u64,
    padding_bytes: u64,
}

/// By its checksum, since the oldest layout has no magic number.
pub(super) fn is_header(block: &[u8]) -> bool {
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u64::from(byte)).sum::<u64>();
    block.len() == BLOCK_BYTES
        && block.contains(&0)
        && number(&block[148..156]) == Some(sum(&block[..148]) + 8 * 32 + sum(&block[156..]))
}

fn before_nul(field: &[u8]) -> &[u8] {
    &field[..memchr::memchr(0, field).unwrap_or(field.len())]
}

/// In octal, or in binary if the first bit is set.
fn number(field: &[u8]) -> Option<u64> {
    match field {
        [0x80, binary @ ..] => Some(u64::from_be_bytes(*binary.last_chunk()?)),
        _ => u64::from_str_radix(str::from_utf8(before_nul(field)).ok()?.trim(), 8).ok(),
    }
}

/// The value in a record such as `12 path=a/b`.
fn pax_value<'a>(records: &'a [u8], key: &str) -> Option<&'a [u8]> {
    records.split(|&byte| byte == b'\n').find_map(|record| {
        let pair = &record[memchr::memchr(b' ', record)? + 1..];
        pair.strip_prefix(key.as_bytes())?.strip_prefix(b"=")
    })
}

fn name_in(header: &[u8]) -> Vec<u8> {
    let (name, folder) = (before_nul(&header[..100]), before_nul(&header[345..500]));
    let has_folder = &header[257..263] == b"ustar\0" && !folder.is_empty();
    if has_folder { [folder, b"/", name].concat() } else { name.to_vec() }
}

impl Tar {
    pub(super) fn new(input: Input) -> Self {
        Self { input, left_bytes: 0, padding_bytes: 0 }
    }

    /// Reads on past the empty blocks at the end, as another archive may be joined to this one.
    fn next_header(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.left_bytes = self.left_bytes.saturating_add(std::mem::take(&mut self.padding_bytes));
        io::copy(self, &mut io::sink())?;
        loop {
            let mut block = Vec::with_capacity(BLOCK_BYTES);
            match self.input.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut block)? {
                0 => return Ok(None),
                _ if is_header(&block) => return Ok(Some(block)),
                _ if block.iter().all(|&byte| byte == 0) => {}
                _ => return Err(damage("a header of the tar archive is broken")),
            }
        }
    }

    fn extension(&mut self) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        self.take(MAX_EXTENSION_BYTES).read_to_end(&mut text)?;
        Ok(text)
    }
}

impl Archive for Tar {
    fn next_member(&mut self) -> io::Result<Option<Vec<u8>>> {
        let (mut long_name, mut large_bytes) = (None, None);
        while let Some(header) = self.next_header()? {
            let size_bytes = large_bytes.take().or(number(&header[124..136]));
            self.left_bytes = size_bytes.ok_or_else(|| damage("a member's size is broken"))?;
            self.padding_bytes = self.left_bytes.wrapping_neg() % BLOCK_BYTES as u64;
            match header[156] {
                b'L' => long_name = Some(before_nul(&self.extension()?).to_vec()),
                b'x' => {
                    let records = self.extension()?;
                    if pax_value(&records, "GNU.sparse.name").is_some() {
                        return Err(sparse());
                    }
                    long_name = pax_value(&records, "path").map(<[u8]>::to_vec);
                    large_bytes = pax_value(&records, "size").and_then(digits);
                }
                b'S' => return Err(sparse()),
                b'g' | b'K' => {}
                b'5' | b'D' | b'V' => long_name = None,
                _ => {
                    let mut name = long_name.unwrap_or_else(|| name_in(&header));
                    name.truncate(MAX_NAME_BYTES);
                    return Ok(Some(name));
                }
            }
        }
        Ok(None)
    }
}

fn sparse() -> io::Error {
    refusal("the archive holds a sparse file; unpack it with tar first")
}

impl Read for Tar {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        read_part(&mut self.input, &mut self.left_bytes, buffer)
    }
}
