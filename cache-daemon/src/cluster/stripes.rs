//! A set of a disk's stripes, in bounded memory.

use std::ops::Range;

use super::placement::stripes_of;

/// 512 KiB. Beyond 4 TiB, stripes share bits, which costs needless invalidations.
pub const MAX_STRIPE_BITS: u64 = 1 << 22;

/// A stripe's bit is its number modulo `MAX_STRIPE_BITS`, counted from the first byte's lowest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stripes(pub Vec<u8>);

fn place_of(stripe: u64) -> (usize, u8) {
    ((stripe % MAX_STRIPE_BITS / 8) as usize, 1 << (stripe % 8))
}

impl Stripes {
    pub fn insert(&mut self, stripe: u64) {
        let (index, bit) = place_of(stripe);
        if self.0.len() <= index {
            self.0.resize(index + 1, 0);
        }
        self.0[index] |= bit;
    }

    pub fn has(&self, stripe: u64) -> bool {
        let (index, bit) = place_of(stripe);
        self.0.get(index).is_some_and(|byte| byte & bit != 0)
    }

    pub fn add(&mut self, bytes: &Range<u64>) {
        stripes_of(bytes).for_each(|stripe| self.insert(stripe));
    }

    pub fn overlaps(&self, bytes: &Range<u64>) -> bool {
        stripes_of(bytes).take(MAX_STRIPE_BITS as usize).any(|stripe| self.has(stripe))
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&byte| byte == 0)
    }

    pub fn add_all(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(own, more)| *own |= more);
    }

    /// Takes out and returns those that are in `pattern`, which repeats itself.
    pub fn take_matching(&mut self, pattern: &[u8]) -> Self {
        let take = |(own, mask): (&mut u8, &u8)| std::mem::replace(own, *own & !mask) & mask;
        Self(self.0.iter_mut().zip(pattern.iter().cycle()).map(take).collect())
    }

    /// In a disk of `count` stripes, each that has a bit here.
    pub fn members(&self, count: u64) -> impl Iterator<Item = u64> {
        let bytes = (0..).zip(&self.0).filter(|(_, byte)| **byte != 0);
        let bits = bytes.flat_map(|(index, _): (u64, _)| 8 * index..8 * index + 8);
        bits.filter(|&bit| self.has(bit))
            .flat_map(move |bit| (bit..count).step_by(MAX_STRIPE_BITS as usize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_takes_every_stripe_that_shares_a_bit() {
        let mut held = Stripes::default();
        [1, 2, 17, MAX_STRIPE_BITS + 33].into_iter().for_each(|stripe| held.insert(stripe));
        let taken = held.take_matching(&[0b10, 0]);
        let count = MAX_STRIPE_BITS + 20;
        assert_eq!(
            Vec::from_iter(taken.members(count)),
            [1, MAX_STRIPE_BITS + 1, 17, MAX_STRIPE_BITS + 17, 33]
        );
        assert_eq!(Vec::from_iter(held.members(count)), [2, MAX_STRIPE_BITS + 2]);
    }
}
