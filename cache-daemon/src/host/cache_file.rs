//! The devices and files of a cache on this host.

use std::any::Any;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use twox_hash::XxHash3_64;

use super::disk::OpenDisk;
use super::drives::{fails_with, shared_drive};
use super::file::DeviceFile;
use super::identity::cache_identity;
use super::mounts::{missing_mount, mount_point};
use super::process::random_seed;
use super::sysfs::is_same_file;
use crate::device::Device;
use crate::device::ring_device::{Backing, RingDevice};
use crate::device::watchdog::{DEFAULT_IO_TIMEOUT_NS, LateChanges};
use crate::engine::format::layout::Layout;
use crate::engine::members::reach::{Opener, Reach};
use crate::engine::members::roster::{Member, MemberFile};
use crate::engine::settings::StartLimits;
use crate::lifecycle::cache::{NotMounted, Unusable};
use crate::lifecycle::files::{CacheAccess, CacheFiles};
use crate::lifecycle::format::DataHints;
use crate::lifecycle::markers::{CacheLabel, CachePlace, StateFolder};
use crate::runtime::ring::{Ring, run_aside};
use crate::units::BLOCK_BYTES;

/// A file that has changed more recently than this may still be being copied.
const SETTLING: Duration = Duration::from_secs(2);

impl MemberFile for DeviceFile {
    fn size_bytes(&self) -> u64 {
        self.size_bytes()
    }

    fn is_file(&self) -> bool {
        !self.is_block_device
    }

    fn fit(&self, size_bytes: Option<u64>) -> Result<()> {
        match size_bytes.filter(|_| !self.is_block_device) {
            Some(size_bytes) => self.resize(size_bytes),
            None => Ok(self.measure().map(drop)?),
        }
    }

    fn is_at(&self, path: &Path) -> bool {
        let both = self.file.metadata().and_then(|own| Ok((own, path.metadata()?)));
        both.is_ok_and(|(own, other)| is_same_file(&own, &other))
    }

    fn is_deleted(&self) -> bool {
        !self.is_block_device && self.file.metadata().is_ok_and(|it| it.nlink() == 0)
    }
}

fn device_file(file: &dyn MemberFile) -> &DeviceFile {
    (file as &dyn Any).downcast_ref().expect("the host opens every member")
}

/// Reaches members through one thread's ring.
pub struct RingOpener(pub Rc<Ring>);

impl Opener for RingOpener {
    fn open(&self, file: &Arc<dyn MemberFile>) -> Rc<dyn Device> {
        let file = (file.clone() as Arc<dyn Any + Send + Sync>).downcast::<DeviceFile>();
        let file = file.expect("the host opens every member");
        let backing =
            if file.is_block_device { Backing::BlockDevice } else { Backing::FileOnFlash };
        RingDevice::open(&self.0, &file, backing)
    }

    fn keep(&self, late_changes: LateChanges) {
        self.0.keep(late_changes);
    }
}

/// Without a state folder, a file is made wherever its path leads.
pub struct HostFiles(pub Option<StateFolder>);

