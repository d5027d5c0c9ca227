//! The operator's rules, which fix the policy of some categories whatever the plan says.

use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;

use super::plan::Policy;
use crate::model::category::Category;
use crate::model::owner::OwnerNames;

/// `CATEGORY=POLICY`. It covers each category whose name has all of its parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin {
    parts: Vec<String>,
    policy: Policy,
}

impl std::str::FromStr for Pin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pin = text.rsplit_once('=').and_then(|(category, policy)| {
            let parts: Vec<String> = category.split('/').map(str::to_owned).collect();
            let policy = Policy::from_name(policy).filter(|_| !parts.contains(&String::new()))?;
            Some(Self { parts, policy })
        });
        pin.ok_or_else(|| {
            format!("'{text}' is not CATEGORY=POLICY; write it like backup.service=never")
        })
    }
}

impl std::fmt::Display for Pin {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}={}", self.parts.join("/"), self.policy.name())
    }
}

/// The first rule that covers the category wins.
pub fn pinned(pins: &[Pin], category_name: &str) -> Option<Policy> {
    let has = |part: &String| category_name.split('/').any(|own| own == part);
    pins.iter().find(|pin| pin.parts.iter().all(has)).map(|pin| pin.policy)
}

/// One disk's rules and the names of its owners.
#[derive(Clone, Debug, Default)]
pub struct Pins {
    pub rules: Arc<[Pin]>,
    pub owners: Arc<Mutex<OwnerNames>>,
    /// Bounded by the number of owners.
    known: FxHashMap<Category, Option<Policy>>,
}

impl Pins {
    pub fn new(rules: Arc<[Pin]>) -> Self {
        Self { rules, ..Self::default() }
    }

    /// For the same owners.
    pub fn with_rules(&self, rules: Arc<[Pin]>) -> Self {
        Self { owners: self.owners.clone(), ..Self::new(rules) }
    }

    pub fn category_name(&self, category: Category) -> String {
        self.owners.lock().unwrap_or_else(PoisonError::into_inner).category_name(category)
    }

    pub fn policy_for(&mut self, category: Category) -> Option<Policy> {
        if self.rules.is_empty() {
            return None;
        }
        if let Some(&policy) = self.known.get(&category) {
            return policy;
        }
        let policy = pinned(&self.rules, &self.category_name(category));
        self.known.insert(category, policy);
        policy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_rule_with_all_its_parts_in_the_name_wins() {
        let pins: Vec<Pin> =
            ["db/sequential=on-miss", "sequential=never"].map(|it| it.parse().unwrap()).into();
        assert_eq!(pinned(&pins, "db/read-ahead/sequential/large"), Some(Policy::OnMiss));
        assert_eq!(pinned(&pins, "db2/sequential/large"), Some(Policy::Never));
        assert_eq!(pinned(&pins, "db/random/small"), None);
        assert!(["db", "=never", "db=auto"].iter().all(|text| text.parse::<Pin>().is_err()));
    }
}
