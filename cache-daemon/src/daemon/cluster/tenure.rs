//! Tells a disk whose home has restarted, which gateways sit out, from one that was detached or
//! lost data in between. The tenure is part of the disk's id in the cluster.

use std::fs;

use crate::daemon::cache::random_id;
use crate::daemon::dirs::{StateDir, disk_file};

const EXTENSION: &str = "tenure";

/// Empty until the first has ended.
pub(super) fn current(folder: &StateDir, identity: &str) -> Vec<u8> {
    let file = disk_file(identity, EXTENSION);
    fs::read(folder.join(&file)).unwrap_or_else(|_| {
        store(folder, &file, "");
        Vec::new()
    })
}

/// Does nothing for a disk that has never had a home here.
pub(in crate::daemon) fn end(folder: &StateDir, identity: &str) {
    let file = disk_file(identity, EXTENSION);
    if folder.join(&file).exists() {
        store(folder, &file, &format!("{:016x}\n", random_id()));
    }
}

fn store(folder: &StateDir, file: &str, tenure: &str) {
    if let Err(error) = folder.store(file, tenure.as_bytes()) {
        tracing::warn!(
            "cannot write to {folder}: {error}; gateways' clients may outlive a detach, so set \
             --state-dir"
        );
    }
}
