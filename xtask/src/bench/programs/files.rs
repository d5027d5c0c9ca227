//! Workloads of small files: delivering mail, and reading a tree.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use support::noise;

use super::workloads::Until;

const MESSAGE_BYTES: u64 = 12_000;
const TREE_FOLDERS: u64 = 150;
const FILES_PER_FOLDER: u64 = 40;

pub fn make_maildir(folder: &Path) -> Result<()> {
    Ok(["tmp", "new"].iter().try_for_each(|name| fs::create_dir(folder.join(name)))?)
}

/// Returns messages a second. Their names begin with `batch`.
pub fn deliver_mail(folder: &Path, batch: &str, until: Until) -> Result<f64> {
    let message = noise(1, MESSAGE_BYTES);
    let (began, mut count) = (Instant::now(), 0_u32);
    while !until.is_reached(began, count.into()) {
        let [draft, delivered] =
            ["tmp", "new"].map(|place| folder.join(format!("{place}/{batch}.{count}")));
        let mut file = File::create_new(&draft)?;
        file.write_all(&message)?;
        file.sync_all()?;
        fs::rename(draft, delivered)?;
        count += 1;
    }
    Ok(f64::from(count) / began.elapsed().as_secs_f64())
}

/// Like a tree of headers: from 512 bytes to 64 KiB, evenly on a logarithmic scale.
pub fn make_tree(folder: &Path) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for branch in 0..TREE_FOLDERS {
        let branch = folder.join(format!("tree/{branch}"));
        fs::create_dir_all(&branch)?;
        for leaf in 0..FILES_PER_FOLDER {
            let length_bytes = (9.0 + 7.0 * random.f64()).exp2() as u64;
            fs::write(branch.join(format!("{leaf}.h")), noise(random.u64(..), length_bytes))?;
        }
    }
    Ok(())
}

/// Returns files a second. They are read in the order of listing, as by tar.
pub fn read_tree(folder: &Path, until: Until) -> Result<f64> {
    let (began, mut count) = (Instant::now(), 0_u32);
    'tree: for branch in fs::read_dir(folder.join("tree"))? {
        for leaf in fs::read_dir(branch?.path())? {
            fs::read(leaf?.path())?;
            count += 1;
            if until.is_reached(began, count.into()) {
                break 'tree;
            }
        }
    }
    Ok(f64::from(count) / began.elapsed().as_secs_f64())
}
