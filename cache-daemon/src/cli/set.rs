//! `ringcache set`: changes settings and the cache's devices until the daemon stops.

use std::path::PathBuf;

use anyhow::Result;

use super::UsageError;
use super::remote::Remote;
use crate::config::options::{Bytes, Spelt};
use crate::lifecycle::hardware::request::CacheRequest;
use crate::server::control::{Changes, Request};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true)
    .args(["mode", "admission", "ram", "drain_rate", "cache", "cache_mirror", "cache_size"]))]
pub struct Args {
    /// The disk [default: all, and those attached later]
    #[arg(conflicts_with_all = ["cache", "cache_mirror", "cache_size"])]
    name: Option<String>,
    #[command(flatten)]
    changes: Changes,
    /// Add flash, or move the cache to this device or file. With off, drain the disks and remove it
    #[arg(long, value_name = "PATH", help_heading = "Flash")]
    cache: Option<PathBuf>,
    /// Add or replace the cache's second device or file, or off
    #[arg(long, value_name = "PATH", help_heading = "Flash")]
    cache_mirror: Option<PathBuf>,
    /// Grow or shrink the cache, which stays warm
    #[arg(long, value_name = "SIZE", help_heading = "Flash")]
    cache_size: Option<Spelt<Bytes>>,
    #[command(flatten)]
    remote: Remote,
}

/// The daemon has another working folder.
fn member(path: PathBuf) -> Result<Option<PathBuf>> {
    Ok((path.as_os_str() != "off").then(|| std::path::absolute(path)).transpose()?)
}

pub fn run(Args { name, changes, cache, cache_mirror, cache_size, remote }: Args) -> Result<()> {
    let request = CacheRequest {
        cache: cache.map(member).transpose()?,
        mirror: cache_mirror.map(member).transpose()?,
        size_bytes: cache_size.map(|size| size.0.0),
    };
    let adds = request.size_bytes.is_some() || matches!(request.mirror, Some(Some(_)));
    if request.cache == Some(None) && adds {
        return Err(UsageError(
            "--cache off removes all flash; leave out the size and the mirror".to_owned(),
        )
        .into());
    }
    if request != CacheRequest::default() {
        remote.call_changing_cache(&Request::ChangeCache(request))?;
        tracing::info!(
            "done; make the same change in the configuration, or the next start undoes it"
        );
    }
    if !changes.is_empty() {
        remote.call_draining(&Request::Set { name: name.clone(), changes }, name.as_deref())?;
    }
    Ok(())
}
