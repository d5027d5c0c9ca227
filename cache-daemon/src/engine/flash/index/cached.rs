//! What the index knows of one block.

use crate::engine::sectors::Sectors;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Not read yet. Its first read stands for the miss, and earns no second chance.
    Prefetched,
    Clean,
    CleanHit,
    Dirty,
    DirtyHit,
    /// Dirty, and not readable.
    Lost,
    /// Clean, with hits enough for two and for three more laps of the log.
    CleanHitTwice,
    CleanHitThrice,
}

impl State {
    pub fn is_dirty(self) -> bool {
        matches!(self, Self::Dirty | Self::DirtyHit | Self::Lost)
    }

    /// The state in which a clean block is reinserted, if it has earned that.
    pub fn after_lap(self) -> Option<Self> {
        match self {
            Self::CleanHit => Some(Self::Clean),
            Self::CleanHitTwice => Some(Self::CleanHit),
            Self::CleanHitThrice => Some(Self::CleanHitTwice),
            Self::Prefetched | Self::Clean | Self::Dirty | Self::DirtyHit | Self::Lost => None,
        }
    }
}

pub(super) const STATES: [State; 8] = {
    use State::*;
    [Prefetched, Clean, CleanHit, Dirty, DirtyHit, Lost, CleanHitTwice, CleanHitThrice]
};

/// A block on flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cached {
    pub block: u64,
    pub sectors: Sectors,
    pub checksum: u32,
    pub state: State,
    pub slot: u32,
    /// Where the block is in the log, as opposed to on the device.
    pub position: u64,
}

impl Cached {
    pub fn is_dirty(&self) -> bool {
        self.state.is_dirty()
    }
}
