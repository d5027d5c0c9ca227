//! Opens a block device or file for this process alone.

#![allow(unsafe_code)]

use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};
use nix::unistd::{Whence, lseek};

use super::locks::lock;
use super::{holders, mounts, stamp, sysfs};
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::ring_device::OpenFile;
use crate::device::{PreferredSizes, Shape, Stamp};
use crate::lifecycle::cache::Unusable;
use crate::units::{BLOCK_BYTES, SECTOR_BYTES, format_size};

/// A killed daemon holds its devices until its last I/O has ended.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);

/// A device that something known has: a mount, a volume or a process.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InUse(String);

nix::ioctl_read_bad!(logical_sector_bytes, libc::BLKSSZGET, libc::c_int);
nix::ioctl_read_bad!(get_inode_flags, libc::FS_IOC_GETFLAGS, libc::c_int);
nix::ioctl_write_ptr_bad!(set_inode_flags, libc::FS_IOC_SETFLAGS, libc::c_int);
nix::ioctl_write_ptr_bad!(discard_bytes, nix::request_code_none!(0x12, 119), [u64; 2]);
const NO_COPY_ON_WRITE: libc::c_int = 0x0080_0000;

pub struct DeviceFile {
    pub path: PathBuf,
    pub file: File,
    size_bytes: AtomicU64,
    pub sector_bytes: u64,
    pub is_block_device: bool,
    pub is_read_only: bool,
    is_rotational: bool,
    preferred_sizes: PreferredSizes,
    discard_zeroes: bool,
    /// The file behind a loop device, locked so that nobody takes the same bytes by that name.
    _backing: Option<File>,
}

impl DeviceFile {
    /// A file has sectors of 512 bytes, or of `unit_bytes` if only those allow direct I/O.
    pub fn open(path: &Path, unit_bytes: u64) -> Result<Self> {
        Self::open_as(path, unit_bytes, false)
    }

    pub fn open_as(path: &Path, unit_bytes: u64, is_read_only: bool) -> Result<Self> {
        let shown = path.display();
        let metadata = std::fs::metadata(path).map_err(|error| explain(path, error))?;
        let is_block_device = metadata.file_type().is_block_device();
        if !is_block_device && !metadata.is_file() {
            bail!("{shown} is neither a block device nor a regular file; check the path");
        }
        let started = Instant::now();
        let (mut file, backing) = loop {
            match claim(path, &metadata, is_read_only) {
                Ok(files) => break files,
                Err(error) if error.kind() != io::ErrorKind::ResourceBusy => {
                    return Err(explain(path, error));
                }
                Err(_) if started.elapsed() < BUSY_PATIENCE => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                Err(_) => {
                    let holder = holders::known_holder(&metadata);
                    let who = holder.as_deref().unwrap_or(holders::UNKNOWN_HOLDER);
                    let problem = format!("{shown} is in use: {who}; release it and try again");
                    // A write that hangs holds a device after its process has gone.
                    return Err(
                        holder.map_or(Unusable(problem.clone()).into(), |_| InUse(problem).into())
                    );
                }
            }
        };
        let size_bytes = file.seek(SeekFrom::End(0)).with_context(|| format!("{shown}"))?;
        let mut sector_bytes = SECTOR_BYTES as libc::c_int;
        if is_block_device {
            // SAFETY: this request writes one int, to the variable given.
            unsafe { logical_sector_bytes(file.as_raw_fd(), &mut sector_bytes) }
                .with_context(|| format!("cannot read the sector size of {shown}"))?;
        }
        let sector_bytes = sector_bytes as u64;
        if sector_bytes > BLOCK_BYTES {
            bail!("{shown} has sectors of {sector_bytes} bytes; use a device with at most 4096");
        }
        // A trial read proves nothing where a file has no data, so the smaller unit needs the
        // kernel's word.
        let smallest =
            (is_block_device || direct_io_alignment(&file).is_some()).then_some(sector_bytes);
        let mut units = smallest.into_iter().chain([unit_bytes.max(sector_bytes)]);
        let sector_bytes = units.find(|&it| enable_direct_io(&file, it)).unwrap_or_else(|| {
            tracing::warn!("{shown} takes no direct I/O of this size, so the page cache is used");
            sector_bytes
        });
        let path = path.to_owned();
        Ok(Self {
            path,
            file,
            size_bytes: size_bytes.into(),
            sector_bytes,
            is_block_device,
            is_read_only,
            is_rotational: sysfs::is_rotational(&metadata),
            preferred_sizes: sysfs::preferred_sizes(&metadata),
            // No device promises that, but a loop device makes a hole in its file.
            discard_zeroes: !is_block_device
                || sysfs::whole_backing_file(&metadata)
                    .is_some_and(|it| mounts::can_have_holes(&it)),
            _backing: backing,
        })
    }

