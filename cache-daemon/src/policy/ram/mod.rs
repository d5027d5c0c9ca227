//! Which extents stay in RAM.

mod lru;

pub use lru::Lru;

/// The RAM tier's number for an extent. Small, and reused once the extent has gone.
pub type ExtentId = usize;

pub trait Replacement {
    /// A read used the extent.
    fn hit(&mut self, id: ExtentId);

    /// Offers a new extent. Those that must go are added to `victims`, perhaps the new one too.
    fn insert(&mut self, id: ExtentId, first_block: u64, blocks: u32, victims: &mut Vec<ExtentId>);

    /// The extent's data is no longer valid.
    fn remove(&mut self, id: ExtentId);

    fn set_capacity(&mut self, capacity_blocks: u64, victims: &mut Vec<ExtentId>);
}
