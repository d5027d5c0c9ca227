//! Matches disks to their places on the cache, by identity and never by the kernel's names.

use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::unistd::{AccessFlags, access};
use twox_hash::XxHash3_64;

use super::cache::{dirty_bytes, on_cache, random_id};
use super::cluster::Cluster;
use crate::cluster::membership::Listing;
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::nbd::export::NbdExport;
use crate::device::nbd::uri::NbdUri;
use crate::engine::format::catalog::{Catalog, CatalogEntry};
use crate::engine::format::layout::{Layout, MAX_DISK_BYTES, MIN_LOG_SEGMENTS};
use crate::engine::format::pool::Pool;
use crate::engine::format::record::{MAX_IDENTITY_BYTES, Record};
use crate::engine::format::superblock::has_magic;
use crate::host::file::DeviceFile;
use crate::host::identity;
use crate::units::{SECTOR_BYTES, format_size};

/// Where a disk's bytes come from.
pub enum Source {
    File(Arc<DeviceFile>),
    Nbd(Arc<NbdExport>),
    /// On a node or a gateway.
    Cluster {
        cluster: Arc<Cluster>,
        listing: Listing,
        is_read_only: bool,
    },
}

pub struct OpenDisk {
    pub source: Source,
    pub path: PathBuf,
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub is_read_only: bool,
    pub identity: String,
    pub opened: Instant,
    holds_cache: bool,
    was_asked_read_only: bool,
}

fn open_file(path: &Path, read_only: bool) -> Result<DeviceFile> {
    // Write-back would acknowledge writes that such a disk can never take.
    let is_protected = !read_only && identity::is_write_protected(path);
    let may = |how: AccessFlags| access(path, how).is_ok();
    ensure!(
        read_only || is_protected || may(AccessFlags::W_OK) || !may(AccessFlags::R_OK),
        "{} can only be read; run as root or as its owner, or give --read-only",
        path.display()
    );
    DeviceFile::open_as(path, SECTOR_BYTES, read_only || is_protected)
}

impl OpenDisk {
    pub fn open(path: &Path, read_only: bool) -> Result<Self> {
        let disk = match NbdUri::of(path).transpose().map_err(|error| anyhow!(error))? {
            Some(uri) => Self::of(Source::Nbd(Arc::new(NbdExport::open(uri, read_only)?))),
            None => Self::of(Source::File(Arc::new(open_file(path, read_only)?))),
        };
        let (shown, size_bytes) = (path.display(), disk.size_bytes);
        if disk.is_read_only && !read_only {
            tracing::warn!("{shown} is write-protected, so it is served read-only");
        }
        if size_bytes == 0 || !size_bytes.is_multiple_of(disk.sector_bytes) {
            bail!("{shown} has {size_bytes} bytes; a disk needs one or more whole sectors of 512");
        }
        if size_bytes > MAX_DISK_BYTES {
            bail!(
                "{shown} has {}; split it into disks of at most 512 TiB",
                format_size(size_bytes)
            );
        }
        Ok(Self { was_asked_read_only: read_only, ..disk })
    }

    pub fn of_cluster(cluster: Arc<Cluster>, listing: Listing, is_read_only: bool) -> Self {
        Self::of(Source::Cluster { cluster, listing, is_read_only })
    }

