//! The cache's device or file, on a thread that has no ring of its own.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use twox_hash::XxHash3_64;

use super::file::DeviceFile;
use super::identity::cache_identity;
use super::mounts::mount_point;
use super::process::random_seed;
use crate::device::Device;
use crate::device::retry::Retrying;
use crate::device::ring_device::RingDevice;
use crate::device::watchdog::{OnTimeout, Watchdog};
use crate::engine::format::layout::Layout;
use crate::engine::format::record::Record;
use crate::engine::format::superblock::Contents;
use crate::lifecycle::cache::Unusable;
use crate::lifecycle::format::{DataHints, Survey};
use crate::lifecycle::markers::{CacheLabel, CachePlace};
use crate::runtime::ring::run_aside;
use crate::units::{BLOCK_BYTES, format_size};

pub struct CacheFile {
    pub file: Arc<DeviceFile>,
    pub survey: Survey,
    timeout_ns: u64,
}

impl CacheFile {
    pub fn open(path: &Path, timeout_ns: u64) -> Result<Self> {
        let file = Arc::new(DeviceFile::open(path, BLOCK_BYTES)?);
        let survey = Survey { path: path.display().to_string(), contents: Contents::NoCache };
        let unread = Self { file, survey, timeout_ns };
        let survey = unread.run(async |device, it| Survey::of(device, &it.path).await)?;
        Ok(Self { survey, ..unread })
    }

    pub fn open_if_present(path: &Path, timeout_ns: u64) -> Result<Option<Self>> {
        let is_missing =
            path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        (!is_missing).then(|| Self::open(path, timeout_ns)).transpose()
    }

    pub fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&dyn Device, Survey) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (file, survey, timeout_ns) = (self.file.clone(), self.survey.clone(), self.timeout_ns);
        run_aside(async move |ring, runtime| {
            let watchdog = Watchdog::new(&runtime, timeout_ns, OnTimeout::Fail);
            work(&Retrying::new(watchdog.wrap(RingDevice::open(&ring, &file)), &runtime), survey)
                .await
        })?
    }

    pub fn label(&self) -> CacheLabel {
        let path = std::path::absolute(&self.file.path).unwrap_or_else(|_| self.file.path.clone());
        CacheLabel {
            path: path.display().to_string(),
            device: cache_identity(&path),
            cache_id: None,
            place: place_of(&path),
        }
    }

    pub fn data_hints(&self) -> Result<DataHints> {
        if self.survey.contents != Contents::NoCache {
            return Ok(DataHints::default());
        }
        let offsets = if self.file.is_block_device { Vec::new() } else { self.file.data_offsets() };
        Ok(DataHints { offsets, has_tail: self.file.read_tail()?.iter().any(|&byte| byte != 0) })
    }

    /// Formats what was found, or else a new file. `records` are those of `check_format`.
    pub fn format(
        path: &Path,
        found: Option<Self>,
        layout: Layout,
        records: Vec<Record>,
        timeout_ns: u64,
    ) -> Result<Self> {
        let create = || {
            DeviceFile::create(path, layout.size_bytes).and_then(|()| Self::open(path, timeout_ns))
        };
        let mut this = found.map_or_else(create, Ok)?;
        let (is_file, found_bytes) = (!this.file.is_block_device, this.file.size_bytes);
        let resizes = is_file && found_bytes / BLOCK_BYTES != layout.size_bytes / BLOCK_BYTES;
        // The old superblock goes before the file shrinks, and the file grows before it is written.
        let grows = resizes && found_bytes < layout.size_bytes;
        if grows {
            this.resize(layout.size_bytes)?;
        }
        this.survey = this.run(async move |device, mut survey| {
            survey.format(device, layout, records).await.map(|()| survey)
        })?;
        if is_file && !grows {
            this.resize(if resizes { layout.size_bytes } else { found_bytes })?;
        }
        Ok(this)
    }

    fn resize(&mut self, size_bytes: u64) -> Result<()> {
        Arc::get_mut(&mut self.file)
            .ok_or_else(|| anyhow!("the cache is still in use"))?
            .resize(size_bytes)
    }
}

pub fn hash_of(path: &Path) -> u64 {
    XxHash3_64::oneshot(path.as_os_str().as_bytes())
}

pub fn place_of(path: &Path) -> CachePlace {
    let whole = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    CachePlace { path: hash_of(&whole), mount_point: hash_of(&mount_point(path)) }
}

/// The layout that a new cache at `path` would have. Nothing is written.
pub fn plan_layout(
    path: &Path,
    found: Option<&CacheFile>,
    size_bytes: Option<u64>,
) -> Result<Layout> {
    let shown = path.display();
    let found_bytes = found.map(|it| it.file.size_bytes).filter(|&bytes| bytes > 0);
    if found.is_none() && path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        let next = "check the path, or leave out --cache to serve without it";
        bail!(Unusable(format!("{shown} does not exist; {next}")));
    }
    let Some(size_bytes) = size_bytes.or(found_bytes) else {
        let next = "check the path, or give --cache-size to create it";
        bail!(Unusable(format!("{shown} is missing or empty; {next}")));
    };
    if found.is_some_and(|it| it.file.is_block_device && it.file.size_bytes < size_bytes) {
        let (wanted, found) = (format_size(size_bytes), format_size(found_bytes.unwrap_or(0)));
        bail!("{shown} has {found}, not {wanted}; lower --cache-size or leave it out");
    }
    Layout::new(random_seed(), size_bytes).map_err(|error| anyhow!("{shown}: {error}"))
}
