//! What waits for the head. The data is in the file already, so only addresses are kept.

use std::collections::{BTreeMap, VecDeque};
use std::io::Write;
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use crate::MIB;

const WRITE_CACHE_BYTES: u64 = 32 * MIB;

/// Cached writes, as a map from start to end.
type Extents = BTreeMap<u64, u64>;

pub struct Reply {
    pub to: Arc<Mutex<UnixStream>>,
    pub cookie: [u8; 8],
}

impl Reply {
    pub fn send(self, error: u32, data: &[u8]) {
        let words = [0x6744_6698, error].map(u32::to_be_bytes).concat();
        // A client that has gone needs no answer.
        let _ = self.to.lock().unwrap().write_all(&[&words[..], &self.cookie, data].concat());
    }
}

#[derive(Default)]
pub struct Queue {
    pub reads: VecDeque<(Range<u64>, Reply)>,
    pub is_stopped: bool,
    /// Each flush, with the writes that came before it.
    flushes: VecDeque<(Extents, Reply)>,
    newer: Extents,
    cached_bytes: u64,
    held_writes: Vec<Reply>,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.newer.is_empty() && self.flushes.is_empty()
    }

    pub fn has_waiting_writers(&self) -> bool {
        !self.flushes.is_empty() || !self.held_writes.is_empty()
    }

    /// Gives the reply back if the cache has room, and otherwise holds it.
    pub fn add_write(&mut self, bytes: Range<u64>, reply: Reply) -> Option<Reply> {
        let Range { mut start, mut end } = bytes;
        while let Some((&from, &to)) = self.newer.range(..=end).next_back()
            && to >= start
        {
            self.newer.remove(&from);
            self.cached_bytes -= to - from;
            (start, end) = (start.min(from), end.max(to));
        }
        self.newer.insert(start, end);
        self.cached_bytes += end - start;
        if self.cached_bytes <= WRITE_CACHE_BYTES {
            return Some(reply);
        }
        self.held_writes.push(reply);
        None
    }

    pub fn add_flush(&mut self, reply: Reply) {
        self.flushes.push_back((std::mem::take(&mut self.newer), reply));
    }

    /// The next MiB at or past the head, among the writes that the oldest flush waits for.
    pub fn take_write(&mut self, head_bytes: u64) -> Range<u64> {
        let extents = self.flushes.front_mut().map_or(&mut self.newer, |flush| &mut flush.0);
        let next = extents.range(head_bytes..).chain(extents.range(..head_bytes)).next();
        let (&start, &end) = next.expect("a write is cached");
        let stop = end.min(start + MIB);
        extents.remove(&start);
        if stop < end {
            extents.insert(stop, end);
        }
        self.cached_bytes -= stop - start;
        start..stop
    }

    pub fn take_finished_flushes(&mut self) -> Vec<Reply> {
        let count = self.flushes.iter().take_while(|flush| flush.0.is_empty()).count();
        self.flushes.drain(..count).map(|flush| flush.1).collect()
    }

    pub fn take_writes_with_room(&mut self) -> Vec<Reply> {
        let has_room = self.cached_bytes <= WRITE_CACHE_BYTES;
        if has_room { std::mem::take(&mut self.held_writes) } else { Vec::new() }
    }
}