    /// Makes a new file with its space reserved, so that a full filesystem cannot fail it later.
    pub fn create(path: &Path, size_bytes: u64) -> Result<()> {
        let (shown, size) = (path.display(), format_size(size_bytes));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        let file =
            file.map_err(|error| anyhow!("cannot create {shown}: {error}; check the path"))?;
        let made = reserve(&file, size_bytes).and_then(|()| {
            file.sync_all()?;
            let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
            File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
        });
        made.map_err(|error| {
            let _ = std::fs::remove_file(path);
            anyhow!(
                "cannot create {shown} with {size}: {error}; free space or choose a smaller size"
            )
        })
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(Relaxed)
    }

    /// Returns the size that it has now, and takes that up if it is more.
    pub fn measure(&self) -> io::Result<u64> {
        (&self.file)
            .seek(SeekFrom::End(0))
            .inspect(|&bytes| _ = self.size_bytes.fetch_max(bytes, Relaxed))
    }

    /// Gives an existing file a new length, with its space reserved. It does not flush, since that
    /// could swallow an error which the log must hear of.
    pub fn resize(&self, size_bytes: u64) -> Result<()> {
        if let Err(error) = reserve(&self.file, size_bytes) {
            let _ = self.file.set_len(self.size_bytes());
            let (shown, size) = (self.path.display(), format_size(size_bytes));
            bail!("cannot give {shown} {size}: {error}; free space or choose a smaller size");
        }
        self.size_bytes.store(size_bytes, Relaxed);
        Ok(())
    }

    /// If so, its reserved space does not keep its writes from failing on a full filesystem.
    pub fn is_copied_on_write(&self) -> bool {
        !self.is_block_device
            && fstatfs(&self.file).is_ok_and(|it| it.filesystem_type() == BTRFS_SUPER_MAGIC)
            && inode_flags(&self.file).is_some_and(|flags| flags & NO_COPY_ON_WRITE == 0)
    }

    /// What follows the last whole block, which direct I/O cannot always read.
    pub fn read_tail(&self) -> Result<Vec<u8>> {
        let mut tail: Vec<u8> = vec![0; (self.size_bytes() % BLOCK_BYTES) as usize];
        let offset_bytes = self.size_bytes() - tail.len() as u64;
        File::open(&self.path)
            .and_then(|file| file.read_exact_at(&mut tail, offset_bytes))
            .map_err(|error| {
                anyhow!("cannot read {}: {error}; check the device", self.path.display())
            })?;
        Ok(tail)
    }

    /// Starts writing out whatever the page cache holds for the device.
    pub fn start_writeback(&self) {
        // SAFETY: this call takes only integers.
        unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
    }

    /// Where the first 4,096 stretches of data in a sparse file begin.
    pub fn data_offsets(&self) -> Vec<u64> {
        let data = |from: i64| lseek(&self.file, from, Whence::SeekData).ok();
        let next = |&start: &i64| data(lseek(&self.file, start, Whence::SeekHole).ok()?);
        std::iter::successors(data(0), next).take(4096).map(|offset| offset as u64).collect()
    }
}

impl OpenFile for DeviceFile {
    fn is_rotational(&self) -> bool {
        self.is_rotational
    }

    fn preferred_sizes(&self) -> PreferredSizes {
        self.preferred_sizes
    }

    fn discard(&self, bytes: Range<u64>) -> io::Result<()> {
        // SAFETY: this request reads a start and a length, from the array given.
        unsafe { discard_bytes(self.file.as_raw_fd(), &[bytes.start, bytes.end - bytes.start]) }?;
        Ok(())
    }

    fn discard_zeroes(&self) -> bool {
        self.discard_zeroes
    }

