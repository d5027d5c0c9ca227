//! Opens, formats and inspects a cache device, and hands out its places to disks.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};

use crate::device::Device;
use crate::device::ring_device::RingDevice;
use crate::engine::flash::recovery::Recovered;
use crate::engine::format::catalog::{Catalog, CatalogEntry};
use crate::engine::format::layout::Layout;
use crate::engine::format::superblock;
use crate::engine::format::superblock::{Contents, FORMAT_VERSION};
use crate::host::file::DeviceFile;
use crate::runtime::ring::run_on_ring;
use crate::units::{BLOCK_BYTES, format_size};

pub fn random_id() -> u64 {
    RandomState::new().hash_one(std::time::SystemTime::now()).max(1)
}

/// Runs I/O on the cache from a thread that has no ring of its own.
pub fn on_cache<T: 'static, F: Future<Output = io::Result<T>> + 'static>(
    file: &Arc<DeviceFile>,
    work: impl FnOnce(Rc<dyn Device>) -> F,
) -> Result<T> {
    run_on_ring(|ring, _| work(RingDevice::open(&ring, file)))?.map_err(|error| {
        anyhow!("the cache {} fails: {error}; check the device", file.path.display())
    })
}

/// What the operator allows to be destroyed.
#[derive(Clone, Copy, Default)]
pub struct Consent {
    pub discard_dirty: bool,
    pub overwrite_unknown: bool,
}

/// A cache device that has been looked at, and not written.
pub struct Survey {
    pub file: Arc<DeviceFile>,
    pub contents: Contents,
}

impl Survey {
    pub fn of(path: &Path) -> Result<Self> {
        let file = Arc::new(DeviceFile::open(path, BLOCK_BYTES)?);
        let contents = on_cache(&file, async |device| superblock::identify(&*device).await)?;
        Ok(Self { file, contents })
    }

    /// The cache, or why there is none to use.
    pub fn catalog(&self) -> Result<Catalog> {
        let shown = self.file.path.display();
        let layout = match self.contents {
            Contents::Cache(layout) => layout,
            Contents::OtherVersion(version) => bail!(
                "{shown} has cache format {version}, and this ringcache knows format \
                 {FORMAT_VERSION}; use the version that wrote it"
            ),
            Contents::Damaged => bail!(
                "{shown} has been a cache, but its superblock is damaged or overwritten; if it is \
                 still the cache, zero its first 128 KiB to use the copy at its end; if it holds \
                 nothing that you need, run: ringcache format --overwrite-unknown-data {shown}"
            ),
            Contents::NoCache | Contents::Unfinished => {
                bail!("{shown} holds no cache; check the path")
            }
        };
        let (needed, found) = (format_size(layout.size_bytes), format_size(self.file.size_bytes));
        ensure!(
            layout.size_bytes <= self.file.size_bytes,
            "{shown} has shrunk from {needed} to {found}; restore it, or if it held no dirty data, \
             run: ringcache format --discard-dirty {shown}"
        );
        on_cache(&self.file, async move |device| Catalog::read(&*device, layout).await)
    }

    /// Fails unless a format would destroy only what the operator has given up.
    pub fn check_format(&self, consent: Consent) -> Result<()> {
        let shown = self.file.path.display();
        match self.contents {
            Contents::Unfinished => Ok(()),
            Contents::Cache(_) if consent.discard_dirty => Ok(()),
            Contents::Cache(_) => {
                let catalog = self.catalog()?;
                let mut dirty: Vec<String> = Vec::new();
                for place in &catalog.entries {
                    let found = dirty_data(&self.file, catalog.layout, place)?;
                    dirty.extend(
                        found.map(|amount| format!("{amount} for disk {}", place.record.name)),
                    );
                }
                if catalog.unreadable_records > 0 {
                    dirty.push("an unknown amount for a disk whose record is damaged".to_owned());
                }
                ensure!(
                    dirty.is_empty(),
                    "{shown} holds dirty data, which is not on its disk yet: {}; serve and drain it \
                     first, or lose it with: ringcache format --discard-dirty {shown}",
                    dirty.join(", ")
                );
                Ok(())
            }
            _ if consent.overwrite_unknown => Ok(()),
            Contents::NoCache => {
                let also =
                    if self.file.is_block_device { Vec::new() } else { self.file.data_offsets() };
                let is_blank =
                    on_cache(&self.file, async move |it| superblock::is_blank(&*it, &also).await)?;
                ensure!(
                    is_blank && self.file.read_tail()?.iter().all(|&byte| byte == 0),
                    "{shown} holds unknown data; check the path, or destroy that data with: \
                     ringcache format --overwrite-unknown-data {shown}"
                );
                Ok(())
            }
            Contents::OtherVersion(_) | Contents::Damaged => self.catalog().map(drop),
        }
    }

