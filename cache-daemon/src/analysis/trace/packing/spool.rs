//! Sets members of an archive aside in a nameless file, so that they can be read side by side.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Arc;

use super::{Input, refusal};
use crate::units::{GIB, format_size};

const MAX_BYTES: u64 = 8 * GIB;
const CHUNK_BYTES: usize = 64 << 10;
const WAY_OUT: &str = "unpack the archive and name the files";

pub(in super::super) struct Spool {
    file: Arc<File>,
    length_bytes: u64,
}

impl Spool {
    pub(in super::super) fn new() -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
        let file = options.open(std::env::temp_dir()).map_err(unwritable)?;
        Ok(Self { file: Arc::new(file), length_bytes: 0 })
    }

    /// Returns a copy that stays readable.
    pub(in super::super) fn keep(&mut self, mut input: Input) -> io::Result<Input> {
        let (start, mut chunk) = (self.length_bytes, vec![0; CHUNK_BYTES]);
        while let count @ 1.. = input.read(&mut chunk)? {
            self.length_bytes += count as u64;
            if self.length_bytes > MAX_BYTES {
                let limit = format_size(MAX_BYTES);
                return Err(refusal(format!("blktrace's files hold over {limit}; {WAY_OUT}")));
            }
            self.file.write_all(&chunk[..count]).map_err(unwritable)?;
        }
        Ok(Box::new(Kept { file: self.file.clone(), left: start..self.length_bytes }))
    }
}

fn unwritable(error: io::Error) -> io::Error {
    refusal(format!("cannot write a temporary file: {error}; set TMPDIR, or {WAY_OUT}"))
}

struct Kept {
    file: Arc<File>,
    left: Range<u64>,
}

impl Read for Kept {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.left.end - self.left.start).min(buffer.len() as u64) as usize;
        let count = self.file.read_at(&mut buffer[..wanted], self.left.start)?;
        self.left.start += count as u64;
        Ok(count)
    }
}
