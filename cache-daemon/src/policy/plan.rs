//! The plan that gives an admission policy to each category.

use crate::model::category::Category;
use crate::model::hash::mix;
pub use crate::model::policy::Policy;
use crate::model::policy::Region;

/// A split category is divided in runs of this many blocks, so that no prefetch region is cut.
const SPLIT_REGION_BLOCKS: u64 = Region::Mib1.blocks();

/// One category's policy, or two policies that divide its blocks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice {
    pub base: Policy,
    pub upgrade: Policy,
    /// The share of the blocks that gets `upgrade`.
    pub upgrade_share: f64,
}

impl Choice {
    pub fn whole(policy: Policy) -> Self {
        Self { base: policy, upgrade: policy, upgrade_share: 0.0 }
    }

    /// The policies in use and their shares, which add up to 1.
    pub fn shares(&self) -> impl Iterator<Item = (Policy, f64)> + use<> {
        [(self.base, 1.0 - self.upgrade_share), (self.upgrade, self.upgrade_share)]
            .into_iter()
            .filter(|&(_, share)| share > 0.0)
    }

    fn policy_for(&self, block: u64) -> Policy {
        if self.upgrade_share == 0.0 {
            return self.base;
        }
        // The key is inverted to keep the split independent of sampling, which hashes regions too.
        let position = f64::from(mix(!(block / SPLIT_REGION_BLOCKS)) as u32) / 2f64.powi(32);
        if position < self.upgrade_share { self.upgrade } else { self.base }
    }
}

/// Such as `on-miss`, or `70% never, 30% on-miss`.
impl std::fmt::Display for Choice {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let percent = (self.upgrade_share * 100.0).round();
        let (base, upgrade) = (self.base.name(), self.upgrade.name());
        match percent {
            ..=0.0 => f.pad(base),
            100.0.. => f.pad(upgrade),
            _ => f.pad(&format!("{}% {base}, {percent}% {upgrade}", 100.0 - percent)),
        }
    }
}

/// One disk's policies. Immutable: a new plan replaces it whole.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Sorted by category.
    choices: Vec<(Category, Choice)>,
    catch_all: Choice,
}

impl Plan {
    pub fn new(mut choices: Vec<(Category, Choice)>, catch_all: Choice) -> Self {
        choices.sort_by_key(|&(category, _)| category);
        Self { choices, catch_all }
    }

    pub fn fixed(policy: Policy) -> Self {
        Self::new(Vec::new(), Choice::whole(policy))
    }

    /// The plan of a cold cache, until the first training.
    pub fn initial() -> Self {
        Self::fixed(Policy::OnMiss)
    }

    /// The categories that have a choice of their own, in order.
    pub fn choices(&self) -> &[(Category, Choice)] {
        &self.choices
    }

    /// The choice for every other category.
    pub fn catch_all(&self) -> Choice {
        self.catch_all
    }

    pub fn choice_for(&self, category: Category) -> Choice {
        let found = self.choices.binary_search_by_key(&category, |&(category, _)| category);
        found.map_or(self.catch_all, |index| self.choices[index].1)
    }

    /// `None` names the catch-all.
    pub fn choice_or_catch_all(&self, category: Option<Category>) -> Choice {
        category.map_or(self.catch_all, |category| self.choice_for(category))
    }

    pub fn policy_for(&self, category: Category, block: u64) -> Policy {
        self.choice_for(category).policy_for(block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::category::Pattern;

    fn split(upgrade_share: f64) -> Choice {
        Choice { base: Policy::Never, upgrade: Policy::OnMiss, upgrade_share }
    }

    #[test]
    fn a_growing_share_keeps_the_blocks_that_it_had() {
        let admitted = |share| -> Vec<u64> {
            let blocks = (0..10_000).map(|region| region * SPLIT_REGION_BLOCKS);
            blocks.filter(|&block| split(share).policy_for(block) == Policy::OnMiss).collect()
        };
        let (few, more) = (admitted(0.3), admitted(0.4));
        assert!((2850..3150).contains(&few.len()), "{}", few.len());
        assert!(few.iter().all(|block| more.binary_search(block).is_ok()));
    }

    #[test]
    fn unlisted_categories_get_the_catch_all() {
        let listed = Category { pattern: Pattern::Sequential, ..Category::default() };
        let plan = Plan::new(vec![(listed, split(0.3))], Choice::whole(Policy::OnWrite));
        assert_eq!(plan.choice_for(listed).to_string(), "70% never, 30% on-miss");
        assert_eq!(plan.choice_for(Category::default()).to_string(), "on-write");
    }
}
