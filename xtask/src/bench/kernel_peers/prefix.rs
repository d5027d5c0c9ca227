//! The first requests of a trace, for fio to replay.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use support::GIB;

use crate::bench::requests::{BLOCK_BYTES, Request, read};

pub struct Prefix {
    pub name: String,
    pub requests: Vec<Request>,
    /// Whether a flush follows each write.
    pub flushes_writes: bool,
}

/// The traces with these names, or all in the folder.
pub fn read_all(dir: &Path, names: &[String], count: usize) -> Result<Vec<Prefix>> {
    let mut prefixes: Vec<Prefix> = Vec::new();
    for entry in fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let path = entry?.path();
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = file_name.trim_end_matches(".zst").strip_suffix(".csv").map(str::to_owned);
        if let Some(name) = name.filter(|name| names.is_empty() || names.contains(name)) {
            let requests = read(&path, count).with_context(|| path.display().to_string())?;
            prefixes.push(Prefix { name, requests, flushes_writes: false });
        }
    }
    for name in names {
        ensure!(prefixes.iter().any(|it| it.name == *name), "{} has no {name}", dir.display());
    }
    ensure!(!prefixes.is_empty(), "{} holds no traces named *.csv or *.csv.zst", dir.display());
    prefixes.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(prefixes)
}

impl Prefix {
    pub fn footprint_bytes(&self) -> u64 {
        self.requests.iter().flat_map(Request::blocks).collect::<HashSet<u64>>().len() as u64
            * BLOCK_BYTES
    }

    /// With room for bcache's header.
    pub fn disk_bytes(&self) -> u64 {
        let end_bytes = self.requests.iter().map(|request| request.bytes.end).max().unwrap_or(0);
        end_bytes.next_multiple_of(GIB) + GIB
    }

    /// The largest that a device can have and still take each request.
    pub fn sector_bytes(&self) -> u64 {
        let mut edges = self.requests.iter().flat_map(|it| [it.bytes.start, it.bytes.end]);
        if edges.all(|edge| edge.is_multiple_of(BLOCK_BYTES)) { BLOCK_BYTES } else { 512 }
    }

    pub fn iolog(&self, device: &str) -> String {
        let mut log = format!("fio version 2 iolog\n{device} add\n{device} open\n");
        for Request { is_write, bytes } in &self.requests {
            let op = if *is_write { "write" } else { "read" };
            log += &format!("{device} {op} {} {}\n", bytes.start, bytes.end - bytes.start);
            if *is_write && self.flushes_writes {
                log += &format!("{device} datasync 0 0\n");
            }
        }
        log + device + " close\n"
    }
}
