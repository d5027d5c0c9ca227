//! A client of vhost-user-blk that needs no guest, through the `blkio` crate.

use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use blkio::{Blkio, Blkioq, Completion, MemoryRegion, ReqFlags};

use crate::{MIB, PATIENCE};

const BUFFER_BYTES: u64 = 32 * MIB;
const MAX_DEPTH: usize = 64;

/// Random requests, of which `depth` are always in flight.
#[derive(Clone, Copy)]
pub struct Load {
    pub writes: bool,
    pub request_bytes: u64,
    pub depth: usize,
}

pub struct VirtioClient {
    queues: Vec<Blkioq>,
    /// The one that the next request takes.
    pub queue: usize,
    pub device: Blkio,
    buffer: MemoryRegion,
    /// The buffer's memory.
    memory: std::fs::File,
}

/// Waits for at least one, and returns the tag and the result of each.
#[allow(unsafe_code, reason = "blkio returns completions in memory that it initialises")]
fn completions(queue: &mut Blkioq, mut take: impl FnMut(usize, i32)) -> Result<()> {
    let mut ended: [MaybeUninit<Completion>; MAX_DEPTH] = [const { MaybeUninit::uninit() }; _];
    let count = queue.do_io(&mut ended, 1, Some(&mut PATIENCE.clone()), None)?;
    for completion in &ended[..count] {
        // SAFETY: `do_io` has filled in this many.
        let completion = unsafe { completion.assume_init_ref() };
        take(completion.user_data, completion.ret);
    }
    Ok(())
}

impl VirtioClient {
    pub fn connect(socket: &Path) -> Result<Self> {
        Self::connect_with(socket, 1, false)
    }

    pub fn connect_with(socket: &Path, queues: i32, is_read_only: bool) -> Result<Self> {
        let mut device = Blkio::new("virtio-blk-vhost-user")?;
        device.set_str("path", socket.to_str().context("the path is not text")?)?;
        device.set_bool("read-only", is_read_only)?;
        device.connect()?;
        device.set_i32("num-queues", queues)?;
        let queues = device.start()?.queues;
        let buffer = device.alloc_mem_region(BUFFER_BYTES as usize)?;
        device.map_mem_region(&buffer)?;
        let path = format!("/proc/self/fd/{}", buffer.fd);
        let memory = std::fs::File::options().read(true).write(true).open(path)?;
        Ok(Self { queues, queue: 0, device, buffer, memory })
    }

    /// Runs the one request that `begin` makes.
    pub fn run(&mut self, begin: impl FnOnce(&mut Blkioq)) -> Result<()> {
        let (queue, mut result) = (&mut self.queues[self.queue], 0);
        begin(queue);
        completions(queue, |_, code| result = code)?;
        ensure!(result == 0, std::io::Error::from_raw_os_error(-result));
        Ok(())
    }

    pub fn read(&mut self, offset_bytes: u64, length_bytes: u64) -> Result<Vec<u8>> {
        let (mut data, buffer) = (vec![0; length_bytes as usize], self.buffer.addr as *mut u8);
        self.run(|it| it.read(offset_bytes, buffer, data.len(), 0, ReqFlags::empty()))?;
        self.memory.read_exact_at(&mut data, 0)?;
        Ok(data)
    }

    pub fn write(&mut self, offset_bytes: u64, data: &[u8]) -> Result<()> {
        self.memory.write_all_at(data, 0)?;
        let buffer = self.buffer.addr as *const u8;
        self.run(|it| it.write(offset_bytes, buffer, data.len(), 0, ReqFlags::empty()))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.run(|it| it.flush(0, ReqFlags::empty()))
    }

    /// Returns how many requests have ended, and in how many seconds. It sleeps while it waits.
    pub fn drive(&mut self, load: Load, duration: Duration) -> Result<(u64, f64)> {
        let Load { writes, request_bytes, depth } = load;
        ensure!(depth <= MAX_DEPTH && depth as u64 * request_bytes <= BUFFER_BYTES, "too deep");
        self.memory.write_all_at(&crate::noise(1, depth as u64 * request_bytes), 0)?;
        let (places, mut random) =
            (self.device.get_u64("capacity")? / request_bytes, fastrand::Rng::new());
        let (queue, length, none) =
            (&mut self.queues[self.queue], request_bytes as usize, ReqFlags::empty());
        let (mut free, mut ended, mut failed) = (Vec::from_iter(0..depth), 0, 0);
        let started = Instant::now();
        loop {
            let goes_on = started.elapsed() < duration;
            while let Some(tag) = free.pop_if(|_| goes_on) {
                let offset_bytes = random.u64(..places) * request_bytes;
                let buffer = (self.buffer.addr + tag * length) as *mut u8;
                match writes {
                    true => queue.write(offset_bytes, buffer, length, tag, none),
                    false => queue.read(offset_bytes, buffer, length, tag, none),
                }
            }
            if free.len() == depth {
                ensure!(failed == 0, "{failed} requests have failed");
                return Ok((ended, started.elapsed().as_secs_f64()));
            }
            completions(queue, |tag, code| {
                free.push(tag);
                (ended, failed) = (ended + 1, failed + u64::from(code != 0));
            })?;
        }
    }
}
