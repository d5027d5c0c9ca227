//! Opens the block device, file or NBD export that is to be cached.

use std::fs::Metadata;
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};
use nix::unistd::{AccessFlags, access};

use super::drives::may_be_shared;
use super::file::DeviceFile;
use super::identity::identity;
use super::sysfs;
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::nbd::client::NbdDevice;
use crate::device::nbd::export::NbdExport;
use crate::device::nbd::uri::NbdUri;
use crate::device::ring_device::{Backing, OpenFile, RingDevice};
use crate::device::{Device, Shape};
use crate::engine::format::layout::MAX_DISK_BYTES;
use crate::engine::format::superblock::has_magic;
use crate::lifecycle::identity::Identity;
use crate::lifecycle::request::DiskKind;
use crate::runtime::executor::Runtime;
use crate::runtime::ring::{Ring, run_on_ring};
use crate::units::{SECTOR_BYTES, format_size};

enum Source {
    File(Arc<DeviceFile>),
    Nbd(Arc<NbdExport>),
}

pub struct OpenDisk {
    source: Source,
    pub path: PathBuf,
    pub identity: Identity,
    pub opened: Instant,
    pub sector_bytes: u64,
    /// Of its file or device.
    pub metadata: Option<Box<Metadata>>,
    /// Its path, if it begins with the superblock of a cache.
    pub cache_at: Option<String>,
    was_asked_read_only: bool,
}

fn open_file(path: &Path, read_only: bool) -> Result<DeviceFile> {
    // Write-back would acknowledge writes that such a disk can never take.
    let is_protected = !read_only && sysfs::is_write_protected(path);
    let may = |how: AccessFlags| access(path, how).is_ok();
    ensure!(
        read_only || is_protected || may(AccessFlags::W_OK) || !may(AccessFlags::R_OK),
        "{} can only be read; run as root or as its owner, or give --read-only",
        path.display()
    );
    DeviceFile::open_as(path, SECTOR_BYTES, read_only || is_protected)
}

fn backing(file: &DeviceFile) -> Backing {
    if file.is_block_device { Backing::BlockDevice } else { Backing::FileOnDisk }
}

/// A thread that hangs in a plain read would keep the whole process from ending.
fn read_start(file: &Arc<DeviceFile>) -> Result<Buffer> {
    let length_bytes = file.size_bytes().min(BLOCK as u64) as usize;
    let file = file.clone();
    let start = run_on_ring(move |ring, _| {
        RingDevice::open(&ring, &file, backing(&file)).read(0, Buffer::zeroed(length_bytes))
    });
    Ok(start?.unwrap_or_else(|_| Buffer::zeroed(BLOCK)))
}

/// Only advice, since a guest can write these bytes to its own raw disk.
pub fn qcow2_advice(path: &Path, start: &[u8]) -> Option<String> {
    let shown = path.display();
    start.starts_with(b"QFI\xfb").then(|| {
        format!(
            "{shown} is a qcow2 image, so clients would get the image's own bytes and not the disk in it; \
             to serve that disk, run qemu-nbd --persistent --format qcow2 --socket SOCKET {shown} \
             and give nbd+unix:///?socket=SOCKET as its path, or make it raw with qemu-img convert"
        )
    })
}

impl OpenDisk {
    /// The result may block. It says whether the disk looks as if no other host could reach it.
    pub fn privacy_check(&self) -> impl FnOnce() -> bool + use<> {
        let (file, path) = (self.file().cloned(), self.path.clone());
        move || file.is_some_and(|it| it.stamp().digest != 0) && !may_be_shared(&path)
    }

    /// `identified` runs before the disk is asked for anything, which it may never answer.
    pub fn open(path: &Path, read_only: bool, identified: impl FnOnce(&Identity)) -> Result<Self> {
        let mut is_cache = false;
        let (source, shape, path, identity) =
            match NbdUri::of(path).transpose().map_err(|error| anyhow!(error))? {
                Some(uri) => {
                    let identity = Identity::new(&uri.identity(), None);
                    identified(&identity);
                    let export = Arc::new(NbdExport::open(uri, read_only)?);
                    let (size_bytes, sector_bytes) =
                        (export.shape.size_bytes, export.shape.sector_bytes);
                    let shape =
                        Shape { size_bytes, sector_bytes, is_read_only: export.is_read_only };
                    let uri = PathBuf::from(export.uri.to_string());
                    (Source::Nbd(export), shape, uri, identity)
                }
                None => {
                    let file = Arc::new(open_file(path, read_only)?);
                    let (shape, identity) = (file.shape(), identity(path));
                    identified(&identity);
                    let start = read_start(&file)?;
                    is_cache = has_magic(start.block(0));
                    if let Some(advice) = qcow2_advice(path, start.bytes()) {
                        // A new image ends within a sector, and so cannot be served as it is.
                        ensure!(shape.size_bytes.is_multiple_of(shape.sector_bytes), advice);
                        tracing::warn!("{advice}");
                    }
                    (Source::File(file), shape, path.to_owned(), identity)
                }
            };
        let (shown, size_bytes) = (path.display().to_string(), shape.size_bytes);
        if shape.is_read_only && !read_only {
            tracing::warn!("{shown} is write-protected, so it is served read-only");
        }
        if size_bytes == 0 || !size_bytes.is_multiple_of(shape.sector_bytes) {
            bail!("{shown} has {size_bytes} bytes; a disk needs one or more whole sectors of 512");
        }
        if size_bytes > MAX_DISK_BYTES {
            bail!(
                "{shown} has {}; split it into disks of at most 512 TiB",
                format_size(size_bytes)
            );
        }
        let (opened, cache_at) = (Instant::now(), is_cache.then_some(shown));
        let metadata = if let Source::File(it) = &source {
            it.file.metadata().ok().map(Box::new)
        } else {
            None
        };
        Ok(Self {
            source,
            path,
            identity,
            opened,
            sector_bytes: shape.sector_bytes,
            metadata,
            cache_at,
            was_asked_read_only: read_only,
        })
    }

    /// For a disk that turned out to belong to another name than its path.
    pub fn reopen(self, read_only: bool) -> Result<Self> {
        if read_only == self.was_asked_read_only {
            return Ok(self);
        }
        let path = self.path.clone();
        drop(self);
        Self::open(&path, read_only, |_| {})
    }

    pub fn file(&self) -> Option<&Arc<DeviceFile>> {
        if let Source::File(file) = &self.source { Some(file) } else { None }
    }

    pub fn into_device(self, ring: &Rc<Ring>, runtime: &Rc<Runtime>) -> (Rc<dyn Device>, DiskKind) {
        match self.source {
            Source::File(file) => (RingDevice::open(ring, &file, backing(&file)), DiskKind::Local),
            Source::Nbd(export) => {
                let kind =
                    if export.needs_flushes() { DiskKind::Networked } else { DiskKind::Local };
                (NbdDevice::open(ring, runtime, export), kind)
            }
        }
    }

    /// A loop device or a drive bay without its disk exists, but cannot be opened or is empty.
    pub fn is_missing(path: &Path) -> bool {
        match std::fs::File::open(path).and_then(|mut file| file.seek(SeekFrom::End(0))) {
            Ok(size_bytes) => size_bytes == 0,
            Err(error) => error.kind() != std::io::ErrorKind::PermissionDenied,
        }
    }
}
