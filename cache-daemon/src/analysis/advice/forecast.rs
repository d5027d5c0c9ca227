//! What each disk would get and gain, for several sizes of one shared cache.

use crate::policy::plan::Plan;
use crate::telemetry::report::costs::{Basis, Cost, CostCurve, CostPoint};

#[derive(Clone)]
pub struct Share {
    pub cache_bytes: u64,
    pub cost: Cost,
    /// Where the tuner has arrived, if the disk was replayed.
    pub plan: Option<Plan>,
}

/// Each list has a share for every disk.
pub struct Point {
    pub cache_bytes: u64,
    pub write_through: Vec<Share>,
    pub write_back: Option<Vec<Share>>,
}

impl Point {
    pub fn shares(&self, writes_back: bool) -> &[Share] {
        self.write_back.as_ref().filter(|_| writes_back).unwrap_or(&self.write_through)
    }

    pub fn total(&self) -> CostPoint {
        let sum =
            |shares: &Vec<Share>| shares.iter().map(|it| it.cost).fold(Cost::default(), Cost::plus);
        CostPoint {
            cache_bytes: self.cache_bytes,
            write_through: sum(&self.write_through),
            write_back: self.write_back.as_ref().map(sum),
        }
    }
}

pub struct Forecast {
    pub basis: Basis,
    /// Of each disk.
    pub uncached: Vec<Cost>,
    /// Smallest first.
    pub points: Vec<Point>,
    /// How far the saving of each mode may be off, if it was replayed from a sample.
    pub margins: Option<[f64; 2]>,
}

impl Forecast {
    pub fn new(basis: Basis, uncached: Vec<Cost>) -> Self {
        Self { basis, uncached, points: Vec::new(), margins: None }
    }

    pub fn total(&self) -> CostCurve {
        let uncached = self.uncached.iter().copied().fold(Cost::default(), Cost::plus);
        CostCurve {
            basis: self.basis,
            uncached,
            points: self.points.iter().map(Point::total).collect(),
        }
    }

    /// By the whole cache's size.
    pub fn of_disk(&self, disk: usize) -> CostCurve {
        let point = |point: &Point| CostPoint {
            cache_bytes: point.cache_bytes,
            write_through: point.write_through[disk].cost,
            write_back: point.write_back.as_ref().map(|shares| shares[disk].cost),
        };
        CostCurve {
            basis: self.basis,
            uncached: self.uncached[disk],
            points: self.points.iter().map(point).collect(),
        }
    }

    /// The first that is at least this large, or else the last.
    pub fn point_near(&self, cache_bytes: u64) -> Option<&Point> {
        self.points.iter().find(|point| point.cache_bytes >= cache_bytes).or(self.points.last())
    }
}
