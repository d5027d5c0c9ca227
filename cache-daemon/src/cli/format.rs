//! `ringcache format`: prepares an empty cache.

use std::path::PathBuf;

use anyhow::Result;

use crate::daemon::cache::{Consent, make, plan_layout, survey_if_present};
use crate::units::parse_size;

#[derive(clap::Args)]
pub struct Args {
    /// The flash device or file. A missing file is created
    path: PathBuf,
    /// Size of the cache [default: all of PATH]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// Lose dirty data that the cache holds
    #[arg(long)]
    discard_dirty: bool,
    /// Destroy whatever else PATH holds
    #[arg(long)]
    overwrite_unknown_data: bool,
}

pub fn run(args: Args) -> Result<()> {
    let consent = Consent {
        discard_dirty: args.discard_dirty,
        overwrite_unknown: args.overwrite_unknown_data,
    };
    let survey = survey_if_present(&args.path)?;
    survey.as_ref().map(|survey| survey.check_format(consent)).transpose()?;
    let layout = plan_layout(&args.path, survey.as_ref(), args.cache_size)?;
    make(&args.path, survey, layout).map(drop)
}
