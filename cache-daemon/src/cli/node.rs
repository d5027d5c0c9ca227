//! `ringcache node`: caches stripes of a cluster's disks.

use std::path::PathBuf;

use anyhow::Result;

use super::UsageError;
use super::member::Member;
use crate::config::cluster::Duty;
use crate::config::options::CacheOptions;
use crate::config::roles::NodeOptions;
use crate::config::serve::Config;

#[derive(clap::Args)]
#[command(
    mut_arg("mode", |flag| flag.hide(true)),
    mut_arg("dirty_limit", |flag| flag.hide(true)),
    mut_arg("drain_rate", |flag| flag.hide(true)),
    mut_arg("ram_policy", |flag| flag.help("What stays in RAM [default: tinylfu-av]"))
)]
pub struct Args {
    #[command(flatten)]
    node: NodeOptions,
    /// The flash device or file. A missing file is created, and a blank one formatted
    #[arg(long, value_name = "PATH")]
    cache: Option<PathBuf>,
    #[command(flatten)]
    options: CacheOptions,
    #[command(flatten)]
    member: Member,
}

pub fn run(args: Args) -> Result<()> {
    let Args { node, cache, options, member } = args;
    if options.mode.is_some() || options.dirty_limit.is_some() || options.drain_rate.is_some() {
        let next = "give --mode, --dirty-limit and --drain-rate to the home";
        return Err(UsageError(format!("a node takes no writes; {next}")).into());
    }
    member.run(Config { duty: Duty::Node, node, cache, options, ..Config::default() })
}
