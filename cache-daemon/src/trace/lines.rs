//! Cuts a stream into numbered lines of bounded length, ended by LF, CRLF or CR.

use std::io::{ErrorKind, Read};

use super::MAX_LINE_BYTES;
use super::input::{self, Input};

const BUFFER_BYTES: usize = 128 << 10;

pub(super) struct Lines {
    input: Input,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    after_carriage_return: bool,
    exhausted: bool,
    number: u64,
}

impl Lines {
    pub(super) fn new(input: Input) -> Self {
        let buffer = vec![0; BUFFER_BYTES].into();
        let (after_carriage_return, exhausted) = (false, false);
        Self { input, buffer, start: 0, end: 0, after_carriage_return, exhausted, number: 0 }
    }

    /// The number of the line last asked for, from 1.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, String> {
        self.number += 1;
        loop {
            let start = self.start;
            let pending = &self.buffer[start..self.end];
            let found = memchr::memchr2(b'\n', b'\r', pending);
            let length = found.unwrap_or(pending.len());
            if length > MAX_LINE_BYTES {
                return Err(format!(
                    "the line is longer than {MAX_LINE_BYTES} bytes; \
                     check that this is a trace, with one request a line"
                ));
            }
            if found.is_some() {
                let is_carriage_return = pending[length] == b'\r';
                let ends_crlf = self.after_carriage_return && length == 0 && !is_carriage_return;
                self.after_carriage_return = is_carriage_return;
                self.start += length + 1;
                if !ends_crlf {
                    return Ok(Some(&self.buffer[start..start + length]));
                }
            } else if self.exhausted {
                self.start = self.end;
                return Ok((length > 0).then(|| &self.buffer[start..self.end]));
            } else {
                self.refill()?;
            }
        }
    }

    fn refill(&mut self) -> Result<(), String> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        match self.input.read(&mut self.buffer[self.end..]) {
            Ok(0) => self.exhausted = true,
            Ok(count) => self.end += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(input::explain(&error)),
        }
        Ok(())
    }
}
