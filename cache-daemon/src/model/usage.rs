//! Who gains from a disk's cache, and which parts of the disk are in demand.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::access::{Access, Op};
use super::category::{Category, OwnerId};
use super::work::Work;
use crate::units::{KIB, SECOND_NS};

const CELLS: usize = 128;
const SMALLEST_CELL_BYTES: u64 = 64 * KIB;
const HALF_LIFE_NS: u64 = 3600 * SECOND_NS;
const FADE_INTERVAL_NS: u64 = HALF_LIFE_NS / 60;
/// Beyond this many, new owners count as unknown.
const MAX_GAINERS: usize = 256;

/// The recent requests to each of up to 128 equal parts of a disk.
#[derive(Clone, Debug)]
pub struct Heat {
    pub cell_bytes: u64,
    pub requests: Vec<f32>,
}

impl Heat {
    fn reach(&mut self, offset_bytes: u64) {
        while offset_bytes / self.cell_bytes >= CELLS as u64 {
            self.requests = self.requests.chunks(2).map(|pair| pair.iter().sum()).collect();
            self.requests.resize(CELLS, 0.0);
            self.cell_bytes *= 2;
        }
    }
}

/// The reads of an owner, or of a category that has none, and those that the disk was spared.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gain {
    pub reads: u64,
    pub hits: u64,
    pub spared: Work,
}

pub struct Usage {
    heat: Heat,
    faded_ns: u64,
    last_bytes: Range<u64>,
    pub gains: FxHashMap<Category, Gain>,
}

impl Default for Usage {
    fn default() -> Self {
        let heat = Heat { cell_bytes: SMALLEST_CELL_BYTES, requests: vec![0.0; CELLS] };
        Self { heat, faded_ns: 0, last_bytes: 0..0, gains: FxHashMap::default() }
    }
}

impl Usage {
    pub fn observe(&mut self, access: &Access) {
        if access.op == Op::Discard {
            return;
        }
        let elapsed_ns = access.time_ns.saturating_sub(self.faded_ns);
        if elapsed_ns >= FADE_INTERVAL_NS {
            let kept = (-(elapsed_ns as f32) / HALF_LIFE_NS as f32).exp2();
            self.heat.requests.iter_mut().for_each(|it| *it *= kept);
            self.faded_ns = access.time_ns;
        }
        self.heat.reach(access.offset_bytes);
        self.heat.requests[(access.offset_bytes / self.heat.cell_bytes) as usize] += 1.0;

        let (bytes, mut unspared) =
            (access.offset_bytes..access.offset_bytes + access.length_bytes, Work::default());
        if access.op == Op::Write {
            return unspared.add(&mut self.last_bytes, bytes);
        }
        let of_owner = Category { owner: access.category.owner, ..Category::default() };
        let has_room = self.gains.len() < MAX_GAINERS || self.gains.contains_key(&of_owner);
        let key = match of_owner.owner != OwnerId::UNKNOWN && has_room {
            true => of_owner,
            false => Category { owner: OwnerId::UNKNOWN, ..access.category },
        };
        let gain = self.gains.entry(key).or_default();
        gain.reads += 1;
        gain.hits += u64::from(!access.missed);
        if access.missed { &mut unspared } else { &mut gain.spared }
            .add(&mut self.last_bytes, bytes);
    }

    pub fn heat(&self, disk_bytes: u64) -> Heat {
        let mut heat = self.heat.clone();
        heat.reach(disk_bytes.saturating_sub(1));
        heat.requests.truncate(disk_bytes.div_ceil(heat.cell_bytes) as usize);
        heat
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    #[test]
    fn heat_stays_in_its_place_as_the_map_widens_and_fades_with_time() {
        let mut usage = Usage::default();
        let mut read = |offset_bytes, time_ns, owner, missed| {
            let category = Category { owner: OwnerId(owner), ..Category::default() };
            let op = Op::Read;
            usage.observe(&Access {
                time_ns,
                offset_bytes,
                length_bytes: 4096,
                op,
                category,
                ram_hit: false,
                missed,
            })
        };
        (0..8).for_each(|_| read(GIB, 0, 1, false));
        read(99 * GIB, 2 * HALF_LIFE_NS, 2, true);
        let heat = usage.heat(100 * GIB);
        assert_eq!((heat.cell_bytes, heat.requests.len()), (GIB, 100));
        assert_eq!([heat.requests[1], heat.requests[99]], [2.0, 1.0]);
        let gain = |owner| usage.gains[&Category { owner: OwnerId(owner), ..Category::default() }];
        assert_eq!((gain(1).hits, gain(1).spared.seeks, gain(2).reads, gain(2).hits), (8, 1, 1, 0));
    }
}