    /// It goes in steps, since a search for the next hole may cover the whole file.
    fn holes(&self, bytes: Range<u64>) -> Vec<Range<u64>> {
        const STEP_BYTES: u64 = 16 * BLOCK_BYTES;
        let (mut holes, mut start) = (Vec::new(), bytes.start);
        while start < bytes.end {
            let data_start = match lseek(&self.file, start as i64, Whence::SeekData) {
                Ok(offset_bytes) => offset_bytes as u64 / BLOCK_BYTES * BLOCK_BYTES,
                Err(nix::Error::ENXIO) => bytes.end,
                Err(_) => break,
            };
            holes.extend(Some(start..data_start.min(bytes.end)).filter(|it| !it.is_empty()));
            start = (data_start.max(start) + 1).next_multiple_of(STEP_BYTES);
        }
        holes
    }

    fn file(&self) -> &File {
        &self.file
    }

    fn shape(&self) -> Shape {
        let &Self { sector_bytes, is_read_only, .. } = self;
        Shape { size_bytes: self.size_bytes(), sector_bytes, is_read_only }
    }

    fn measure(&self) -> io::Result<u64> {
        self.measure()
    }

    fn stamp(&self) -> Stamp {
        stamp::stamp(&self.file)
    }
}

fn inode_flags(file: &File) -> Option<libc::c_int> {
    let mut flags: libc::c_int = 0;
    // SAFETY: this request writes one int, to the variable given.
    unsafe { get_inode_flags(file.as_raw_fd(), &mut flags) }.ok().map(|_| flags)
}

fn reserve(file: &File, size_bytes: u64) -> io::Result<()> {
    // On btrfs each overwrite would need new space. Only an empty file takes this flag.
    if let (0, Some(flags)) = (file.metadata()?.len(), inode_flags(file)) {
        // SAFETY: this request reads one int. Other filesystems refuse it, and need none.
        let _ = unsafe { set_inode_flags(file.as_raw_fd(), &(flags | NO_COPY_ON_WRITE)) };
    }
    match fallocate(file, FallocateFlags::empty(), 0, size_bytes as i64) {
        Ok(()) | Err(Errno::EOPNOTSUPP) => file.set_len(size_bytes),
        Err(errno) => Err(errno.into()),
    }
}

fn explain(path: &Path, error: io::Error) -> anyhow::Error {
    let next = match error.kind() {
        io::ErrorKind::PermissionDenied => "run as root or as its owner",
        _ => "check the path",
    };
    anyhow!("cannot open {}: {error}; {next}", path.display())
}

/// Fails with `ResourceBusy` if anyone else has the device.
fn claim(path: &Path, metadata: &Metadata, is_read_only: bool) -> io::Result<(File, Option<File>)> {
    let mut options = OpenOptions::new();
    options.read(true).write(!is_read_only);
    if metadata.is_file() {
        let file = options.open(path)?;
        lock(&file, !is_read_only)?;
        if holders::loop_device_over(metadata).is_some() {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        return Ok((file, None));
    }
    let file = options.custom_flags(libc::O_EXCL).open(path)?;
    let backing = sysfs::whole_backing_file(metadata).and_then(|path| File::open(path).ok());
    backing.as_ref().map(|it| lock(it, !is_read_only)).transpose()?;
    Ok((file, backing))
}

/// In bytes, and 0 for no direct I/O at all. Linux tells it since 6.1, for most filesystems.
fn direct_io_alignment(file: &File) -> Option<u64> {
    // SAFETY: all zeroes is a valid `statx`.
    let mut facts: libc::statx = unsafe { std::mem::zeroed() };
    let (flags, wanted) = (libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN);
    // SAFETY: the path is a C string, and the call writes one `statx`, to the variable given.
    unsafe { libc::statx(file.as_raw_fd(), c"".as_ptr(), flags, wanted, &mut facts) };
    let alignment = facts.stx_dio_offset_align.max(facts.stx_dio_mem_align);
    (facts.stx_mask & wanted != 0).then_some(alignment.into())
}

fn enable_direct_io(file: &File, unit_bytes: u64) -> bool {
    if fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_err() {
        return false;
    }
    let usable = if let Some(needed) = direct_io_alignment(file) {
        (1..=unit_bytes).contains(&needed)
    } else {
        let mut buffer = Buffer::new(2 * BLOCK);
        let unit = buffer.part_mut(unit_bytes as usize..2 * unit_bytes as usize);
        !file.read_at(unit, 0).is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput)
    };
    if !usable {
        let _ = fcntl(file, FcntlArg::F_SETFL(OFlag::empty()));
    }
    usable
}
