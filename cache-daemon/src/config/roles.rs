//! Which settings a node and a gateway have, of those of `serve`, and a node's own.

use std::num::NonZeroU32;

use serde::Deserialize;

use super::cluster::{Layer, Role};

#[derive(Clone, Copy, Debug, Default, clap::Args, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct NodeOptions {
    /// Each stripe has one node in each layer, so give the layers about equal capacity
    #[arg(long)]
    pub layer: Option<Layer>,
    /// Its share of the stripes and of the reads, beside the other nodes' [default: 1]
    #[arg(long, value_name = "NUMBER")]
    pub capacity: Option<NonZeroU32>,
    /// The most reads a second, where each 64 KiB counts as one more [default: no limit]
    #[arg(long, value_name = "NUMBER")]
    pub rate_limit: Option<NonZeroU32>,
}

impl NodeOptions {
    pub fn or(self, file: Self) -> Self {
        Self {
            layer: self.layer.or(file.layer),
            capacity: self.capacity.or(file.capacity),
            rate_limit: self.rate_limit.or(file.rate_limit),
        }
    }

    pub fn capacity(&self) -> NonZeroU32 {
        self.capacity.unwrap_or(NonZeroU32::MIN)
    }
}

const OF_NODES_ALONE: &str = "layer capacity rate-limit";
const OF_NODES: &str = "cache cache-size ram memory-limit admission background-fill ram-policy \
    split drive-writes-per-day positioning-time disk-bandwidth flash-cost peer-listen peer-advertise";
const OF_GATEWAYS: &str = "nbd ublk vhost-user-blk socket-group one-writer read-only \
    tls-certificates max-connections allow-unauthenticated-nbd";
const OF_ALL: &str = "metrics run-dir state-dir etcd etcd-user etcd-password-file \
    cluster-certificates allow-unauthenticated-cluster";

impl Role {
    pub fn command(self) -> &'static str {
        match self {
            Self::Home => "serve",
            Self::Node => "node",
            Self::Gateway => "gateway",
        }
    }

    /// `key` is a key of some role.
    pub fn takes(self, key: &str) -> bool {
        let is_in = |lists: &[&str]| lists.iter().flat_map(|it| it.split(' ')).any(|it| it == key);
        match self {
            Self::Home => !is_in(&[OF_NODES_ALONE]),
            Self::Node => is_in(&[OF_ALL, OF_NODES, OF_NODES_ALONE]),
            Self::Gateway => is_in(&[OF_ALL, OF_GATEWAYS]),
        }
    }
}
