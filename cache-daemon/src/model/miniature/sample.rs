//! One source's part of a finished miniature, as a replay takes it.

use std::collections::BTreeSet;

use super::Stretch;
use super::request::{FlushFilter, Halving, Kept, ZONE_BYTES};
use crate::model::access::{Access, Op};

/// Successive requests of one weight.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    /// The index just past its last request.
    pub end: usize,
    /// How much real traffic each of its requests stands for.
    pub weight: f64,
}

#[derive(Debug)]
pub struct Sample {
    requests: Vec<Kept>,
    parts: Vec<Part>,
    halvings: u32,
}

impl Sample {
    pub(super) fn new(stretches: Vec<Stretch>, halvings: u32) -> Self {
        let requests = Vec::with_capacity(stretches.iter().map(|it| it.requests.len()).sum());
        let mut sample = Self { requests, parts: Vec::new(), halvings };
        let has_discards =
            stretches.iter().flat_map(|it| &it.requests).any(|it| it.op == Op::Discard);
        let (mut skipped_ns, mut live_zones) = (0, BTreeSet::new());
        for stretch in stretches {
            for mut request in stretch.requests {
                request.time_ns = request.time_ns.saturating_sub(skipped_ns);
                if request.op == Op::Discard {
                    sample.add_discard(request, &mut live_zones);
                    continue;
                }
                if has_discards {
                    live_zones.extend(request.zones().map(|zone| (request.disk, zone)));
                }
                sample.requests.push(request);
            }
            skipped_ns = stretch.skipped_ns.saturating_add(skipped_ns);
            sample.end_part(stretch.weight / sample.rate());
        }
        sample
    }

    /// Only where a cache could hold something. A trim of a whole disk would otherwise take each
    /// replay far longer than all else.
    fn add_discard(&mut self, discard: Kept, live_zones: &mut BTreeSet<(u32, u64)>) {
        let is_covered_whole = |&(_, zone): &(u32, u64)| {
            let offset_bytes = discard.offset_bytes.max(zone * ZONE_BYTES);
            let length_bytes = discard.bytes().end.min((zone + 1) * ZONE_BYTES) - offset_bytes;
            let mut piece = discard;
            (piece.offset_bytes, piece.length_bytes) = (offset_bytes, length_bytes as u32);
            self.requests.push(piece);
            length_bytes == ZONE_BYTES
        };
        let zones = (discard.disk, discard.zones().start)..(discard.disk, discard.zones().end);
        live_zones.extract_if(zones, is_covered_whole).for_each(drop);
    }

    fn end_part(&mut self, weight: f64) {
        self.parts.pop_if(|last| last.weight == weight);
        self.parts.push(Part { end: self.requests.len(), weight });
    }

    /// Two samples of half the rate, with no address in common.
    pub fn halves(&self) -> [Self; 2] {
        [false, true].map(|is_inverse| {
            let halvings = self.halvings;
            let (requests, parts, mut flushes): (_, _, FlushFilter) = Default::default();
            let mut half = Self { requests, parts, halvings: halvings + 1 };
            let (halving, mut start) = (Halving { number: halvings, is_inverse }, 0);
            for &Part { end, weight } in &self.parts {
                for mut request in
                    self.requests[std::mem::replace(&mut start, end)..end].iter().copied()
                {
                    if request.halve(halving) && flushes.keeps(&request) {
                        half.requests.push(request);
                    }
                }
                half.end_part(2.0 * weight);
            }
            half
        })
    }

    /// The share of the addresses that it holds, by which a cache's size is to be scaled.
    pub fn rate(&self) -> f64 {
        0.5f64.powi(self.halvings as i32)
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    pub fn request_count(&self) -> usize {
        self.requests.len()
    }

    /// With its disk.
    #[inline]
    pub fn access(&self, index: usize) -> Option<(usize, Access)> {
        self.requests.get(index).map(|request| (request.disk as usize, request.access()))
    }

    /// Each with its disk and its weight.
    pub fn accesses(&self) -> impl Iterator<Item = (usize, Access, f64)> {
        let starts = [0].into_iter().chain(self.parts.iter().map(|part| part.end));
        starts.zip(&self.parts).flat_map(|(start, part)| {
            self.requests[start..part.end]
                .iter()
                .map(|it| (it.disk as usize, it.access(), part.weight))
        })
    }
}
