//! Reuse distances, and the miss ratio curve that follows from them.

use crate::units::BLOCK_BYTES;

/// Bins that widen with distance: each doubling has `2^precision_bits` of them.
#[derive(Clone, Copy, Debug)]
struct Bins {
    precision_bits: u32,
}

impl Bins {
    /// The bin of a distance, and how far into the bin it lies, from 0 to 1.
    fn locate(self, distance_blocks: u64) -> (usize, f64) {
        let shift = (distance_blocks | 1).ilog2().saturating_sub(self.precision_bits);
        let bin = (u64::from(shift) << self.precision_bits) + (distance_blocks >> shift);
        let width = 1u64 << shift;
        (bin as usize, (distance_blocks % width) as f64 / width as f64)
    }
}

/// All weights are in block accesses, scaled up from the sample.
#[derive(Clone, Debug)]
pub(super) struct Histogram {
    bins: Bins,
    reuses: Vec<f64>,
    pub first_accesses: f64,
    /// Counted, not estimated: it includes the accesses outside the sample.
    pub all_accesses: f64,
}

impl Histogram {
    pub(super) fn new(exact: bool) -> Self {
        let bins = Bins { precision_bits: if exact { 32 } else { 8 } };
        Self { bins, reuses: Vec::new(), first_accesses: 0.0, all_accesses: 0.0 }
    }

    #[inline]
    pub(super) fn add_reuse(&mut self, distance_blocks: u64, weight: f64) {
        let (bin, _) = self.bins.locate(distance_blocks);
        if bin >= self.reuses.len() {
            self.reuses.resize(bin + 1, 0.0);
        }
        self.reuses[bin] += weight;
    }

    pub(super) fn fade(&mut self, factor: f64) {
        let totals = [&mut self.first_accesses, &mut self.all_accesses];
        self.reuses.iter_mut().chain(totals).for_each(|weight| *weight *= factor);
    }

    pub(super) fn curve(&self) -> Curve {
        let mut misses = vec![self.first_accesses; self.reuses.len() + 1];
        for (bin, weight) in self.reuses.iter().enumerate().rev() {
            misses[bin] = misses[bin + 1] + weight;
        }
        Curve { bins: self.bins, misses, accesses: self.all_accesses }
    }
}

/// The miss ratio of an LRU cache of 4 KiB blocks, by its size, over reads and writes alike.
#[derive(Clone, Debug)]
pub struct Curve {
    bins: Bins,
    /// The accesses that a cache misses if it ends where this bin starts.
    misses: Vec<f64>,
    accesses: f64,
}

impl Curve {
    /// Never rises with size. It is 1 until something has been sampled.
    pub fn miss_ratio(&self, cache_bytes: u64) -> f64 {
        if cache_bytes < BLOCK_BYTES || self.misses[0] == 0.0 {
            return 1.0;
        }
        let (bin, share) = self.bins.locate(cache_bytes / BLOCK_BYTES);
        let at = |bin: usize| self.misses[bin.min(self.misses.len() - 1)];
        // A sample strays most by holding too many or too few hot blocks, and those are hits.
        // So misses are set against the true number of accesses, not against the sample's.
        ((at(bin) - (at(bin) - at(bin + 1)) * share) / self.accesses).min(1.0)
    }

    /// The block accesses behind the curve, faded like it: its weight among other disks' curves.
    pub fn block_accesses(&self) -> f64 {
        self.accesses
    }
}
