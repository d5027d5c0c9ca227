//! A filesystem with a workload's data, built once and copied for each turn.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::Result;
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};
use support::{Host, LoopDevice, Mount, Run};

/// Nothing is left for the kernel to initialise while a program is timed.
const MKFS: &str = "mkfs.ext4 -q -m0 -b4096 -J size=64 -E lazy_itable_init=0,lazy_journal_init=0";

pub struct Image(Host);

impl Image {
    pub fn build(size_bytes: u64, populate: impl FnOnce(&Path) -> Result<()>) -> Result<Self> {
        let host = Host::new();
        let file = host.sparse_file("image", size_bytes);
        host.tool(MKFS).arg(&file).succeeds();
        let device = LoopDevice::attach(&file)?;
        let mount = Mount::existing(&host, device.path(), "mnt");
        populate(&host.path("mnt"))?;
        drop((mount, device));
        Ok(Self(host))
    }

    /// Holes are skipped. They are free blocks, unused inodes and an empty journal, so whatever
    /// an earlier turn has left there does no harm.
    pub fn copy_over(&self, path: &Path) -> Result<()> {
        let mut source = File::open(self.0.path("image"))?;
        let mut target = File::options().write(true).open(path)?;
        let mut end: i64 = 0;
        loop {
            let start = match lseek(&source, end, Whence::SeekData) {
                Err(Errno::ENXIO) => break,
                start => start?,
            };
            end = lseek(&source, start, Whence::SeekHole)?;
            source.seek(SeekFrom::Start(start as u64))?;
            target.seek(SeekFrom::Start(start as u64))?;
            io::copy(&mut (&source).take((end - start) as u64), &mut target)?;
        }
        // Or it would be written out while a program is timed.
        Ok(target.sync_all()?)
    }
}
