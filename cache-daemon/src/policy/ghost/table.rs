//! Recent keys by their hashes, in a table that grows and shrinks with their number.

use crate::model::hash::{mix, scale};

const WAYS: usize = 16;
const TAG_BITS: u32 = 12;
const TAG_MASK: u16 = (1 << TAG_BITS) - 1;
/// Entries expire by epoch, so that the blocks of one request are forgotten together. A cache
/// that held only some of them would still pay for the seek.
pub const LIVE_EPOCHS: u64 = 8;
/// Neighbouring keys use neighbouring buckets of one row, which the CPU fetches ahead.
const ROW_BUCKETS: usize = 64;
/// A table is resized one shard at a time, so that it never stalls.
const MAX_SHARD_ROWS: u64 = 512;
/// A table does not shrink below so many rows.
const LEAST_ROWS: u64 = 32;

/// Newest first. A stamp is an epoch above a non-zero tag, or 0 for none.
#[derive(Clone, Copy, Debug, Default)]
struct Bucket<V> {
    stamps: [u16; WAYS],
    values: [V; WAYS],
}

/// `epoch` counts on from any number.
fn age(stamp: u16, epoch: u64) -> u64 {
    u64::from(((epoch as u16) << TAG_BITS).wrapping_sub(stamp & !TAG_MASK) >> TAG_BITS)
}

impl<V: Copy + Default> Bucket<V> {
    fn live(&self, epoch: u64) -> impl Iterator<Item = (u16, V)> {
        let entries = self.stamps.into_iter().zip(self.values);
        entries.filter(move |it| it.0 != 0 && age(it.0, epoch) < LIVE_EPOCHS)
    }

    /// Before the epoch wraps and makes them look new.
    fn clear_expired(&mut self, epoch: u64) {
        self.stamps =
            self.stamps.map(|stamp| if age(stamp, epoch) < LIVE_EPOCHS { stamp } else { 0 });
    }

    /// The newest entries of several.
    fn merged<'a>(buckets: impl Iterator<Item = &'a Self>, epoch: u64) -> Self
    where
        V: 'a,
    {
        let mut entries: Vec<(u16, V)> = buckets.flat_map(|it| it.live(epoch)).collect();
        entries.sort_by_key(|it| age(it.0, epoch));
        let mut merged = Self::default();
        for (way, entry) in entries.into_iter().take(WAYS).enumerate() {
            (merged.stamps[way], merged.values[way]) = entry;
        }
        merged
    }
}

#[derive(Clone, Debug)]
pub struct Table<V> {
    shards: Vec<Vec<Bucket<V>>>,
    /// A shard has the least rows, doubled so many times, once it is next written.
    doublings: u32,
    least_rows: usize,
    most_doublings: u32,
    /// How many entries each live epoch has brought.
    entries: [u64; LIVE_EPOCHS as usize],
}

impl<V: Copy + Default> Table<V> {
    /// At its full size it has half as many places again as `most_entries`, so that few buckets overflow.
    pub fn new(most_entries: u64) -> Self {
        let rows = (most_entries * 3 / 2).div_ceil((WAYS * ROW_BUCKETS) as u64).max(1);
        let shards = rows.div_ceil(MAX_SHARD_ROWS);
        let most_doublings = (rows / shards / LEAST_ROWS.div_ceil(shards)).max(1).ilog2();
        let least_rows = (rows / shards) as usize >> most_doublings;
        let shards =
            vec![Vec::new(); rows.div_ceil((least_rows as u64) << most_doublings) as usize];
        Self { shards, doublings: 0, least_rows, most_doublings, entries: Default::default() }
    }

    fn buckets(&self) -> u64 {
        ((self.shards.len() * self.least_rows * ROW_BUCKETS) as u64) << self.doublings
    }

    pub fn memory_bytes(&self) -> u64 {
        self.buckets() * size_of::<Bucket<V>>() as u64
    }

