//! Tells bulk streams, which go past the log in write-back mode, from logs that a program flushes.

use std::ops::Range;

use crate::units::{BLOCK_BYTES, KIB, MIB, SECOND_NS};

const STREAMS: usize = 16;
/// A stream is bulk once it has covered this much. Each flush that it waits for halves that count.
const BULK_BYTES: u64 = MIB;
/// A single request that is longer than this is bulk too.
const LONG_WRITE_BYTES: u64 = 4 * MIB;
/// Parts of this size, which a client sends together, may overtake each other by this many.
const PART_BYTES: u64 = 64 * KIB;
const OVERTAKEN_PARTS: u64 = 16;
/// With less in flight, a flush of the disk would cost a stream most of its speed.
const FLUSHABLE_BYTES: u64 = 256 * KIB;
/// Clients count as flushing for this long after a flush, and as doing so often after this many.
const RECENT_NS: u64 = SECOND_NS;
const MANY_FLUSHES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Log,
    /// The disk flushes it before the reply, so that no other client's flush has to wait for that.
    DiskFlushed,
    Disk,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    id: u64,
    end_bytes: u64,
    length_bytes: u64,
    in_flight_bytes: u64,
    /// The most that it has had in flight lately.
    depth_bytes: u64,
    /// The first flush that can have begun after its last reply.
    next_flush: u64,
}

/// A write between its arrival and its reply.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub route: Route,
    /// It has overtaken an earlier part of its stream.
    pub is_early: bool,
    stream_id: u64,
    length_bytes: u64,
}

#[derive(Default)]
pub struct WriteStreams {
    /// The most recent first.
    streams: [Stream; STREAMS],
    streams_made: u64,
    flushes_begun: u64,
    /// Just past the latest flush to have ended.
    flushes_ended: u64,
    /// When the latest flushes began, the most recent first.
    flush_times_ns: [Option<u64>; MANY_FLUSHES],
    /// When bulk writes last began after a pause, and when the latest came.
    bulk_ns: Option<(u64, u64)>,
}

impl WriteStreams {
    /// Returns the flush's number.
    pub fn begin_flush(&mut self, now_ns: u64) -> u64 {
        self.flush_times_ns.rotate_right(1);
        self.flush_times_ns[0] = Some(now_ns);
        self.flushes_begun += 1;
        self.flushes_begun - 1
    }

    pub fn end_flush(&mut self, number: u64) {
        self.flushes_ended = self.flushes_ended.max(number + 1);
    }

    /// Puts the write's stream first.
    fn find(&mut self, bytes: &Range<u64>) -> &mut Stream {
        let length_bytes = bytes.end - bytes.start;
        let slack_bytes =
            if length_bytes >= PART_BYTES { OVERTAKEN_PARTS * length_bytes } else { 0 };
        let follows = |it: &Stream| {
            let is_busy = it.in_flight_bytes > 0 || it.depth_bytes > length_bytes;
            it.id > 0 && it.end_bytes.abs_diff(bytes.start) <= if is_busy { slack_bytes } else { 0 }
        };
        let found = self.streams.iter().position(follows);
        // Scattered writes must not push out a stream that is waiting for the disk.
        let is_short = |it: &Stream| it.length_bytes < PART_BYTES;
        let oldest =
            self.streams[STREAMS / 2..].iter().rposition(is_short).map(|it| it + STREAMS / 2);
        self.streams[..=found.or(oldest).unwrap_or(STREAMS - 1)].rotate_right(1);
        if found.is_none() {
            self.streams_made += 1;
            self.streams[0] = Stream { id: self.streams_made, ..Stream::default() };
        }
        &mut self.streams[0]
    }

    pub fn begin_write(&mut self, bytes: &Range<u64>, now_ns: u64) -> Ticket {
        let (length_bytes, flushes_ended) = (bytes.end - bytes.start, self.flushes_ended);
        let stream = self.find(bytes);
        // A whole flush between a reply and the next write is most likely this client's own.
        if stream.in_flight_bytes == 0 && flushes_ended > stream.next_flush {
            stream.length_bytes /= 2;
        }
        let is_bulk = stream.length_bytes >= BULK_BYTES || length_bytes > LONG_WRITE_BYTES;
        let is_early = is_bulk && stream.length_bytes > 0 && bytes.start > stream.end_bytes;
        stream.end_bytes = stream.end_bytes.max(bytes.end);
        stream.length_bytes = (stream.length_bytes + length_bytes).min(8 * BULK_BYTES);
        stream.in_flight_bytes += length_bytes;
        stream.depth_bytes =
            stream.in_flight_bytes.max(stream.depth_bytes - stream.depth_bytes / 16);
        let Stream { id: stream_id, depth_bytes, .. } = *stream;
        let route = if is_bulk { self.route_bulk(depth_bytes, now_ns) } else { Route::Log };
        Ticket { route, is_early, stream_id, length_bytes }
    }

