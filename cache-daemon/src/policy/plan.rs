//! Admission policies, and the plan that gives one to each category.

use crate::model::category::Category;

/// When a block is written to flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Policy {
    Never,
    OnSecondMiss,
    OnMiss,
    /// On a write, and on a miss.
    OnWrite,
}

impl Policy {
    pub const ALL: [Self; 4] = [Self::Never, Self::OnSecondMiss, Self::OnMiss, Self::OnWrite];

    pub fn name(self) -> &'static str {
        match self {
            Self::Never => "never",
            Self::OnSecondMiss => "on-second-miss",
            Self::OnMiss => "on-miss",
            Self::OnWrite => "on-write",
        }
    }
}

/// One disk's policies. Immutable: a new plan replaces it whole.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    fallback: Policy,
}

impl Plan {
    pub fn fixed(policy: Policy) -> Self {
        Self { fallback: policy }
    }

    pub fn policy_for(&self, _category: Category, _block: u64) -> Policy {
        self.fallback
    }
}
