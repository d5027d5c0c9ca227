//! `ringcache node`: caches stripes of a cluster's disks.

use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::Result;

use super::UsageError;
use super::member::Member;
use crate::config::cluster::Duty;
use crate::config::cluster::Layer;
use crate::config::options::CacheOptions;
use crate::config::serve::Config;
use crate::policy::ram::RamPolicy;

#[derive(clap::Args)]
#[command(
    mut_arg("mode", |flag| flag.hide(true)),
    mut_arg("dirty_limit", |flag| flag.hide(true)),
    mut_arg("drain_rate", |flag| flag.hide(true)),
    mut_arg("ram_policy", |flag| flag.help("What stays in RAM [default: tinylfu-av]"))
)]
pub struct Args {
    /// Each stripe has one node in each layer, so give the layers about equal capacity
    #[arg(long)]
    layer: Layer,
    /// Its share of the stripes and of the reads, beside the other nodes'
    #[arg(long, value_name = "NUMBER", default_value = "1")]
    capacity: NonZeroU32,
    /// The most reads a second, where each 64 KiB counts as one more [default: no limit]
    #[arg(long, value_name = "NUMBER")]
    rate_limit: Option<NonZeroU32>,
    /// The flash device or file. A missing file is created, and a blank one formatted
    #[arg(long, value_name = "PATH")]
    cache: Option<PathBuf>,
    #[command(flatten)]
    options: CacheOptions,
    #[command(flatten)]
    member: Member,
}

pub fn run(args: Args) -> Result<()> {
    let Args { layer, capacity, rate_limit, cache, mut options, member } = args;
    if options.mode.is_some() || options.dirty_limit.is_some() || options.drain_rate.is_some() {
        let next = "give --mode, --dirty-limit and --drain-rate to the home";
        return Err(UsageError(format!("a node takes no writes; {next}")).into());
    }
    // LRU admits everything, so even a scan would pass through the node.
    options.ram_policy.get_or_insert(RamPolicy::TinylfuAv);
    let duty = Duty::Node { layer, capacity, rate_limit };
    member.run(Config { duty, cache, options, ..Config::default() })
}
