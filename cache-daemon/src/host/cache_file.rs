//! The cache's device or file, on a thread that has no ring of its own.

use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};

use super::file::DeviceFile;
use super::identity::cache_identity;
use super::process::random_seed;
use crate::device::Device;
use crate::device::ring_device::RingDevice;
use crate::engine::format::layout::Layout;
use crate::engine::format::record::Record;
use crate::engine::format::superblock::Contents;
use crate::lifecycle::format::{DataHints, Survey};
use crate::lifecycle::markers::CacheLabel;
use crate::runtime::ring::run_on_ring;
use crate::units::{BLOCK_BYTES, format_size};

pub struct CacheFile {
    pub file: Arc<DeviceFile>,
    pub survey: Survey,
}

impl CacheFile {
    pub fn open(path: &Path) -> Result<Self> {
        let (file, shown) =
            (Arc::new(DeviceFile::open(path, BLOCK_BYTES)?), path.display().to_string());
        let survey = run_on_ring(|ring, _| {
            let device = RingDevice::open(&ring, &file);
            async move { Survey::of(&*device, &shown).await }
        })??;
        Ok(Self { file, survey })
    }

    pub fn open_if_present(path: &Path) -> Result<Option<Self>> {
        let is_missing =
            path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        (!is_missing).then(|| Self::open(path)).transpose()
    }

    pub fn run<T: 'static>(
        &self,
        work: impl AsyncFnOnce(&dyn Device, Survey) -> Result<T> + 'static,
    ) -> Result<T> {
        run_on_ring(|ring, _| {
            let (device, survey): (Rc<dyn Device>, _) =
                (RingDevice::open(&ring, &self.file), self.survey.clone());
            async move { work(&*device, survey).await }
        })?
    }

    pub fn label(&self) -> CacheLabel {
        let path = std::path::absolute(&self.file.path).unwrap_or_else(|_| self.file.path.clone());
        CacheLabel {
            path: path.display().to_string(),
            device: cache_identity(&path),
            cache_id: None,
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
    ) -> Result<Self> {
        let create = || DeviceFile::create(path, layout.size_bytes).and_then(|()| Self::open(path));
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

/// The layout that a new cache at `path` would have. Nothing is written.
pub fn plan_layout(
    path: &Path,
    found: Option<&CacheFile>,
    size_bytes: Option<u64>,
) -> Result<Layout> {
    let shown = path.display();
    let found_bytes = found.map(|it| it.file.size_bytes).filter(|&bytes| bytes > 0);
    if found.is_none() && path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        bail!("{shown} does not exist; check the path, or leave out --cache to serve without it");
    }
    let Some(size_bytes) = size_bytes.or(found_bytes) else {
        bail!("{shown} is missing or empty; check the path, or give --cache-size to create it");
    };
    if found.is_some_and(|it| it.file.is_block_device && it.file.size_bytes < size_bytes) {
        let (wanted, found) = (format_size(size_bytes), format_size(found_bytes.unwrap_or(0)));
        bail!("{shown} has {found}, not {wanted}; lower --cache-size or leave it out");
    }
    Layout::new(random_seed(), size_bytes).map_err(|error| anyhow!("{shown}: {error}"))
}