impl CacheFiles for HostFiles {
    fn open(&self, path: &Path) -> Result<Option<Arc<dyn MemberFile>>> {
        if path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Ok(None);
        }
        match DeviceFile::open(path, BLOCK_BYTES) {
            Ok(file) => Ok(Some(Arc::new(file))),
            Err(error) if OpenDisk::is_missing(path) => bail!(Unusable(format!("{error:#}"))),
            Err(error) => Err(error),
        }
    }

    /// A new file must not be made in the folder that an SSD's filesystem should cover.
    fn check_place(&self, path: &Path) -> Result<()> {
        if let Some(folder) = &self.0 {
            let (here, mount_point) = (place_of(path).path, mount_point(path));
            let is_mounted = |hash: u64| mount_point.ancestors().any(|it| hash_of(it) == hash);
            let earlier = folder.cache_places().into_iter().flatten().filter(|it| it.path == here);
            let earlier: Vec<bool> = earlier.map(|place| is_mounted(place.mount_point)).collect();
            if missing_mount(path).is_some() || !earlier.is_empty() && !earlier.contains(&true) {
                bail!(NotMounted(path.display().to_string()));
            }
        }
        if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            let next = "check the path, or leave out --cache to serve without it";
            bail!(Unusable(format!("{} does not exist; {next}", path.display())));
        }
        Ok(())
    }

    fn create(&self, path: &Path, size_bytes: u64) -> Result<()> {
        DeviceFile::create(path, size_bytes)
    }

    fn is_settled(&self, path: &Path) -> bool {
        let modified =
            path.metadata().ok().filter(|it| it.is_file()).and_then(|it| it.modified().ok());
        modified.and_then(|time| time.elapsed().ok()).is_none_or(|age| age > SETTLING)
    }

    fn data_hints(&self, file: &dyn MemberFile) -> Result<DataHints> {
        let file = device_file(file);
        let offsets = if file.is_block_device { Vec::new() } else { file.data_offsets() };
        Ok(DataHints { offsets, has_tail: file.read_tail()?.iter().any(|&byte| byte != 0) })
    }

    fn label(&self, path: &Path) -> CacheLabel {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        CacheLabel {
            path: path.display().to_string(),
            device: cache_identity(&path),
            cache_id: None,
            place: place_of(&path),
        }
    }

    fn new_layout(&self, size_bytes: u64) -> Result<Layout, String> {
        Layout::new(random_seed(), size_bytes)
    }

    fn warnings(&self, members: &[Arc<Member>]) -> Vec<String> {
        let copied = members.iter().filter(|it| device_file(&*it.file).is_copied_on_write());
        let copied = copied.map(|member| {
            format!(
                "btrfs copies {} on write, so it fails when that filesystem is full; move the \
                 cache to a new file, which is not copied, with: ringcache set --cache PATH",
                member.path.display()
            )
        });
        let [one, other, ..] = members else { return copied.collect() };
        let shared = warn_of_shared_drive(&one.path, &other.path);
        copied.chain(shared.or_else(|| warn_of_folder(self.0.as_ref()?, members))).collect()
    }
}

/// The folder is what tells a start that a member which comes up alone has every write.
fn warn_of_folder(folder: &StateFolder, members: &[Arc<Member>]) -> Option<String> {
    let folder = folder.store.to_string();
    let member = members.iter().find(|it| fails_with(Path::new(&folder), &it.path))?;
    Some(format!(
        "the state folder {folder} is on the drive of {}, and fails with it; put the folder on a \
         third drive or a mirrored filesystem, and set --state-dir",
        member.path.display()
    ))
}

pub fn warn_of_shared_drive(one: &Path, other: &Path) -> Option<String> {
    let (drive, one, other) = (shared_drive(one, other)?, one.display(), other.display());
    Some(format!(
        "{one} and {other} are both on {drive}, and fail with it; put the mirror on another drive"
    ))
}

/// For commands that run without a daemon.
pub fn with_access<T: Send + 'static>(
    work: impl AsyncFnOnce(CacheAccess) -> Result<T> + Send + 'static,
) -> Result<T> {
    run_aside(async move |ring, runtime| {
        let reach = Reach::new(&runtime, DEFAULT_IO_TIMEOUT_NS, RingOpener(ring));
        work(CacheAccess {
            reach,
            files: Arc::new(HostFiles(None)),
            scanned_segments: StartLimits::NONE.scanned_segments,
        })
        .await
    })?
}

fn hash_of(path: &Path) -> u64 {
    XxHash3_64::oneshot(path.as_os_str().as_bytes())
}

pub fn place_of(path: &Path) -> CachePlace {
    let whole = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    CachePlace { path: hash_of(&whole), mount_point: hash_of(&mount_point(path)) }
}
