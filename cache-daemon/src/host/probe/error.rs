//! Why the probe cannot do its job, and what to do about it.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};

use cache_ebpf::MAX_DEVICES;

use crate::text::printable;

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error("the probe needs root (or CAP_BPF and CAP_PERFMON); run ringcache with sudo")]
    NotPermitted,
    #[error(
        "the probe cannot read the kernel's type information in {path}: {cause}; \
         use a kernel built with CONFIG_DEBUG_INFO_BTF, as those of Debian and Ubuntu are"
    )]
    NoBtf { path: &'static str, cause: io::Error },
    #[error("the kernel's type information lacks {0}; the probe needs Linux 5.15 or later")]
    UnknownKernel(String),
    #[error("the kernel refused the probe: {0}; please report this with the output of `uname -a`")]
    Refused(String),
    #[error("cannot watch {}: {cause}; `lsblk` lists the block devices", shown(path))]
    NoDevice { path: PathBuf, cause: io::Error },
    #[error("{} is the same device as one that is already watched; name it once", shown(.0))]
    WatchedTwice(PathBuf),
    #[error("the probe watches at most {MAX_DEVICES} devices; name fewer")]
    TooManyDevices,
    #[error("no rotational disk was found; name the devices, which `lsblk` lists")]
    NoRotationalDisk,
}

impl ProbeError {
    /// The user named the wrong devices. Otherwise it is the host that cannot run the probe.
    pub fn is_about_devices(&self) -> bool {
        matches!(self, Self::NoDevice { .. } | Self::WatchedTwice(_) | Self::TooManyDevices)
    }

    /// For an error from aya.
    pub(super) fn from_kernel(error: impl Error + 'static) -> Self {
        let causes: Vec<&(dyn Error + 'static)> =
            std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source()).collect();
        // The verifier refuses with EACCES, which has the same `ErrorKind`.
        let mut codes = causes.iter().filter_map(|cause| cause.downcast_ref::<io::Error>());
        if codes.any(|cause| cause.raw_os_error() == Some(libc::EPERM)) {
            return Self::NotPermitted;
        }
        Self::Refused(causes.iter().map(ToString::to_string).collect::<Vec<String>>().join(": "))
    }
}
