//! `ringcache set`: changes settings and the cache's devices in the running daemon.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::UsageError;
use super::remote::Remote;
use crate::config::changes::Changes;
use crate::config::options::{Bytes, Spelt};
use crate::lifecycle::hardware::request::CacheRequest;
use crate::server::control::Request;

#[derive(clap::Args)]
pub struct Args {
    /// The disk [default: all, and those attached later]
    #[arg(conflicts_with_all = ["cache", "cache_mirror", "cache_size"])]
    name: Option<String>,
    #[command(flatten)]
    remote: Remote,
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
    let [changes_cache, changes_settings] =
        [request != CacheRequest::default(), changes != Changes::default()];
    if !changes_cache && !changes_settings {
        let next = "give one, such as --mode; ringcache set --help has them all";
        return Err(UsageError(format!("no setting is given; {next}")).into());
    }
    ensure!(
        changes.are_known_to_all_versions() || remote.status()?.configuration.is_some(),
        "the daemon is too old to change this setting; restart it"
    );
    if changes_cache {
        remote.call_changing_cache(&Request::ChangeCache(request))?;
    }
    if changes_settings {
        let request = Request::Set { name: name.clone(), changes: Box::new(changes) };
        remote.call_draining(&request, name.as_deref())?;
    }
    remote.say_whether_it_lasts();
    Ok(())
}
