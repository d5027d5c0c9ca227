//! Seeded, overlapping requests, and the values that each sector of a disk may hold after them.

use std::collections::HashMap;
use std::ops::Range;

use fastrand::Rng;

use crate::nbd::{FLUSH, FUA, Nbd, READ, Request, TRIM, WRITE, WRITE_ZEROES};
use crate::{Host, KIB};

const SECTOR_BYTES: u64 = 512;
pub const REQUESTS_PER_ROUND: usize = 32;

/// Names the write that a sector's bytes came from.
type Version = u64;
const ZEROES: Version = 0;

pub struct Ledger {
    /// Several, until a read tells which of some concurrent or unanswered writes won.
    possible: Vec<Vec<Version>>,
    latest: Version,
    random: Rng,
    /// The export's sector size.
    pub unit_bytes: u64,
}

fn contents(sector: usize, version: Version) -> Vec<u8> {
    let address = if version == ZEROES { 0 } else { sector as u64 };
    [address, version].map(u64::to_le_bytes).concat().repeat(SECTOR_BYTES as usize / 16)
}

fn data_for(sectors: Range<usize>, version: Version) -> Vec<u8> {
    sectors.map(|sector| contents(sector, version)).collect::<Vec<Vec<u8>>>().concat()
}

fn sectors_of(request: &Request) -> Range<usize> {
    let start = (request.offset_bytes / SECTOR_BYTES) as usize;
    start..start + (request.length_bytes / SECTOR_BYTES) as usize
}

impl Ledger {
    /// Makes the disk's file, full of data.
    pub fn create(host: &Host, file: &str, size_bytes: u64, seed: u64) -> Self {
        let (sectors, first) = ((size_bytes / SECTOR_BYTES) as usize, seed << 32 | 1);
        host.write(file, data_for(0..sectors, first));
        let (possible, random) = (vec![vec![first]; sectors], Rng::with_seed(seed));
        Self { possible, latest: first, random, unit_bytes: SECTOR_BYTES }
    }

    pub fn size_bytes(&self) -> u64 {
        self.possible.len() as u64 * SECTOR_BYTES
    }

    /// Half of them lie near `focus_bytes`, so that they overlap.
    fn choose_request(&mut self, focus_bytes: u64) -> Request {
        let (size_bytes, random) = (self.size_bytes(), &mut self.random);
        let flags = if random.u8(..64) == 0 { FUA } else { 0 };
        let command = match random.u8(..100) {
            0 => return Request::new(FLUSH, 0, 0),
            1 => TRIM,
            2 => WRITE_ZEROES,
            3..50 => WRITE,
            _ => READ,
        };
        let offset = match random.u8(..32) {
            0 => size_bytes - random.u64(1..16 * KIB),
            1..16 => random.u64(..size_bytes),
            _ => (focus_bytes + random.u64(..64 * KIB)) % size_bytes,
        };
        let offset = offset / self.unit_bytes * self.unit_bytes;
        let longest_bytes = if random.u8(..8) == 0 { 160 * KIB } else { 12 * KIB };
        let length = random.u64(1..longest_bytes).next_multiple_of(self.unit_bytes);
        Request::new(command, offset, length.min(size_bytes - offset)).with(flags)
    }

    /// Runs rounds of requests over three connections. Every request must succeed.
    pub fn exercise(&mut self, connect: impl Fn() -> Nbd, rounds: usize) {
        let mut clients = [connect(), connect(), connect()];
        for _ in 0..rounds {
            assert_eq!(self.round(&mut clients, |_| ()), REQUESTS_PER_ROUND, "the server hung up");
        }
    }

    /// Has many requests in flight at once, and returns how many were answered before the server
    /// hung up. `progress` gets that count before each wait.
    pub fn round(&mut self, clients: &mut [Nbd], mut progress: impl FnMut(usize)) -> usize {
        let focus_bytes = self.random.u64(..self.size_bytes());
        let mut sent: HashMap<(usize, u64), (Request, Version)> = HashMap::new();
        // For each sector that is changed, the new versions and whether each is sure to have landed.
        let mut changes: HashMap<usize, Vec<(Version, bool)>> = HashMap::new();
        for client in (0..clients.len()).cycle().take(REQUESTS_PER_ROUND) {
            let request = self.choose_request(focus_bytes);
            self.latest += 1;
            let (version, data) = match request.command {
                WRITE => (self.latest, data_for(sectors_of(&request), self.latest)),
                _ => (ZEROES, Vec::new()),
            };
            let cookie = clients[client].send(request, &data).expect("the server takes requests");
            sent.insert((client, cookie), (request, version));
        }
        let mut replies: HashMap<(usize, u64), Vec<u8>> = HashMap::new();
        for client in (0..clients.len()).cycle().take(REQUESTS_PER_ROUND) {
            progress(replies.len());
            if let Ok((cookie, result)) = clients[client].receive() {
                let request = sent[&(client, cookie)].0;
                let data = result.unwrap_or_else(|error| panic!("{request:?}: {error:?}"));
                replies.insert((client, cookie), data);
            }
        }
        for (key, (request, version)) in sent.iter().filter(|(_, it)| it.0.command != READ) {
            let has_landed = replies.contains_key(key) && request.command != TRIM;
            for sector in sectors_of(request) {
                changes.entry(sector).or_default().push((*version, has_landed));
                self.possible[sector].push(*version);
            }
        }
        for (key, data) in &replies {
            self.check(sectors_of(&sent[key].0).start, data, |it| changes.contains_key(&it));
        }
        for (sector, versions) in changes.into_iter().filter(|(_, all)| all.iter().any(|it| it.1)) {
            self.possible[sector] = versions.into_iter().map(|(version, _)| version).collect();
        }
        replies.len()
    }

    /// A sector that was read while no write was in flight must keep the value that it showed.
    #[track_caller]
    fn check(&mut self, first_sector: usize, data: &[u8], is_changing: impl Fn(usize) -> bool) {
        for (sector, found) in (first_sector..).zip(data.chunks(SECTOR_BYTES as usize)) {
            let version = Version::from_le_bytes(found[8..16].try_into().expect("8 bytes"));
            let possible = &mut self.possible[sector];
            assert!(
                possible.contains(&version) && found == contents(sector, version),
                "sector {sector} starts with {:02x?}, and should have a version of {possible:x?}",
                &found[..16]
            );
            if possible.len() > 1 && !is_changing(sector) {
                *possible = vec![version];
            }
        }
    }

    /// Checks a whole image of the disk.
    #[track_caller]
    pub fn verify(&mut self, image: &[u8]) {
        assert_eq!(image.len() as u64, self.size_bytes());
        self.check(0, image, |_| false);
    }

    #[track_caller]
    pub fn verify_export(&mut self, mut client: Nbd) {
        self.verify(&client.read_all(0..self.size_bytes()).expect("the export can be read"));
    }
}
