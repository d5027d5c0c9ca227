//! QEMU logs each request that reaches the guest's devices, whichever cache sent it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::PathBuf;

use anyhow::{Context, Result};
use support::guest::{Guest, Machine};

use super::cost::{Cost, FlashWrites};
use crate::bench::requests::Request;

pub struct Recorder {
    path: PathBuf,
    skipped_bytes: u64,
    /// The log knows a device by its address in QEMU. All but this one are flash.
    disk: String,
}

impl Recorder {
    pub fn attach(machine: &mut Machine) -> Self {
        let arguments = "-D requests -trace virtio_blk_handle_read -trace virtio_blk_handle_write";
        machine.arguments.extend(arguments.split(' ').map(str::to_owned));
        Self { path: machine.scratch.path("requests"), skipped_bytes: 0, disk: String::new() }
    }

    pub fn find_disk(&mut self, guest: &mut Guest) -> Result<()> {
        guest.try_run("dd if=/dev/vda of=/dev/null iflag=direct count=1")?;
        self.disk = self.requests()?.pop().context("QEMU logs no requests")?.0;
        Ok(())
    }

    pub fn restart(&mut self) -> Result<()> {
        self.skipped_bytes += self.whole_lines()?.len() as u64;
        Ok(())
    }

    /// Of what has happened since the restart.
    pub fn cost(&self) -> Result<Cost> {
        let (mut disk_requests, mut flash) = (Vec::new(), FlashWrites::default());
        for (device, request) in self.requests()? {
            if device == self.disk {
                disk_requests.push(request);
            } else if request.is_write {
                flash.writes += 1;
                flash.bytes += request.bytes.end - request.bytes.start;
            }
        }
        Ok(Cost::new(&disk_requests, flash))
    }

    fn requests(&self) -> Result<Vec<(String, Request)>> {
        self.whole_lines()?
            .lines()
            .map(|line| parse(line).with_context(|| format!("QEMU logged {line:?}")))
            .collect()
    }

    fn whole_lines(&self) -> Result<String> {
        let (mut file, mut text) = (File::open(&self.path)?, String::new());
        file.seek(SeekFrom::Start(self.skipped_bytes))?;
        file.read_to_string(&mut text)?;
        text.truncate(text.rfind('\n').map_or(0, |end| end + 1));
        Ok(text)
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
