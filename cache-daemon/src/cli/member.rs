//! What `node` and `gateway` share.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;

use super::startup::Startup;
use crate::config::cluster::ClusterOptions;
use crate::config::options::Spelt;
use crate::config::serve::{Config, MetricsAddress};
use crate::host::guard::ProbeUse;

#[derive(clap::Args)]
pub struct Member {
    #[command(flatten)]
    startup: Startup,
    /// Serve Prometheus metrics at HOST:PORT, or off [default: 127.0.0.1:9733]
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<Spelt<MetricsAddress>>,
    /// Where the control socket lives [default: /run/ringcache]
    #[arg(long, value_name = "DIR")]
    run_dir: Option<PathBuf>,
    /// Where the cluster's last state and failures are noted [default: /var/lib/ringcache]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    cluster: ClusterOptions,
}

impl Member {
    /// Runs the daemon with the role's own flags and these.
    pub fn run(self, own: Config) -> Result<()> {
        let Self { startup, metrics, run_dir, state_dir, cluster } = self;
        let flags =
            Config { metrics, run_dir, state_dir, cluster, probe: Some(ProbeUse::Off), ..own };
        let config = startup.settings(&flags)?;
        startup.run(flags, config, BTreeMap::new())
    }
}
