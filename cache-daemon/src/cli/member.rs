//! What `node` and `gateway` share.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;

use super::UsageError;
use crate::config::cluster::ClusterOptions;
use crate::config::options::Spelt;
use crate::config::serve::{Config, MetricsAddress};
use crate::host::guard::ProbeUse;

#[derive(clap::Args)]
pub struct Member {
    /// Serve Prometheus metrics at HOST:PORT, or off [default: 127.0.0.1:9733]
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<Spelt<MetricsAddress>>,
    /// Where the control socket lives [default: /run/ringcache]
    #[arg(long, value_name = "DIR")]
    run_dir: Option<PathBuf>,
    /// Where failures that must outlive a restart are noted [default: /var/lib/ringcache]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    cluster: ClusterOptions,
}

impl Member {
    /// Runs the daemon with the role's own settings and these.
    pub fn run(self, own: Config) -> Result<()> {
        let Self { metrics, run_dir, state_dir, cluster } = self;
        let config =
            Config { metrics, run_dir, state_dir, cluster, probe: Some(ProbeUse::Off), ..own };
        config.check().map_err(UsageError)?;
        crate::server::start::serve(config, None, BTreeMap::new())
    }
}
