//! Where filesystems are mounted, and where they are meant to be.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf, absolute};

/// A field of fstab has octal escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes: Vec<u8> = Vec::new();
    while let [first, rest @ ..] = field {
        let digits =
            rest.get(..3).filter(|_| *first == b'\\').and_then(|it| str::from_utf8(it).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[escaped.map_or(0, |_| 3)..];
    }
    bytes
}

/// The fields of each line of a table of mounts.
pub fn entries(table: &[u8]) -> impl Iterator<Item = Vec<PathBuf>> {
    let lines = table.split(|&byte| byte == b'\n').filter(|it| !it.trim_ascii().starts_with(b"#"));
    lines.map(|line| {
        let fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        fields.map(|field| OsString::from_vec(unescape(field)).into()).collect()
    })
}

/// With the links resolved in as much of it as exists.
fn resolve(path: &Path) -> PathBuf {
    let path = absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolved =
        |start: &Path| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?));
    path.ancestors().find_map(resolved).unwrap_or_else(|| path.clone())
}

/// The deepest of a table's mount points that a path lies beneath.
fn deepest(table: &str, path: &Path) -> Option<PathBuf> {
    let (table, path) = (std::fs::read(table).ok()?, resolve(path));
    let places = entries(&table).filter_map(|fields| fields.into_iter().nth(1));
    places.filter(|place| path.starts_with(place)).max_by_key(|place| place.components().count())
}

pub fn mount_point(path: &Path) -> PathBuf {
    deepest("/proc/self/mounts", path).unwrap_or_else(|| "/".into())
}

/// The kind and the device number of the filesystem that a resolved path is on. This asks nobody.
fn filesystem_of(path: &Path) -> Option<(String, u64)> {
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let above = entries(&table).filter(|it| it.get(4).is_some_and(|place| path.starts_with(place)));
    let fields = above.max_by_key(|fields| fields[4].components().count())?;
    let kind = fields.iter().skip_while(|it| it.as_os_str() != "-").nth(1)?.to_str()?;
    let (major, minor) = fields[2].to_str()?.split_once(':')?;
    Some((kind.to_owned(), libc::makedev(major.parse().ok()?, minor.parse().ok()?)))
}

/// That number, if a server or a process has to answer for the filesystem's files.
pub fn served_filesystem(path: &Path) -> Option<u64> {
    const SERVED: [&str; 6] = ["fuse", "nfs", "cifs", "smb", "ceph", "9p"];
    let (kind, number) = filesystem_of(path)?;
    SERVED.iter().any(|served| kind.starts_with(served)).then_some(number)
}

/// For a resolved path. Elsewhere a loop device may report a discard that has not happened.
pub fn can_have_holes(path: &Path) -> bool {
    const SPARSE: [&str; 6] = ["ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs"];
    filesystem_of(path).is_some_and(|it| SPARSE.contains(&&*it.0)) && path.is_file()
}

/// The place above a path at which fstab has a filesystem that is not mounted.
pub fn missing_mount(path: &Path) -> Option<PathBuf> {
    deepest("/etc/fstab", path).filter(|place| !mount_point(path).starts_with(place))
}
