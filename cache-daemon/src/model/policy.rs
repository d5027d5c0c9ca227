//! CacheSack's admission policies. They live here because the statistics are kept for each.

use std::ops::Range;

/// The size of the aligned region that a prefetching policy reads and admits at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Region {
    Kib64,
    Kib256,
    Mib1,
}

impl Region {
    pub const ALL: [Self; 3] = [Self::Kib64, Self::Kib256, Self::Mib1];

    pub const fn blocks(self) -> u64 {
        16 << (2 * self as u32)
    }

    /// The blocks of the region that holds `block`.
    pub fn around(self, block: u64) -> Range<u64> {
        let first = block & !(self.blocks() - 1);
        first..first + self.blocks()
    }
}

/// When a block is written to flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Policy {
    Never,
    OnSecondMiss,
    OnMiss,
    /// On a write, and on a miss.
    OnWrite,
    /// The whole region, on the second miss anywhere in it.
    PrefetchOnSecondMiss(Region),
    PrefetchOnMiss(Region),
    /// The block alone on a write, and the whole region on a miss.
    PrefetchOnWrite(Region),
}

impl Policy {
    pub const COUNT: usize = 13;

    /// In the order of [`Self::index`].
    pub const ALL: [Self; Self::COUNT] = [
        Self::Never,
        Self::OnSecondMiss,
        Self::OnMiss,
        Self::OnWrite,
        Self::PrefetchOnSecondMiss(Region::Kib64),
        Self::PrefetchOnMiss(Region::Kib64),
        Self::PrefetchOnWrite(Region::Kib64),
        Self::PrefetchOnSecondMiss(Region::Kib256),
        Self::PrefetchOnMiss(Region::Kib256),
        Self::PrefetchOnWrite(Region::Kib256),
        Self::PrefetchOnSecondMiss(Region::Mib1),
        Self::PrefetchOnMiss(Region::Mib1),
        Self::PrefetchOnWrite(Region::Mib1),
    ];

    const NAMES: [&str; Self::COUNT] = [
        "never",
        "on-second-miss",
        "on-miss",
        "on-write",
        "prefetch-64k-on-second-miss",
        "prefetch-64k-on-miss",
        "prefetch-64k-on-write",
        "prefetch-256k-on-second-miss",
        "prefetch-256k-on-miss",
        "prefetch-256k-on-write",
        "prefetch-1m-on-second-miss",
        "prefetch-1m-on-miss",
        "prefetch-1m-on-write",
    ];

    pub const fn index(self) -> usize {
        match self {
            Self::Never => 0,
            Self::OnSecondMiss => 1,
            Self::OnMiss => 2,
            Self::OnWrite => 3,
            Self::PrefetchOnSecondMiss(region) => 4 + 3 * region as usize,
            Self::PrefetchOnMiss(region) => 5 + 3 * region as usize,
            Self::PrefetchOnWrite(region) => 6 + 3 * region as usize,
        }
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self.index()]
    }

    /// The reverse of [`Self::name`]. A prefetching policy that names no size gets 64 KiB.
    pub fn from_name(name: &str) -> Option<Self> {
        let sized = name.replace("prefetch-on-", "prefetch-64k-on-");
        Self::ALL.into_iter().find(|policy| policy.name() == sized)
    }

    pub fn region(self) -> Option<Region> {
        match self {
            Self::Never | Self::OnSecondMiss | Self::OnMiss | Self::OnWrite => None,
            Self::PrefetchOnSecondMiss(region)
            | Self::PrefetchOnMiss(region)
            | Self::PrefetchOnWrite(region) => Some(region),
        }
    }

    pub fn admits_writes(self) -> bool {
        matches!(self, Self::OnWrite | Self::PrefetchOnWrite(_))
    }

    pub fn admits_first_miss(self) -> bool {
        !matches!(self, Self::Never | Self::OnSecondMiss | Self::PrefetchOnSecondMiss(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_indexes_round_trip() {
        for (index, policy) in Policy::ALL.into_iter().enumerate() {
            assert_eq!(policy.index(), index);
            assert_eq!(Policy::from_name(policy.name()), Some(policy));
        }
        let plain = Policy::from_name("prefetch-on-second-miss");
        assert_eq!(plain, Some(Policy::PrefetchOnSecondMiss(Region::Kib64)));
        assert_eq!(Policy::from_name("prefetch-3k-on-miss"), None);
    }

    #[test]
    fn regions_are_aligned() {
        assert_eq!(Region::ALL.map(|region| region.around(300)), [288..304, 256..320, 256..512]);
    }
}
