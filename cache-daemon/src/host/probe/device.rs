//! Names a block device as the kernel does, without opening it.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::ProbeError;

/// A whole disk, which includes its partitions, or one partition.
#[derive(Clone, Debug)]
pub struct BlockDevice {
    pub(super) path: PathBuf,
    /// The kernel's own `dev_t`, which differs from that of user space.
    pub(super) number: u32,
}

pub(super) fn kernel_number(number: u64) -> u32 {
    libc::major(number) << 20 | libc::minor(number)
}

impl BlockDevice {
    pub fn find(path: &Path) -> Result<Self, ProbeError> {
        let fault = |cause: io::Error| ProbeError::NoDevice { path: path.to_owned(), cause };
        let metadata = fs::metadata(path).map_err(fault)?;
        if !metadata.file_type().is_block_device() {
            return Err(fault(io::Error::other("it is not a block device")));
        }
        let number = kernel_number(metadata.rdev());
        Ok(Self { path: path.to_owned(), number })
    }

    /// Otherwise the kernel drops flushes before the probe can see them.
    pub fn takes_flushes(&self) -> bool {
        let read = |queue: &str| {
            fs::read_to_string(format!("{}/{queue}/write_cache", self.sysfs_folder()))
        };
        !read("queue").or_else(|_| read("../queue")).is_ok_and(|it| it.trim() == "write through")
    }

    pub(super) fn sysfs_folder(&self) -> String {
        format!("/sys/dev/block/{}:{}", self.number >> 20, self.number & 0xf_ffff)
    }

    /// The last part of its path, such as `sdb`.
    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }
}
