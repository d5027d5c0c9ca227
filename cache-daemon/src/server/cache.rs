//! Opens the cache, at the start or once it appears, and says which troubles the disks outlive.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::task::spawn_blocking;

use super::daemon::Daemon;
use crate::config::memory;
use crate::config::serve::Config;
use crate::device::failure::unanswered;
use crate::engine::format::layout::{Format, Layout};
use crate::engine::format::record::Record;
use crate::host::cache_file::{CacheFile, hash_of, place_of, plan_layout};
use crate::host::disk::OpenDisk;
use crate::host::file::DeviceFile;
use crate::host::mounts::{missing_mount, mount_point};
use crate::lifecycle::cache::{CacheFails, SharedCache, Unusable, cache_fails};
use crate::lifecycle::decision::Refusal;
use crate::lifecycle::identity::Configured;
use crate::lifecycle::markers::StateFolder;
use crate::lifecycle::start::{Choices, FoundCache, check_new_cache};
use crate::policy::planner::PlannerConfig;
use crate::runtime::back_off::BackOff;
use crate::runtime::locked;
use crate::runtime::ring::run_on_ring;
use crate::units::{SECOND_NS, format_size};

/// Between tries of a cache that is missing.
const PAUSES_NS: std::ops::Range<u64> = SECOND_NS..8 * SECOND_NS;
/// A file that has changed more recently than this may still be being copied.
const SETTLING: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error(
    "{0} is missing, and the filesystem that is to hold it is not mounted; mount that, or make a \
     cache where the path leads now with: ringcache format --cache-size SIZE {0}"
)]
struct NotMounted(String);

/// A cache that has been looked at, and not written.
pub struct PlannedCache {
    path: PathBuf,
    found: Option<(CacheFile, FoundCache)>,
    pub layout: Layout,
    timeout_ns: u64,
}

/// Whether complete disks are served in spite of this error. A mistake in the path is not excused.
pub fn is_excusable(error: &anyhow::Error, path: &Path, folder: &StateFolder) -> bool {
    let was_here = || {
        let (places, here) = (folder.cache_places(), place_of(path).path);
        places.iter().any(|place| place.map_or_else(|| !path.exists(), |it| it.path == here))
    };
    error.is::<CacheFails>()
        || error.is::<NotMounted>()
        || error.is::<Refusal>()
        || error.is::<Unusable>() && was_here()
}

/// A new file must not be made in the folder that an SSD's filesystem should cover.
fn check_mounted(path: &Path, folder: &StateFolder) -> Result<()> {
    let (here, mount_point) = (place_of(path).path, mount_point(path));
    let is_mounted = |hash: u64| mount_point.ancestors().any(|it| hash_of(it) == hash);
    let earlier = folder.cache_places().into_iter().flatten().filter(|it| it.path == here);
    let earlier: Vec<bool> = earlier.map(|place| is_mounted(place.mount_point)).collect();
    if missing_mount(path).is_some() || !earlier.is_empty() && !earlier.contains(&true) {
        bail!(NotMounted(path.display().to_string()));
    }
    Ok(())
}

/// Opening can hang outside any ring, as on a network filesystem.
fn open_in_time(path: &Path, timeout_ns: u64) -> Result<Option<CacheFile>> {
    let (own_path, (answer, answered)) = (path.to_owned(), std::sync::mpsc::channel());
    std::thread::Builder::new().spawn(move || {
        let opened = CacheFile::open_if_present(&own_path, timeout_ns).map_err(|error| {
            match !error.is::<CacheFails>() && OpenDisk::is_missing(&own_path) {
                true => Unusable(format!("{error:#}")).into(),
                false => error,
            }
        });
        drop(answer.send(opened));
    })?;
    let silent = |_| Err(cache_fails(&path.display().to_string(), &unanswered()));
    answered.recv_timeout(Duration::from_nanos(timeout_ns + 5 * SECOND_NS)).unwrap_or_else(silent)
}

impl PlannedCache {
    pub fn find(path: &Path, config: &Config, folder: &StateFolder) -> Result<Self> {
        let (wanted_bytes, timeout_ns) = (config.options.cache_bytes(), config.io_timeout_ns());
        let found = match open_in_time(path, timeout_ns)? {
            Some(cache) if cache.file.is_block_device && cache.file.size_bytes == 0 => {
                bail!(Unusable(format!("{} is missing or empty; check the path", path.display())))
            }
            Some(cache) => {
                let (label, hints, folder) = (cache.label(), cache.data_hints()?, folder.clone());
                let found = cache.run(async move |device, survey| {
                    FoundCache::on(device, &survey, &label, wanted_bytes, &hints, &folder).await
                })?;
                Some((cache, found))
            }
            None => check_mounted(path, folder).map(|()| None)?,
        };
        let layout = match &found {
            Some((_, FoundCache::Usable(catalog))) => catalog.layout,
            _ => plan_layout(path, found.as_ref().map(|it| &it.0), wanted_bytes)?,
        };
        let this = Self { path: path.to_owned(), found, layout, timeout_ns };
        if this.is_new() && config.disk.len() > layout.records as usize {
            let (size, most) = (format_size(layout.size_bytes), layout.records);
            bail!("a cache of {size} has room for {most} disks; use a larger one");
        }
        memory::check(Some(&layout), config.options.planner_config(Some(&layout), true).ram_bytes)?;
        Ok(this)
    }

