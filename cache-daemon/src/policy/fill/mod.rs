//! Chooses what background fill reads: the pieces around misses, the most promising first.
//!
//! A read is a *lead* if it would have missed in a cache that fetches only what is asked for. The
//! first lead in a neighbourhood opens it, and later leads elsewhere in it are its uses. Neither depends
//! on what was filled, so the promise of a width is known while nothing of that width is read.

mod promise;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;

use rustc_hash::FxHashMap;

use self::promise::{Promises, WIDTHS, pieces_in};
use crate::model::category::Category;
use crate::units::{BLOCK_BYTES, MIB};

/// What is read at once, and so the most that a client waits for.
pub const PIECE_BLOCKS: u64 = MIB / BLOCK_BYTES;
const ZONE_PIECES: u64 = pieces_in(WIDTHS - 1);
/// A zone takes about 300 bytes. One is remembered for so many pieces of the quota, within these bounds.
const QUOTA_PIECES_PER_ZONE: u64 = 16;
const ZONES: Range<u64> = 16..8192;
/// For each category and width. A small quota has one for each zone.
const MAX_LEADS: usize = 512;

/// One bit for each piece of a zone.
#[derive(Clone, Copy, Debug, Default)]
struct Pieces([u64; ZONE_PIECES as usize / 64]);

impl Pieces {
    fn has(&self, piece: u64) -> bool {
        self.0[(piece % ZONE_PIECES / 64) as usize] & 1 << (piece % 64) != 0
    }

    /// Returns whether it is new.
    fn add(&mut self, piece: u64) -> bool {
        let is_new = !self.has(piece);
        self.0[(piece % ZONE_PIECES / 64) as usize] |= 1 << (piece % 64);
        is_new
    }
}

/// The first lead in a neighbourhood.
#[derive(Clone, Copy, Debug)]
struct Opener {
    category_place: u8,
    quarter: u8,
}

/// The widest neighbourhood.
#[derive(Debug)]
struct Zone {
    leads: Pieces,
    /// Read, or not worth reading.
    done: Pieces,
    filled: Pieces,
    /// Of each neighbourhood in it, the narrowest first.
    openers: [Option<Opener>; (ZONE_PIECES as usize - 1) / 3],
}

impl Zone {
    fn opener(&mut self, piece: u64, width: usize) -> &mut Option<Opener> {
        let narrower: u64 = (0..width).map(|it| ZONE_PIECES / pieces_in(it)).sum();
        &mut self.openers[(narrower + piece % ZONE_PIECES / pieces_in(width)) as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub piece: u64,
    /// The chance that it will spare a miss.
    pub promise: f64,
}

pub fn blocks_of_piece(piece: u64) -> Range<u64> {
    piece * PIECE_BLOCKS..(piece + 1) * PIECE_BLOCKS
}

#[derive(Debug, Default)]
pub struct Neighbourhoods {
    promises: Promises,
    zones: FxHashMap<u64, Zone>,
    /// Each zone with the log's position at its first lead, oldest first.
    ages: VecDeque<(u64, u64)>,
    /// The pieces whose neighbourhoods are not done, by category and width, newest last.
    leads: Vec<[VecDeque<u64>; WIDTHS]>,
}

impl Neighbourhoods {
    /// `log` is the positions that the cache holds now.
    pub fn note_lead(
        &mut self,
        piece: u64,
        category: Category,
        log: Range<u64>,
        quota_blocks: u64,
    ) {
        let most_zones = quota_blocks / PIECE_BLOCKS / QUOTA_PIECES_PER_ZONE;
        let most_zones = most_zones.clamp(ZONES.start, ZONES.end) as usize;
        // A use counts only while the cache could have kept the piece.
        while let Some(&(number, position)) = self.ages.front()
            && (position < log.start || self.ages.len() > most_zones)
        {
            self.zones.remove(&number);
            self.ages.pop_front();
        }
        let zone = self.zones.entry(piece / ZONE_PIECES).or_insert_with(|| {
            self.ages.push_back((piece / ZONE_PIECES, log.end));
            let [leads, done, filled] = [Pieces::default(); 3];
            Zone { leads, done, filled, openers: [None; _] }
        });
        if !zone.leads.add(piece) {
            return;
        }
        let place = self.promises.place_of(category);
        self.leads.resize_with(self.leads.len().max(place + 1), Default::default);
        for (width, leads) in self.leads[place].iter_mut().enumerate() {
            let quarter = (piece * 4 / pieces_in(width) % 4) as u8;
            match zone.opener(piece, width) {
                Some(opener) if opener.quarter == quarter => {}
                Some(opener) => self.promises.note_used(opener.category_place.into(), width),
                unopened => {
                    *unopened = Some(Opener { category_place: place as u8, quarter });
                    self.promises.note_opened(place, width);
                }
            }
            leads.pop_back_if(|last| *last / pieces_in(width) == piece / pieces_in(width));
            leads.drain(..(leads.len() + 1).saturating_sub(MAX_LEADS.min(most_zones)));
            leads.push_back(piece);
        }
    }

    /// The same piece, until it is done or a better one is known.
    pub fn best(&mut self, least_promise: f64) -> Option<Candidate> {
        loop {
            let mut best: Option<(f64, usize, usize)> = None;
            for width in 0..WIDTHS {
                for (place, promise) in self.promises.of_width(width).enumerate() {
                    let is_better = promise > best.map_or(least_promise, |it| it.0);
                    if is_better && !self.leads[place][width].is_empty() {
                        best = Some((promise, place, width));
                    }
                }
            }
            let (promise, place, width) = best?;
            let leads = &mut self.leads[place][width];
            while let Some(&lead) = leads.back() {
                let first = lead / pieces_in(width) * pieces_in(width);
                // Programs mostly read forwards.
                let mut pieces = (lead..first + pieces_in(width)).chain(first..lead);
                let zone = self.zones.get(&(lead / ZONE_PIECES));
                if let Some(piece) = zone.and_then(|zone| pieces.find(|&it| !zone.done.has(it))) {
                    return Some(Candidate { piece, promise });
                }
                leads.pop_back();
            }
        }
    }

    pub fn note_done(&mut self, piece: u64, is_filled: bool) {
        if let Some(zone) = self.zones.get_mut(&(piece / ZONE_PIECES)) {
            zone.done.add(piece);
            if is_filled {
                zone.filled.add(piece);
            }
        }
    }

    /// Bad sectors come in groups, so the whole zone is left alone.
    pub fn note_unreadable(&mut self, piece: u64) {
        if let Some(zone) = self.zones.get_mut(&(piece / ZONE_PIECES)) {
            zone.done.0.fill(u64::MAX);
        }
    }

    pub fn is_filled(&self, piece: u64) -> bool {
        self.zones.get(&(piece / ZONE_PIECES)).is_some_and(|zone| zone.filled.has(piece))
    }
}
