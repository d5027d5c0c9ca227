//! `ringcache serve`: runs the daemon.

use std::collections::BTreeMap;

use anyhow::Result;

use super::UsageError;
use super::startup::Startup;
use crate::config::cluster::Duty;
use crate::config::serve::{Config, choice_fits};
use crate::lifecycle::decision::DirtyChoice;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    startup: Startup,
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
    let flags = Config { duty: Duty::Serve { take_over: args.take_over }, ..args.settings };
    let config = args.startup.settings(&flags)?;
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
    args.startup.run(flags, config, choices)
}