    fn is_new(&self) -> bool {
        !matches!(self.found, Some((_, FoundCache::Usable(_))))
    }

    pub fn records(&self) -> Vec<Record> {
        self.found.as_ref().map(|(_, found)| found.records()).unwrap_or_default()
    }

    /// Fails if a new cache would take the place of one that a disk still needs.
    pub fn check(
        &self,
        folder: &StateFolder,
        disks: &[Configured],
        choices: &Choices,
    ) -> Result<()> {
        if !self.is_new() {
            return Ok(());
        }
        let (folder, records) = (folder.clone(), self.records());
        let (disks, choices) = (disks.to_vec(), choices.clone());
        run_on_ring(async move |_, runtime| {
            check_new_cache(&folder, &runtime, &records, &disks, &choices).await
        })?
    }

    pub fn prepare(self) -> Result<(Arc<DeviceFile>, SharedCache)> {
        let records = self.records();
        let (cache, catalog) = match self.found {
            Some((cache, FoundCache::Usable(catalog))) => (cache, catalog),
            found => {
                let (is_missing, found) = (found.is_none(), found.map(|it| it.0));
                let cache =
                    CacheFile::format(&self.path, found, self.layout, records, self.timeout_ns)
                        .map_err(|it| {
                            if is_missing { Unusable(format!("{it:#}")).into() } else { it }
                        })?;
                let catalog = cache.run(async |device, survey| survey.catalog(device).await)?;
                (cache, catalog)
            }
        };
        if cache.file.is_copied_on_write() {
            tracing::warn!(
                "btrfs copies {} on write, so it fails when that filesystem is full; detach the \
                 disks and delete it, and the next start makes one that is not copied",
                self.path.display()
            );
        }
        let (label, is_file) = (cache.label(), !cache.file.is_block_device);
        let shared = cache.run(async move |device, _| {
            SharedCache::open(device, catalog, label, Format::NEWEST, is_file).await
        })?;
        Ok((cache.file, shared))
    }
}

impl Daemon {
    pub async fn adopt_cache(
        self: &Arc<Self>,
        (file, cache): (Arc<DeviceFile>, SharedCache),
        disks: Vec<Configured>,
    ) -> Result<()> {
        let segment_bytes = cache.layout.segment_bytes();
        locked(&self.cache_file).replace(file);
        let adopted =
            self.run_step(async move |local, _, _| local.adopt_cache(cache, &disks).await);
        adopted.await.inspect_err(|_| drop(locked(&self.cache_file).take()))?;
        self.tuning.with(|it| {
            it.planner.reconfigure(PlannerConfig { segment_bytes, ..it.planner.config() })
        });
        self.share_out();
        for disk in self.all_served() {
            self.tuning.with(|models| models.planner.set_rule(disk.id, *locked(&disk.admission)));
        }
        Ok(())
    }

    /// Looks for a cache that was missing at the start, and does what a start would do with it.
    pub async fn await_cache(self: Arc<Self>, config: Arc<Config>) {
        let mut pauses = BackOff::new(PAUSES_NS);
        while self.lifecycle.missing_cache().is_some() {
            tokio::time::sleep(Duration::from_nanos(pauses.next_ns())).await;
            let (this, config) = (self.clone(), config.clone());
            let prepared = spawn_blocking(move || this.prepare_late_cache(&config)).await;
            let adopted = match prepared.unwrap_or_else(|error| Err(error.into())) {
                _ if self.lifecycle.disks.is_stopping() => return,
                Ok(None) => continue,
                Ok(Some(cache)) => self.adopt_cache(cache, self.lifecycle.disks.configured()).await,
                Err(error) => Err(error),
            };
            match adopted {
                Ok(()) => {
                    tracing::info!("the cache is there now");
                    tokio::task::block_in_place(|| self.reserve_memory(0));
                }
                Err(error) => self.lifecycle.miss_cache(format!("{error:#}")),
            }
        }
    }

    fn prepare_late_cache(
        &self,
        config: &Config,
    ) -> Result<Option<(Arc<DeviceFile>, SharedCache)>> {
        let is_settled = |path: &&Path| {
            let modified =
                path.metadata().ok().filter(|it| it.is_file()).and_then(|it| it.modified().ok());
            modified.and_then(|time| time.elapsed().ok()).is_none_or(|age| age > SETTLING)
        };
        let Some(path) = config.cache.as_deref().filter(is_settled) else { return Ok(None) };
        let folder = &self.lifecycle.folder;
        let planned = PlannedCache::find(path, config, folder)?;
        planned.check(folder, &self.lifecycle.disks.configured(), &Choices::new())?;
        planned.prepare().map(Some)
    }
}
