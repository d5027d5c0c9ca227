//! Which disk is which.

use twox_hash::XxHash3_64;

use crate::engine::format::record::{MAX_IDENTITY_BYTES, Record};

/// In a file's identity, what follows this names its filesystem.
pub const FILESYSTEM_MARK: &str = " on ";

/// What stays with a disk when its path changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub text: String,
    /// What version 0.1.0 called this disk, if that differs. Two disks can share that.
    pub former: Option<String>,
}

impl Identity {
    pub fn new(text: &str, former: Option<&str>) -> Self {
        let storable = |text: &str| {
            if text.len() > MAX_IDENTITY_BYTES || text.contains(char::is_control) {
                return format!("hash:{:016x}", XxHash3_64::oneshot(text.as_bytes()));
            }
            text.to_owned()
        };
        Self { text: storable(text), former: former.filter(|it| *it != text).map(storable) }
    }

    /// For a node's or a gateway's view of the disk that the cluster lists with this id.
    pub fn in_cluster(name: &str, id: u64) -> Self {
        Self::new(&format!("cluster:{name}:{id:016x}"), None)
    }

    pub fn of(record: &Record) -> Self {
        Self { text: record.identity.clone(), former: None }
    }

    /// As gateways have known a file since version 0.1.0, which lets their clients outlive an upgrade.
    pub fn without_filesystem(&self) -> &str {
        let parts =
            self.text.rsplit_once(FILESYSTEM_MARK).filter(|_| self.text.starts_with("file:"));
        parts.map_or(&self.text, |(file, _)| file)
    }

    /// Only version 0.1.0 wrote records with no generation. In any other, the identity is exact.
    pub fn may_own(&self, record: &Record) -> bool {
        self.text == record.identity
            || record.generation.number == 0 && self.former.as_ref() == Some(&record.identity)
    }
}

/// A disk that is being attached, and the others that were configured beside it.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub name: &'a str,
    pub identity: &'a Identity,
    pub others: &'a [Identity],
}

impl Candidate<'_> {
    fn is_of_another(&self, record: &Record) -> bool {
        self.others.iter().any(|other| other.may_own(record))
    }

    /// Where disks share a former identity, the name tells them apart.
    pub fn owns(&self, record: &Record) -> bool {
        self.identity.text == record.identity
            || self.identity.may_own(record)
                && (record.name == self.name || !self.is_of_another(record))
    }

    /// Whether the record keeps this name for a disk that is not here.
    pub fn would_replace(&self, record: &Record) -> bool {
        !record.is_free()
            && record.name == self.name
            && !self.owns(record)
            && !self.is_of_another(record)
    }
}

/// A file is replaced on purpose, and so is a cluster's disk. But the kernel gives a missing drive's
/// path to another.
pub(super) fn is_replaceable(record: &Record) -> bool {
    ["file:", "cluster:"].iter().any(|kind| record.identity.starts_with(kind))
}

/// A client may well have put a cache of its own on a disk that is known.
pub(super) fn check_not_a_cache(cache_at: Option<&String>, is_known: bool) -> anyhow::Result<()> {
    match cache_at.filter(|_| !is_known) {
        Some(path) => anyhow::bail!(
            "{path} is a cache, not a disk; check the paths, or zero its first 4 KiB if it is no longer one"
        ),
        None => Ok(()),
    }
}

/// A disk of the configuration.
#[derive(Clone, Debug)]
pub struct Configured {
    pub name: String,
    /// The path is one such as `/dev/sdb`, which the kernel gives out anew at each boot.
    pub has_kernel_name: bool,
    /// Of the disk at that path. `None` if there is none.
    pub identity: Option<Identity>,
    /// Its path, if it begins with the superblock of a cache.
    pub cache_at: Option<String>,
}

/// For each name, the index of the path at which its disk is. Every other path means what it says.
pub fn follow_kernel_names(records: &[Record], disks: &[Configured]) -> Vec<usize> {
    let mut paths: Vec<usize> = (0..disks.len()).collect();
    for (index, disk) in disks.iter().enumerate().filter(|(_, disk)| disk.has_kernel_name) {
        let leads_to_it = |&path: &usize| {
            let Configured { has_kernel_name, identity, .. } = &disks[path];
            let mut known = records.iter().filter(|it| !it.is_free() && it.name == disk.name);
            *has_kernel_name && known.any(|it| identity.as_ref().is_some_and(|id| id.may_own(it)))
        };
        if !leads_to_it(&paths[index])
            && let Some(found) = paths.iter().position(leads_to_it)
        {
            paths.swap(index, found);
        }
    }
    paths
}
