//! Which extents stay in RAM.

mod lists;
mod lru;
mod sacache;
mod shadow;
mod sketch;
#[cfg(test)]
mod tests;
mod tinylfu;

use lru::Lru;
use sacache::SaCache;
pub use sacache::SizeFilter;
pub use shadow::Shadow;
use tinylfu::{TinyLfu, Victims};

/// The value of `--ram-policy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum RamPolicy {
    /// W-TinyLFU: a newcomer must be as frequent as all of its victims together
    TinylfuAv,
    /// W-TinyLFU: as frequent as each of its victims
    TinylfuQv,
    /// W-TinyLFU: as frequent as its first victim
    TinylfuIv,
    /// LRU, where large extents need several visits
    Sacache,
    /// The least recently used goes
    Lru,
}

impl RamPolicy {
    /// The one that leaves the disks least to do, as `cargo xtask bench ram` measures it.
    pub fn best(has_flash: bool) -> Self {
        if has_flash { Self::Lru } else { Self::TinylfuAv }
    }

    pub fn build(self) -> Box<dyn Replacement> {
        match self {
            Self::TinylfuAv => Box::new(TinyLfu::new(Victims::Aggregated)),
            Self::TinylfuQv => Box::new(TinyLfu::new(Victims::Queued)),
            Self::TinylfuIv => Box::new(TinyLfu::new(Victims::Implicit)),
            Self::Sacache => Box::new(SaCache::new(SizeFilter::OPEN)),
            Self::Lru => Box::new(Lru::default()),
        }
    }
}

/// The RAM tier's number for an extent. Small, and reused once the extent has gone.
pub type ExtentId = usize;

pub trait Replacement {
    /// A read used the extent.
    fn hit(&mut self, id: ExtentId);

    /// Offers a new extent. Those that must go are added to `victims`, perhaps the new one too.
    fn insert(&mut self, id: ExtentId, first_block: u64, blocks: u32, victims: &mut Vec<ExtentId>);

    /// Says before its data is fetched whether an extent would be refused. If so, this counts as
    /// its visit, and no `insert` follows.
    fn turns_away(&mut self, first_block: u64, blocks: u32) -> bool;

    /// The extent's data is no longer valid.
    fn remove(&mut self, id: ExtentId);

    fn set_capacity(&mut self, capacity_blocks: u64, victims: &mut Vec<ExtentId>);

    /// Only SACache has a filter.
    fn set_filter(&mut self, _: SizeFilter) {}
}
