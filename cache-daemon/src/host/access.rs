//! Lets groups connect to the daemon's sockets.

#![allow(unsafe_code, reason = "this is a boundary with the kernel")]

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, lchown};
use std::path::Path;

use anyhow::{Result, anyhow};
use nix::NixPath;
use nix::errno::Errno;
use nix::unistd::{Gid, Group};

/// The kernel's form of an access control list, from `include/uapi/linux/posix_acl_xattr.h`.
const ACL_VERSION: u32 = 2;
const ACL_OWNER: u16 = 0x01;
const ACL_OWNING_GROUP: u16 = 0x04;
const ACL_GROUP: u16 = 0x08;
const ACL_MASK: u16 = 0x10;
const ACL_OTHERS: u16 = 0x20;
const READ_AND_WRITE: u16 = 6;

/// By its name or its number.
pub fn find_group(name: &str) -> Result<Gid> {
    let found = Group::from_name(name).ok().flatten().map(|group| group.gid);
    found
        .or_else(|| name.parse().ok().filter(|&it| it != u32::MAX).map(Gid::from_raw))
        .ok_or_else(|| anyhow!("there is no group {name:?}; check socket-group with getent group"))
}

/// Lets everybody reach what is in a folder by its name, and not list it.
pub fn let_through(folder: &Path) -> Result<()> {
    let widen = || {
        let mode = fs::metadata(folder)?.permissions().mode();
        fs::set_permissions(folder, Permissions::from_mode(mode | 0o011))
    };
    widen().map_err(|error| anyhow!("cannot open {} to the group: {error}", folder.display()))
}

/// For a socket in a folder of the run directory.
pub fn make_socket_folder(socket: &Path, is_for_group: bool) -> Result<()> {
    let folder = socket.parent().unwrap_or(socket);
    fs::create_dir_all(folder)
        .map_err(|error| anyhow!("cannot make {}: {error}; check --run-dir", folder.display()))?;
    folder.ancestors().take(2).filter(|_| is_for_group).try_for_each(let_through)
}

fn set_access_list(socket: &Path, groups: &[Gid]) -> io::Result<()> {
    let mut ids: Vec<u32> = groups.iter().map(|group| group.as_raw()).collect();
    ids.sort_unstable();
    ids.dedup();
    let mut list: Vec<u8> = ACL_VERSION.to_le_bytes().into();
    let entries = [(ACL_OWNER, 0), (ACL_OWNING_GROUP, 0)].into_iter();
    let entries = entries.chain(ids.into_iter().map(|id| (ACL_GROUP, id)));
    for (tag, id) in entries.chain([(ACL_MASK, 0), (ACL_OTHERS, 0)]) {
        let rights = if tag == ACL_OTHERS { 0 } else { READ_AND_WRITE };
        list.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    let (name, value) = (c"system.posix_acl_access".as_ptr(), list.as_ptr().cast());
    // SAFETY: the path and the name are C strings, and the value has that length.
    let set = socket
        .with_nix_path(|it| unsafe { libc::lsetxattr(it.as_ptr(), name, value, list.len(), 0) });
    Ok(Errno::result(set?).map(drop)?)
}

/// The first group owns the socket, and any others are in its access control list.
pub fn grant(socket: &Path, groups: &[Gid]) -> Result<()> {
    let Some(first) = groups.first() else { return Ok(()) };
    let shown = socket.display();
    lchown(socket, None, Some(first.as_raw()))
        .and_then(|()| fs::set_permissions(socket, Permissions::from_mode(0o660)))
        .map_err(|error| {
            anyhow!("cannot give {shown} to group {first}: {error}; run as root or as its member")
        })?;
    if groups.iter().any(|group| group != first)
        && let Err(error) = set_access_list(socket, groups)
    {
        tracing::warn!(
            "only group {first} can connect to {shown}: {error}; put it on a filesystem with ACLs"
        );
    }
    Ok(())
}
