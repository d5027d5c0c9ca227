//! What `serve`, `node` and `gateway` share: their file, and `--check`.

use std::path::PathBuf;

use anyhow::Result;

use super::{UsageError, output};
use crate::cluster::etcd::Account;
use crate::config::serve::Config;
use crate::device::nbd::secure::check_certificates;
use crate::device::tls::Tls;
use crate::lifecycle::start::Choices;
use crate::server::config_file::ConfigFile;

#[derive(clap::Args)]
pub struct Startup {
    /// A TOML file with a key for each flag. A flag wins over the file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings and the certificates, open no device, and exit
    #[arg(long)]
    check: bool,
}

impl Startup {
    /// What the flags and the file give.
    pub fn settings(&self, flags: &Config) -> Result<Config> {
        let config = match &self.config {
            Some(path) => flags.clone().or_file(path)?,
            None => flags.clone().or(Config::default()),
        };
        config.check().map_err(UsageError)?;
        Ok(config)
    }

    pub fn run(self, flags: Config, config: Config, choices: Choices) -> Result<()> {
        tracing::debug!("{config:?}");
        if self.check {
            config.tls_certificates.as_deref().map(Tls::load).transpose()?;
            config.cluster.cluster_certificates.as_deref().map(Tls::load).transpose()?;
            Account::of(&config.cluster).map(|account| account.password()).transpose()?;
            config.disk.iter().try_for_each(|disk| check_certificates(&disk.path))?;
            return output::print("The settings are valid.");
        }
        let file = self.config.and_then(|path| ConfigFile::new(&path, flags, &config));
        crate::server::start::serve(config, file, choices)
    }
}