    /// Writes an empty cache, whatever is there.
    pub fn format(mut self, layout: Layout) -> Result<Self> {
        let resizes = !self.file.is_block_device
            && self.file.size_bytes / BLOCK_BYTES != layout.size_bytes / BLOCK_BYTES;
        // The old superblock goes before the file shrinks, and the file grows before it is written.
        let grows = resizes && self.file.size_bytes < layout.size_bytes;
        if grows {
            self.resize(layout.size_bytes)?;
        }
        on_cache(&self.file, async move |device| superblock::format(&*device, &layout).await)?;
        if !self.file.is_block_device && !grows {
            self.resize(if resizes { layout.size_bytes } else { self.file.size_bytes })?;
        }
        tracing::info!(
            "formatted {} as a cache of {}",
            self.file.path.display(),
            format_size(layout.size_bytes)
        );
        Ok(Self { contents: Contents::Cache(layout), ..self })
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
    survey: Option<&Survey>,
    size_bytes: Option<u64>,
) -> Result<Layout> {
    let shown = path.display();
    let found_bytes = survey.map(|survey| survey.file.size_bytes).filter(|&bytes| bytes > 0);
    if survey.is_none() && path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        bail!("{shown} does not exist; check the path, or leave out --cache to serve without it");
    }
    let Some(size_bytes) = size_bytes.or(found_bytes) else {
        bail!("{shown} is missing or empty; check the path, or give --cache-size to create it");
    };
    if survey.is_some_and(|it| it.file.is_block_device && it.file.size_bytes < size_bytes) {
        let (wanted, found) = (format_size(size_bytes), format_size(found_bytes.unwrap_or(0)));
        bail!("{shown} has {found}, not {wanted}; lower --cache-size or leave it out");
    }
    Layout::new(random_id(), size_bytes).map_err(|error| anyhow!("{shown}: {error}"))
}

/// Formats what was surveyed, or else a new file.
pub fn make(path: &Path, survey: Option<Survey>, layout: Layout) -> Result<Survey> {
    let create = || DeviceFile::create(path, layout.size_bytes).and_then(|()| Survey::of(path));
    survey.map_or_else(create, Ok)?.format(layout)
}

pub fn survey_if_present(path: &Path) -> Result<Option<Survey>> {
    let is_missing =
        path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
    (!is_missing).then(|| Survey::of(path)).transpose()
}

/// How much dirty data a place holds, if it may hold any.
pub fn dirty_bytes(
    file: &Arc<DeviceFile>,
    layout: Layout,
    place: &CatalogEntry,
) -> Result<Option<(u64, bool)>> {
    if !place.record.may_be_dirty {
        return Ok(None);
    }
    let place = place.clone();
    let recovered = on_cache(file, async move |it| Recovered::read(&*it, layout, &place).await)?;
    Ok(Some((recovered.dirty_bytes(), recovered.damaged))
        .filter(|&(bytes, damaged)| bytes > 0 || damaged))
}

pub fn dirty_data(
    file: &Arc<DeviceFile>,
    layout: Layout,
    place: &CatalogEntry,
) -> Result<Option<String>> {
    Ok(dirty_bytes(file, layout, place)?.map(|(bytes, damaged)| {
        format!("{}{}", if damaged { "at least " } else { "" }, format_size(bytes))
    }))
}