    fn of(source: Source) -> Self {
        let mut start = Buffer::zeroed(BLOCK);
        let (path, mut identity, (size_bytes, sector_bytes, is_read_only)) = match &source {
            Source::File(file) => {
                let _ = file.file.read_at(start.bytes_mut(), 0);
                let identity = identity::identity(file).unwrap_or_else(|| {
                    let shown = file.path.display();
                    tracing::warn!(
                        "{shown} has no serial number or UUID, so its path is its identity"
                    );
                    format!("path:{shown}")
                });
                (
                    file.path.clone(),
                    identity,
                    (file.size_bytes, file.sector_bytes, file.is_read_only),
                )
            }
            Source::Nbd(export) => {
                let (uri, shape) = (export.uri.to_string(), export.shape);
                (
                    uri.clone().into(),
                    uri,
                    (shape.size_bytes, shape.sector_bytes, export.is_read_only),
                )
            }
            Source::Cluster { listing, is_read_only, .. } => {
                let path = format!("cluster:{}", listing.name);
                let identity = format!("{path}:{:016x}", listing.id);
                (path.into(), identity, (listing.size_bytes, listing.sector_bytes, *is_read_only))
            }
        };
        if identity.len() > MAX_IDENTITY_BYTES || identity.contains(char::is_control) {
            identity = format!("hash:{:016x}", XxHash3_64::oneshot(identity.as_bytes()));
        }
        Self {
            source,
            path,
            size_bytes,
            sector_bytes,
            is_read_only,
            identity,
            opened: Instant::now(),
            holds_cache: has_magic(start.bytes()),
            was_asked_read_only: is_read_only,
        }
    }

    /// For a disk that turned out to belong to another name than its path.
    pub fn reopen(self, read_only: bool) -> Result<Self> {
        if read_only == self.was_asked_read_only {
            return Ok(self);
        }
        let path = self.path.clone();
        drop(self);
        Self::open(&path, read_only)
    }

    /// Refuses what can only be a mix-up of paths. `others` are the identities of the other disks.
    pub fn check<'a>(
        &self,
        is_known: bool,
        mut others: impl Iterator<Item = &'a str>,
    ) -> Result<()> {
        let shown = self.path.display();
        // A client may well have put a cache of its own on a disk that is known.
        ensure!(
            is_known || !self.holds_cache,
            "{shown} is a cache, not a disk; check the paths, or zero its first 4 KiB if it is no longer one"
        );
        ensure!(
            !others.any(|identity| identity == self.identity),
            "{shown} reports the same identity as another disk, {}; serve it from a daemon with another cache and state folder",
            self.identity
        );
        Ok(())
    }

    /// A loop device or a drive bay without its disk exists, but cannot be opened or is empty.
    pub fn is_missing(path: &Path) -> bool {
        match std::fs::File::open(path).and_then(|mut file| file.seek(SeekFrom::End(0))) {
            Ok(size_bytes) => size_bytes == 0,
            Err(error) => error.kind() != std::io::ErrorKind::PermissionDenied,
        }
    }
}

/// The cache of a running daemon.
pub struct Places {
    pub file: Arc<DeviceFile>,
    pub layout: Layout,
    pub pool: Arc<Pool>,
    /// The places that no worker has: free ones, and those of absent disks.
    idle: Vec<CatalogEntry>,
}

impl Places {
    pub fn new(file: Arc<DeviceFile>, mut catalog: Catalog) -> Result<Self> {
        if catalog.unreadable_records > 0 {
            let shown = file.path.display();
            bail!(
                "{shown} has a damaged record, and dirty data may belong to it; if no disk was in \
                 write-back mode, run: ringcache format --discard-dirty {shown}"
            );
        }
        let catalog = on_cache(&file, async move |device| {
            catalog.record_damage(&*device).await.map(|()| catalog)
        })?;
        let pool = Arc::new(Pool::new(catalog.free_segments()));
        Ok(Self { file, layout: catalog.layout, pool, idle: catalog.entries })
    }

    pub fn absent(&self) -> impl Iterator<Item = &CatalogEntry> {
        self.idle.iter().filter(|place| !place.record.is_free())
    }

    /// The segments that attached disks share.
    pub fn available_segments(&self) -> u32 {
        // Each absent disk must find enough for a log when it returns.
        let kept =
            self.absent().map(|it| (it.segment_numbers().len() as u32).max(MIN_LOG_SEGMENTS));
        self.layout.segments.saturating_sub(kept.sum())
    }

    pub fn knows(&self, identity: &str) -> bool {
        self.absent().any(|place| place.record.identity == identity)
    }

