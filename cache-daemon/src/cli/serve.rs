//! `ringcache serve`: runs the daemon.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;

use super::UsageError;
use crate::config::cluster::Duty;
use crate::config::serve::{Config, choice_fits};
use crate::export::tls::Tls;
use crate::lifecycle::decision::DirtyChoice;
use crate::server::config_file::ConfigFile;

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file with a key for each flag. A flag wins over the file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the settings and the certificates, open no device, and exit
    #[arg(long)]
    check: bool,
    /// If this disk's dirty data is in doubt, lose it and keep the disk as it is
    #[arg(long, value_name = "NAME", help_heading = "Recovery")]
    discard_dirty: Vec<String>,
    /// If this disk's dirty data is in doubt, write it over the disk
    #[arg(long, value_name = "NAME", help_heading = "Recovery")]
    keep_dirty: Vec<String>,
    /// Take this name in the cluster from a home on another host, which is gone for good
    #[arg(long, value_name = "NAME", help_heading = "Recovery")]
    take_over: Vec<String>,
    #[command(flatten)]
    settings: Config,
}

pub fn run(args: Args) -> Result<()> {
    let config = match &args.config {
        Some(path) => args.settings.clone().or_file(path)?,
        None => args.settings.clone(),
    };
    let config = Config { duty: Duty::Serve { take_over: args.take_over }, ..config };
    config.check().map_err(UsageError)?;
    let discarded = args.discard_dirty.into_iter().map(|name| (name, DirtyChoice::Discard));
    let kept = args.keep_dirty.into_iter().map(|name| (name, DirtyChoice::Keep));
    let mut choices: BTreeMap<String, DirtyChoice> = BTreeMap::new();
    for (name, choice) in discarded.chain(kept) {
        let Some(disk) = config.disk.iter().find(|disk| disk.name == name) else {
            return Err(UsageError(format!("no --disk is named {name:?}; check the name")).into());
        };
        choice_fits(&name, Some(choice), config.is_read_only(disk)).map_err(UsageError)?;
        if choices.insert(name.clone(), choice).is_some_and(|other| other != choice) {
            return Err(UsageError(format!(
                "{name}'s dirty data cannot be both kept and discarded; choose one"
            ))
            .into());
        }
    }
    tracing::debug!("{config:?}");
    if args.check {
        config.tls_certificates.as_deref().map(Tls::load).transpose()?;
        config.cluster.cluster_certificates.as_deref().map(Tls::load).transpose()?;
        return super::output::print("The settings are valid.");
    }
    let file = args.config.and_then(|path| ConfigFile::new(&path, args.settings, &config));
    crate::server::start::serve(config, file, choices)
}
