//! QEMU logs each request that reaches the guest's devices, whichever cache sent it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::PathBuf;

use anyhow::{Context, Result};
use support::guest::{Guest, Machine};

use super::cost::Cost;
use crate::bench::requests::Request;

pub struct Recorder {
    path: PathBuf,
    taken_bytes: u64,
    /// The log knows a device by its address in QEMU. All but this one are flash.
    disk: String,
}

impl Recorder {
    pub fn attach(machine: &mut Machine) -> Self {
        let arguments = "-D requests -trace virtio_blk_handle_read -trace virtio_blk_handle_write";
        machine.arguments.extend(arguments.split(' ').map(str::to_owned));
        Self { path: machine.scratch.path("requests"), taken_bytes: 0, disk: String::new() }
    }

    pub fn find_disk(&mut self, guest: &mut Guest) -> Result<()> {
        guest.try_run("dd if=/dev/vda of=/dev/null iflag=direct count=1")?;
        self.disk = self.new_requests()?.pop().context("QEMU logs no requests")?.0;
        Ok(())
    }

    /// The cost of what has happened since the last call.
    pub fn take(&mut self) -> Result<Cost> {
        let (mut disk_requests, mut flash_written_bytes) = (Vec::new(), 0);
        for (device, request) in self.new_requests()? {
            if device == self.disk {
                disk_requests.push(request);
            } else if request.is_write {
                flash_written_bytes += request.bytes.end - request.bytes.start;
            }
        }
        Ok(Cost::new(&disk_requests, flash_written_bytes))
    }

    fn new_requests(&mut self) -> Result<Vec<(String, Request)>> {
        let (mut file, mut text) = (File::open(&self.path)?, String::new());
        file.seek(SeekFrom::Start(self.taken_bytes))?;
        file.read_to_string(&mut text)?;
        text.truncate(text.rfind('\n').map_or(0, |end| end + 1));
        self.taken_bytes += text.len() as u64;
        text.lines()
            .map(|line| parse(line).with_context(|| format!("QEMU logged {line:?}")))
            .collect()
    }
}

fn parse(line: &str) -> Option<(String, Request)> {
    let words: Vec<&str> = line.split(' ').collect();
    let [event, "vdev", device, "req", _, "sector", start, "nsectors", sectors] = words[..] else {
        return None;
    };
    let (start, sectors): (u64, u64) = (start.parse().ok()?, sectors.parse().ok()?);
    let bytes = start * 512..(start + sectors) * 512;
    Some((device.to_owned(), Request { is_write: event.ends_with("write"), bytes }))
}