    pub fn dirty_bytes(&self, place: &CatalogEntry) -> Result<Option<u64>> {
        Ok(dirty_bytes(&self.file, self.layout, place)?.map(|(bytes, _)| bytes))
    }

    /// The place with this identity, else the one with this name, else a free one.
    pub fn take(
        &mut self,
        name: &str,
        identity: &str,
        attached_disks: usize,
    ) -> Result<CatalogEntry> {
        let find =
            |test: &dyn Fn(&Record) -> bool| self.idle.iter().position(|it| test(&it.record));
        let by_identity = find(&|record| !record.is_free() && record.identity == identity);
        let by_name = find(&|record| !record.is_free() && record.name == name);
        if let (Some(one), Some(other)) = (by_identity, by_name)
            && one != other
        {
            let known_as = &self.idle[one].record.name;
            bail!(
                "the cache knows this disk as {known_as}, and another as {name}; use the name {known_as}, or detach {name} first"
            );
        }
        // A file is replaced on purpose, but the kernel gives a missing drive's path to another.
        let replaced = by_name.filter(|_| by_identity.is_none()).map(|it| &self.idle[it].record);
        if let Some(old) =
            replaced.filter(|it| !it.may_be_dirty && !it.identity.starts_with("file:"))
        {
            bail!(
                "the cache knows this name as {}, and the path leads to {identity}; check the path, \
                 or if the disk was replaced, detach {name} or format the cache",
                old.identity
            );
        }
        let has_room = self.available_segments() >= (attached_disks as u32 + 1) * MIN_LOG_SEGMENTS;
        let index = by_identity.or(by_name).or_else(|| find(&Record::is_free).filter(|_| has_room));
        let index = index
            .context("the cache has no room for another disk; use a larger cache, or detach one")?;
        Ok(self.idle.remove(index))
    }

    pub fn put_back(&mut self, place: CatalogEntry) {
        self.idle.push(place);
    }

    /// Drops what the cache holds for an absent disk. It can stay known, so that it can be missed.
    pub fn release(&mut self, name: &str, stays_known: bool) -> Result<()> {
        let is_it =
            |place: &&mut CatalogEntry| !place.record.is_free() && place.record.name == name;
        let Some(place) = self.idle.iter_mut().find(is_it) else { return Ok(()) };
        let old = place.record.clone();
        let mut record = Record { revision: old.revision, ..Record::default() };
        if stays_known {
            let Record { name, identity, disk_bytes, .. } = old;
            record = Record { log_id: random_id(), name, identity, disk_bytes, ..record };
        }
        let (layout, number) = (self.layout, place.number);
        let record = on_cache(&self.file, async move |device| {
            record.write(&*device, &layout, number).await.map(|()| record)
        })
        .inspect_err(|_| self.pool.note_failed_flush())?;
        self.pool.give(place.segment_numbers());
        *place = CatalogEntry { number, record, ..CatalogEntry::default() };
        Ok(())
    }
}

/// Gives each name the device that the cache knows by that name, whichever path led to it.
/// `disks` and `names` are in the same order, and a name whose device is missing has `None`.
pub fn match_by_identity(catalog: &Catalog, names: &[&str], disks: &mut [Option<OpenDisk>]) {
    for (index, &name) in names.iter().enumerate() {
        let known =
            catalog.entries.iter().map(|it| &it.record).find(|it| !it.is_free() && it.name == name);
        let is_it = |disk: &Option<OpenDisk>| {
            disk.as_ref().zip(known).is_some_and(|(disk, record)| disk.identity == record.identity)
        };
        if let Some(found) = disks.iter().position(is_it).filter(|&found| found != index) {
            disks.swap(index, found);
            let path = disks[index].as_ref().map(|disk| disk.path.display().to_string());
            tracing::warn!(
                "{name}: the disk of this name is now at {}, and is served from there",
                path.unwrap_or_default()
            );
        }
    }
}
