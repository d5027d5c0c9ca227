//! Names who issued a request: its cgroup if that says anything, or else its process.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use cache_ebpf::Issuer;
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, fstatfs};
use rustc_hash::FxHashMap;

use crate::model::category::OwnerId;
use crate::model::owner::{OwnerNames, name_from_bytes};

const MAX_REMEMBERED: usize = 8192;
const ROOT_CGROUP_ID: u64 = 1;
const FILEID_KERNFS: i32 = 0xfe;

pub(super) struct Owners {
    pub names: OwnerNames,
    cgroup_mount: Option<File>,
    remembered: FxHashMap<Issuer, OwnerId>,
}

impl Owners {
    pub(super) fn new() -> Self {
        let mut mounts =
            ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].into_iter().flat_map(File::open);
        let is_unified = |mount: &File| {
            fstatfs(mount).is_ok_and(|about| about.filesystem_type() == CGROUP2_SUPER_MAGIC)
        };
        let cgroup_mount = mounts.find(is_unified);
        Self { names: OwnerNames::default(), cgroup_mount, remembered: FxHashMap::default() }
    }

    /// Unknown, for a new owner once the names are full.
    pub(super) fn of(&mut self, issuer: &Issuer) -> OwnerId {
        if let Some(&owner) = self.remembered.get(issuer) {
            return owner;
        }
        // The issuer's own cgroup is the more exact. Writeback and version 1 have only the other.
        let charged = issuer.group_name.split(|&byte| byte == 0).next().filter(|it| !it.is_empty());
        let cgroup = self.cgroup_name(issuer.cgroup_id).or(charged.map(name_from_bytes));
        let name = owner_name(cgroup, &issuer.process_name);
        let owner = self.names.intern(&name).unwrap_or(OwnerId::UNKNOWN);
        if self.remembered.len() == MAX_REMEMBERED {
            self.remembered.clear();
        }
        self.remembered.insert(*issuer, owner);
        owner
    }

    /// A cgroup's id is the file handle of its folder.
    fn cgroup_name(&self, id: u64) -> Option<String> {
        #[repr(C)]
        struct FileHandle {
            length_bytes: u32,
            kind: i32,
            id: u64,
        }
        let mount = self.cgroup_mount.as_ref().filter(|_| id != ROOT_CGROUP_ID)?.as_raw_fd();
        let handle = FileHandle { length_bytes: 8, kind: FILEID_KERNFS, id };
        let flags = libc::O_PATH | libc::O_CLOEXEC;
        // SAFETY: the handle is laid out as `struct file_handle` with its eight bytes, and outlives
        // the call. A result that is not negative is a new descriptor, which nothing else owns.
        let folder = unsafe {
            let fd = libc::syscall(libc::SYS_open_by_handle_at, mount, &raw const handle, flags);
            (fd >= 0).then(|| OwnedFd::from_raw_fd(fd as i32))
        }?;
        let path = fs::read_link(format!("/proc/self/fd/{}", folder.as_raw_fd())).ok()?;
        Some(name_from_bytes(path.file_name()?.as_encoded_bytes()))
    }
}

fn owner_name(cgroup: Option<String>, process_name: &[u8]) -> String {
    // A login session holds whatever its user runs.
    let is_login = |name: &str| name.starts_with("session-") && name.ends_with(".scope");
    cgroup.filter(|name| !is_login(name)).unwrap_or_else(|| {
        // Kernel threads have names such as `kworker/u8:2` and `jbd2/sdb1-8`.
        let stem = process_name.split(|byte| b"\0/".contains(byte)).next();
        name_from_bytes(stem.unwrap_or_default())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_is_named_by_its_cgroup_and_the_rest_by_process() {
        assert_eq!(owner_name(Some("db.service".into()), b"postgres\0"), "db.service");
        assert_eq!(owner_name(Some("session-3.scope".into()), b"tar\0sh"), "tar");
        assert_eq!(owner_name(None, b"kworker/u8:2\0"), "kworker");
        assert_eq!(owner_name(None, b"caf\xe9\0"), "caf\\xe9");
    }
}
