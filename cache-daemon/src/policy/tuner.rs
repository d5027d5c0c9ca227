//! Learns one disk's workload and renews its plan.

use std::sync::Arc;

use super::plan::Plan;
use crate::model::access::Access;
use crate::model::cost::CostModel;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TunerConfig {
    /// This disk's share of the flash.
    pub flash_bytes: u64,
    /// This disk's share of the RAM tier.
    pub ram_bytes: u64,
    pub cost: CostModel,
}

/// Keeps the initial plan: there is no solver yet.
#[derive(Debug)]
pub struct Tuner {
    plan: Arc<Plan>,
}

impl Tuner {
    pub fn new(_config: TunerConfig) -> Self {
        Self { plan: Arc::new(Plan::initial()) }
    }

    /// Takes each of the disk's requests, hit or miss, in order.
    pub fn observe(&mut self, _access: &Access) {}

    /// Cheap when nothing is due. `now_ns` has the origin of the accesses' times.
    pub fn retrain_if_due(&mut self, _now_ns: u64) -> Option<Arc<Plan>> {
        None
    }

    /// The latest plan.
    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }
}