    fn is_crowded(&self, buckets: u64) -> bool {
        self.entries.iter().sum::<u64>() > buckets * WAYS as u64 / 5 * 3
    }

    /// The shard, the bucket if that has its present size, and the tag.
    fn place(&self, key: u64) -> (usize, usize, u16) {
        let (hash, shards) = (mix(key / ROW_BUCKETS as u64), self.shards.len() as u64);
        let shard = scale(hash, shards) as usize;
        let rows = (self.shards[shard].len() / ROW_BUCKETS) as u64;
        let row = scale(hash.wrapping_mul(shards), rows) as usize;
        let column = key.wrapping_add(hash >> TAG_BITS) as usize % ROW_BUCKETS;
        (shard, row * ROW_BUCKETS + column, (hash as u16 & TAG_MASK).max(1))
    }

    /// The values of the key's live entries, and rarely of another key's.
    pub fn find(&self, key: u64, epoch: u64) -> impl Iterator<Item = V> {
        let (shard, index, tag) = self.place(key);
        let has_tag =
            |it: &&Bucket<V>| it.stamps.iter().fold(false, |any, it| any | (it & TAG_MASK == tag));
        let live = self.shards[shard]
            .get(index)
            .filter(has_tag)
            .into_iter()
            .flat_map(move |it| it.live(epoch));
        live.filter(move |it| it.0 & TAG_MASK == tag).map(|it| it.1)
    }

    /// The table grows by no more than `spare_bytes`.
    pub fn add(&mut self, key: u64, value: V, epoch: u64, spare_bytes: u64) {
        self.entries[(epoch % LIVE_EPOCHS) as usize] += 1;
        if self.doublings < self.most_doublings
            && self.is_crowded(self.buckets())
            && self.memory_bytes() <= spare_bytes
        {
            self.doublings += 1;
        }
        self.fit_shard(self.place(key).0, epoch);
        let (shard, index, tag) = self.place(key);
        self.shards[shard][index].clear_expired(epoch);
        let Bucket { stamps, values } = &mut self.shards[shard][index];
        stamps.copy_within(..WAYS - 1, 1);
        values.copy_within(..WAYS - 1, 1);
        (stamps[0], values[0]) = ((epoch as u16) << TAG_BITS | tag, value);
    }

    pub fn begin_epoch(&mut self, epoch: u64) {
        if !self.is_crowded(self.buckets() / 3) {
            self.halve();
        }
        self.entries[(epoch % LIVE_EPOCHS) as usize] = 0;
        // Entries are cleared by those that follow them, of which a table this small may get few.
        for shard in 0..self.shards.len() {
            if self.doublings == 0 && !self.shards[shard].is_empty() {
                self.fit_shard(shard, epoch);
                self.shards[shard].iter_mut().for_each(|bucket| bucket.clear_expired(epoch));
            }
        }
    }

    /// Returns false if it has its least size.
    pub fn halve(&mut self) -> bool {
        self.doublings.checked_sub(1).map(|doublings| self.doublings = doublings).is_some()
    }

    /// Keys cannot be hashed again, so each half of a row that is split gets all of its entries.
    fn fit_shard(&mut self, shard: usize, epoch: u64) {
        let (old, rows) = (&self.shards[shard], self.least_rows << self.doublings);
        let old_rows = old.len() / ROW_BUCKETS;
        if old_rows == rows {
            return;
        }
        let bucket = |index: usize| {
            let (first, column) = (index / ROW_BUCKETS * old_rows / rows, index % ROW_BUCKETS);
            let sources =
                (first..first + old_rows / rows).map(|row| &old[row * ROW_BUCKETS + column]);
            match old_rows < rows {
                true => old.get(first * ROW_BUCKETS + column).copied().unwrap_or_default(),
                false => Bucket::merged(sources, epoch),
            }
        };
        self.shards[shard] = (0..rows * ROW_BUCKETS).map(bucket).collect();
    }
}