    fn route_bulk(&mut self, depth_bytes: u64, now_ns: u64) -> Route {
        let is_recent = |time_ns: Option<u64>| time_ns.is_some_and(|it| now_ns < it + RECENT_NS);
        let ongoing = self.bulk_ns.filter(|it| is_recent(Some(it.1)));
        let began_ns = ongoing.map_or(now_ns, |it| it.0);
        self.bulk_ns = Some((began_ns, now_ns));
        match depth_bytes >= FLUSHABLE_BYTES {
            // A stream gets the disk's full speed once nobody has flushed beside it for a while.
            true if is_recent(self.flush_times_ns[0].max(Some(began_ns))) => Route::DiskFlushed,
            false if is_recent(self.flush_times_ns[MANY_FLUSHES - 1]) => Route::Log,
            _ => Route::Disk,
        }
    }

    pub fn end_write(&mut self, ticket: Ticket) {
        if let Some(stream) = self.streams.iter_mut().find(|it| it.id == ticket.stream_id) {
            stream.in_flight_bytes -= ticket.length_bytes;
            stream.next_flush = self.flushes_begun;
        }
    }
}

/// Whether a bulk write is to go to the disk although these blocks of it are dirty, which costs a
/// flush of each device. A stream that is not aligned would otherwise never leave the log.
pub fn suits_disk(bytes: &Range<u64>, dirty: &[u64]) -> bool {
    let length_bytes = bytes.end - bytes.start;
    match dirty {
        [] => true,
        [block] if block * BLOCK_BYTES < bytes.start => true,
        _ => {
            length_bytes >= FLUSHABLE_BYTES && dirty.len() as u64 * BLOCK_BYTES <= length_bytes / 4
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, MILLISECOND_NS};

    fn flush(streams: &mut WriteStreams, now_ns: u64) {
        let number = streams.begin_flush(now_ns);
        streams.end_flush(number);
    }

    /// The routes of appends, 10 ms apart. `beside` runs during each, and `after` behind each.
    fn routes(
        length_bytes: u64,
        beside: impl Fn(&mut WriteStreams, u64),
        after: impl Fn(&mut WriteStreams, u64),
    ) -> Vec<Route> {
        let mut streams = WriteStreams::default();
        let mut routes = Vec::new();
        for nth in 0..1000 {
            let (start, now_ns) = (nth * length_bytes, nth * 10 * MILLISECOND_NS);
            let ticket = streams.begin_write(&(start..start + length_bytes), now_ns);
            beside(&mut streams, now_ns);
            streams.end_write(ticket);
            after(&mut streams, now_ns);
            routes.push(ticket.route);
        }
        routes.dedup();
        routes
    }

    #[test]
    fn a_log_that_is_flushed_stays_on_flash() {
        for length_bytes in [512, 4 * KIB, 64 * KIB, 512 * KIB] {
            assert_eq!(routes(length_bytes, |_, _| {}, flush), [Route::Log], "{length_bytes}");
        }
    }

    #[test]
    fn a_stream_goes_to_the_disk_and_is_flushed_there_while_others_flush() {
        let commits = |streams: &mut WriteStreams, now_ns: u64| {
            for nth in 0..40 {
                let start = GIB * (2 + nth) + now_ns;
                let ticket = streams.begin_write(&(start..start + 4096), now_ns);
                streams.end_write(ticket);
                flush(streams, now_ns);
            }
        };
        assert_eq!(routes(MIB, commits, |_, _| {}), [Route::Log, Route::DiskFlushed]);
        assert_eq!(routes(2 * MIB, |_, _| {}, flush), [Route::Log, Route::DiskFlushed]);
        assert_eq!(
            routes(MIB, |_, _| {}, |_, _| {}),
            [Route::Log, Route::DiskFlushed, Route::Disk]
        );
        assert_eq!(routes(4 * KIB, |_, _| {}, |_, _| {}), [Route::Log, Route::Disk]);
        assert_eq!(routes(64 * KIB, commits, |_, _| {}), [Route::Log]);
    }
}
