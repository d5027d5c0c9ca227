//! Cuts a stream into numbered lines of bounded length, ended by LF, CRLF or CR.

use std::io::{ErrorKind, Read};

use super::MAX_LINE_BYTES;
use super::packing::{self, Input};

const BUFFER_BYTES: usize = 128 << 10;

pub(super) struct Lines {
    input: Input,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    after_carriage_return: bool,
    exhausted: bool,
    number: u64,
    /// Where the latest line began.
    previous_start: usize,
    /// A fault that was met while looking ahead.
    fault: Option<String>,
    /// Whether the stream itself has had a fault.
    pub has_failed: bool,
}

impl Lines {
    pub(super) fn new(input: Input) -> Self {
        Self {
            input,
            buffer: vec![0; BUFFER_BYTES].into(),
            start: 0,
            end: 0,
            after_carriage_return: false,
            exhausted: false,
            number: 0,
            previous_start: 0,
            fault: None,
            has_failed: false,
        }
    }

    /// The number of the line last asked for, from 1.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    /// What has been read past the latest line. It may end within a line.
    #[inline]
    pub(super) fn buffered(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Passes a line that the caller has found in [`Self::buffered`], with its LF.
    #[inline]
    pub(super) fn skip(&mut self, line_bytes: usize) {
        (self.start, self.after_carriage_return) = (self.start + line_bytes, false);
        self.number += 1;
    }

    /// Gives back the line that [`Self::next`] has just returned.
    pub(super) fn unread(&mut self) {
        (self.start, self.after_carriage_return) = (self.previous_start, false);
        self.number -= 1;
    }

    /// The coming lines that are not empty, as far as the buffer reaches.
    pub(super) fn ahead(&mut self) -> impl Iterator<Item = &[u8]> + Clone {
        while self.end - self.start < BUFFER_BYTES && !self.exhausted && self.fault.is_none() {
            self.fault = self.refill().err();
        }
        let mut text = self.buffered();
        if !self.exhausted {
            text = &text[..memchr::memrchr2(b'\n', b'\r', text).unwrap_or(0)];
        }
        text.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty()).map(without_mark)
    }

    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, String> {
        Ok(self.next_with_end()?.map(|(line, _)| line))
    }

    /// A line and whether it has a line end, which only the last can lack.
    #[inline]
    pub(super) fn next_with_end(&mut self) -> Result<Option<(&[u8], bool)>, String> {
        self.number += 1;
        loop {
            let start = self.start;
            self.previous_start = start;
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
                let is_crlf = pending[length..].starts_with(b"\r\n");
                self.after_carriage_return = is_carriage_return && !is_crlf;
                self.start += length + 1 + usize::from(is_crlf);
                if !ends_crlf {
                    return Ok(Some((without_mark(&self.buffer[start..start + length]), true)));
                }
            } else if self.exhausted {
                self.start = self.end;
                return Ok(
                    (length > 0).then(|| (without_mark(&self.buffer[start..self.end]), false))
                );
            } else {
                self.refill()?;
            }
        }
    }

    fn refill(&mut self) -> Result<(), String> {
        self.fault.take().map_or(Ok(()), Err)?;
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        match self.input.read(&mut self.buffer[self.end..]) {
            Ok(0) => self.exhausted = true,
            Ok(count) => self.end += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => {
                self.has_failed = true;
                return Err(packing::explain(&error));
            }
        }
        Ok(())
    }
}

/// Files that were joined have a byte-order mark at each one's start.
fn without_mark(line: &[u8]) -> &[u8] {
    line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)
}
