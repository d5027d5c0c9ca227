//! `ringcache format`: prepares an empty cache.

use std::path::PathBuf;

use anyhow::Result;

use crate::host::cache_file::with_access;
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
    with_access(async move |access| {
        let (path, found) = (&args.path, access.open(&args.path).await?);
        let records = match &found {
            Some(found) => access.check_format(found, consent).await?,
            None => access.files.check_place(path).map(|()| Vec::new())?,
        };
        let layout = access.plan_layout(path, found.as_ref(), args.cache_size)?;
        access.format(path, found, layout, records).await.map(drop)
    })
}
