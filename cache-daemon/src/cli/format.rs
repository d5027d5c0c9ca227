//! `ringcache format`: prepares an empty cache.

use std::path::PathBuf;

use anyhow::Result;

use crate::device::watchdog::DEFAULT_IO_TIMEOUT_NS;
use crate::host::cache_file::{CacheFile, plan_layout};
use crate::lifecycle::format::Consent;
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
    let found = CacheFile::open_if_present(&args.path, DEFAULT_IO_TIMEOUT_NS)?;
    let check = |cache: &CacheFile| {
        let hints = cache.data_hints()?;
        cache.run(async move |device, survey| survey.check_format(device, consent, &hints).await)
    };
    let records = found.as_ref().map(check).transpose()?.unwrap_or_default();
    let layout = plan_layout(&args.path, found.as_ref(), args.cache_size)?;
    CacheFile::format(&args.path, found, layout, records, DEFAULT_IO_TIMEOUT_NS).map(drop)
}
