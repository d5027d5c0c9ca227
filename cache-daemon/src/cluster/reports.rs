//! What each member says of itself in etcd, for `status` on the others.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::etcd::{Etcd, put};
use crate::config::cluster::Role;

/// It is outside the folder that every member follows, since nothing is routed by it.
const REPORTS: &str = "/ringcache/members/";
const MAX_PROBLEMS: usize = 4;
const MAX_PROBLEM_CHARS: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub role: Role,
    /// The address that peers call, or a hash that stands for a gateway.
    pub name: String,
    /// These two are `None` for a member of version 0.1.0, which makes no report.
    pub host: Option<String>,
    pub version: Option<String>,
    /// The first few.
    pub problems: Vec<String>,
}

impl Report {
    pub fn new(role: Role, name: &str, host: &str, problems: &[String]) -> Self {
        let shorten = |problem: &String| problem.chars().take(MAX_PROBLEM_CHARS).collect();
        Self {
            host: Some(host.to_owned()),
            version: Some(env!("CARGO_PKG_VERSION").to_owned()),
            problems: problems.iter().take(MAX_PROBLEMS).map(shorten).collect(),
            ..Self::bare(role, name)
        }
    }

    pub fn bare(role: Role, name: &str) -> Self {
        Self { role, name: name.to_owned(), host: None, version: None, problems: Vec::new() }
    }

    pub(super) fn put(&self, lease: i64) -> Result<Value> {
        Ok(put(&format!("{REPORTS}{}", self.name), &serde_json::to_vec(self)?, lease))
    }

    pub(super) async fn read_all(etcd: &Etcd) -> Result<Vec<Self>> {
        let (_, entries) = etcd.list(REPORTS).await?;
        Ok(entries.iter().flat_map(|entry| serde_json::from_slice(&entry.value)).collect())
    }
}
