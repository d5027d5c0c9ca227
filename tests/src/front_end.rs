//! A vhost-user front end with one queue, written from the specifications. It can reconnect as QEMU
//! does, and put anything into its queue.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use crate::{KIB, MIB, PATIENCE, eventually};

pub const READ: u32 = 0;
pub const WRITE: u32 = 1;
pub const FLUSH: u32 = 4;
pub const GET_ID: u32 = 8;
pub const DISCARD: u32 = 11;
pub const WRITE_ZEROES: u32 = 13;

pub const NEXT: u16 = 1;
pub const DEVICE_WRITES: u16 = 2;
pub const INDIRECT: u16 = 4;
pub const FEATURE_FLUSH: u64 = 1 << 9;

pub const MEMORY_BYTES: u64 = 64 * MIB;
pub const QUEUE_SIZE: u16 = 256;
/// Where things lie in the guest's memory.
pub const DESCRIPTORS: u64 = 4 * KIB;
pub const AVAILABLE: u64 = 8 * KIB;
const USED: u64 = 12 * KIB;
/// Each request has three descriptors, and this much memory for its header, status and data.
const SLOT_BYTES: u64 = 256 * KIB;
const FRONT_END_ADDRESS: u64 = 0x7000_0000_0000;

/// Its address, length, flags and next.
pub type Descriptor = (u64, u32, u16, u16);

pub struct FrontEnd {
    socket: Option<UnixStream>,
    pub memory: File,
    /// Those that the driver leaves out.
    pub declined_features: u64,
    pub keeps_inflight: bool,
    pub inflight: Option<(Vec<u8>, File)>,
    back_channel: Option<UnixStream>,
    kick: EventFd,
    available: u16,
    seen: u16,
}

fn words(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|it| it.to_ne_bytes()).collect()
}

impl FrontEnd {
    #[expect(clippy::new_without_default, reason = "it makes descriptors")]
    pub fn new() -> Self {
        let memory = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC).unwrap());
        memory.set_len(MEMORY_BYTES).unwrap();
        let kick = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).unwrap();
        let (socket, declined_features, inflight, back_channel, available, seen) =
            Default::default();
        Self {
            socket,
            memory,
            declined_features,
            keeps_inflight: true,
            inflight,
            back_channel,
            kick,
            available,
            seen,
        }
    }

    #[track_caller]
    pub fn boot(socket: &Path) -> Self {
        let mut new = Self::new();
        new.connect(socket).and_then(|()| new.config()).and_then(|_| new.start()).unwrap();
        new
    }

    #[track_caller]
    pub fn reconnect(&mut self, socket: &Path) {
        self.connect(socket).and_then(|()| self.start()).unwrap();
    }

    pub fn send(&self, request: u32, body: &[u8], files: &[RawFd]) -> Result<()> {
        let header = [request, 1, body.len() as u32].map(u32::to_ne_bytes).concat();
        let (socket, rights) =
            (self.socket.as_ref().context("no socket")?, [ControlMessage::ScmRights(files)]);
        let (parts, rights) =
            ([IoSlice::new(&header), IoSlice::new(body)], &rights[..files.len().min(1)]);
        sendmsg::<()>(socket.as_raw_fd(), &parts, rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    fn ask(&self, request: u32, body: &[u8]) -> Result<(Vec<u8>, Option<File>)> {
        self.send(request, body, &[])?;
        let mut socket = self.socket.as_ref().context("no socket")?;
        let (mut header, mut room) = ([0u8; 12], nix::cmsg_space!(RawFd));
        let mut parts = [IoSliceMut::new(&mut header)];
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut room), flags)?;
        ensure!(message.bytes == 12, "the daemon has hung up");
        let mut file: Option<File> = None;
        if let Some(ControlMessageOwned::ScmRights(numbers)) = message.cmsgs()?.next() {
            let path = format!("/proc/self/fd/{}", numbers[0]);
            file = Some(File::options().read(true).write(true).open(path)?);
            nix::unistd::close(numbers[0])?;
        }
        let mut body: Vec<u8> = vec![0; u32::from_ne_bytes(header[8..].try_into()?) as usize];
        socket.read_exact(&mut body)?;
        Ok((body, file))
    }

    /// It also shows that all earlier messages have been taken.
    pub fn features(&self) -> Result<u64> {
        Ok(u64::from_ne_bytes(self.ask(1, &[])?.0[..].try_into()?))
    }

    pub fn connect(&mut self, socket: &Path) -> Result<()> {
        self.socket = Some(UnixStream::connect(socket)?);
        self.socket.iter().try_for_each(|it| it.set_read_timeout(Some(PATIENCE)))?;
        self.features()?;
        // Queues, the back channel, the configuration, requests in flight, and single regions.
        self.send(16, &words(&[1 | 1 << 5 | 1 << 9 | 1 << 12 | 1 << 15]), &[])?;
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(PATIENCE))?;
        self.back_channel = Some(ours);
        self.send(21, &[], &[theirs.as_raw_fd()])
    }

    pub fn hang_up(&mut self) {
        self.socket.take().map(|it| it.shutdown(std::net::Shutdown::Both));
    }

    pub fn is_connected(&self) -> bool {
        self.features().is_ok()
    }

    pub fn config(&self) -> Result<Vec<u8>> {
        let body = [&[0u32, 60, 0].map(u32::to_ne_bytes).concat()[..], &[0; 60]].concat();
        Ok(self.ask(24, &body)?.0.get(12..72).context("it gives no configuration")?.to_vec())
    }

    pub fn size_bytes(&self) -> u64 {
        512 * u64::from_le_bytes(self.config().unwrap()[..8].try_into().unwrap())
    }

    pub fn wait_for_config_change(&self) {
        let mut header: [u8; 12] = [0; 12];
        self.back_channel.as_ref().unwrap().read_exact(&mut header).unwrap();
        assert_eq!(header[..], [2u32, 1, 0].map(u32::to_ne_bytes).concat());
    }

    /// Starts the queue where its used ring stands.
    pub fn start(&mut self) -> Result<()> {
        // It polls, so it takes no event index.
        self.send(2, &words(&[self.features()? & !self.declined_features & !(1 << 29)]), &[])?;
        if self.keeps_inflight && self.inflight.is_none() {
            let (body, file) = self.ask(31, &words(&[0, 0, 1 | u64::from(QUEUE_SIZE) << 16]))?;
            self.inflight = Some((body, file.context("it gives no memory")?));
        }
        if let Some((body, file)) = &self.inflight {
            self.send(32, body, &[file.as_raw_fd()])?;
        }
        self.send(
            5,
            &words(&[1, 0, MEMORY_BYTES, FRONT_END_ADDRESS, 0]),
            &[self.memory.as_raw_fd()],
        )?;
        self.send(8, &words(&[u64::from(QUEUE_SIZE) << 32]), &[])?;
        self.send(10, &words(&[u64::from(self.used_index()) << 32]), &[])?;
        let [descriptors, used, available] =
            [DESCRIPTORS, USED, AVAILABLE].map(|it| it + FRONT_END_ADDRESS);
        self.send(9, &words(&[0, descriptors, used, available, 0]), &[])?;
        self.send(12, &words(&[0]), &[self.kick.as_raw_fd()])?;
        self.send(18, &words(&[1 << 32]), &[])?;
        self.features().map(drop)
    }

    /// Returns the place in the available ring that the daemon has reached.
    pub fn stop(&self) -> Result<u16> {
        Ok(u32::from_ne_bytes(self.ask(11, &words(&[0]))?.0[4..].try_into()?) as u16)
    }

    /// Takes its memory away and gives it back, as QEMU does when a region changes.
    pub fn remap(&mut self, meanwhile: impl FnOnce(&mut Self)) -> Result<()> {
        let region = words(&[0, 0, MEMORY_BYTES, FRONT_END_ADDRESS, 0]);
        self.send(38, &region, &[]).and_then(|()| self.features())?;
        meanwhile(self);
        self.features()?;
        self.send(37, &region, &[self.memory.as_raw_fd()])
    }

    /// As the guest's reboot does.
    pub fn reset(&mut self) {
        self.stop().unwrap();
        self.poke(0, &[0; 16 << 10]);
        (self.inflight, self.available, self.seen) = (None, 0, 0);
        self.start().unwrap();
    }

    pub fn peek(&self, address: u64, length_bytes: u64) -> Vec<u8> {
        let mut data: Vec<u8> = vec![0; length_bytes as usize];
        self.memory.read_exact_at(&mut data, address).unwrap();
        data
    }

    pub fn poke(&self, address: u64, data: &[u8]) {
        self.memory.write_all_at(data, address).unwrap();
    }

    pub fn describe(&self, table: u64, first: u16, descriptors: &[Descriptor]) {
        let bytes = descriptors.iter().flat_map(|&(address, length, flags, next)| {
            [address, u64::from(length) | u64::from(flags) << 32 | u64::from(next) << 48]
        });
        self.poke(table + 16 * u64::from(first), &words(&Vec::from_iter(bytes)));
    }

    pub fn offer(&mut self, head: u16) {
        self.poke(AVAILABLE + 4 + 2 * u64::from(self.available % QUEUE_SIZE), &head.to_le_bytes());
        self.available = self.available.wrapping_add(1);
        self.poke(AVAILABLE + 2, &self.available.to_le_bytes());
        self.kick();
    }

    pub fn kick(&self) {
        self.kick.write(1).unwrap();
    }

    /// The addresses of a request's header, status and data.
    pub fn places(slot: u16) -> [u64; 3] {
        [0, 16, 4 * KIB].map(|it| (1 + u64::from(slot)) * SLOT_BYTES + it)
    }

    /// Writes a request without offering it, and returns its descriptors.
    pub fn prepare(&self, slot: u16, kind: u32, offset_bytes: u64, data: &[u8]) -> [Descriptor; 3] {
        let ([header, status, place], head) = (Self::places(slot), 3 * slot);
        self.poke(header, &words(&[kind.into(), offset_bytes / 512, 0xff]));
        self.poke(place, data);
        let direction = if [READ, GET_ID].contains(&kind) { DEVICE_WRITES } else { 0 };
        let chain = [
            (header, 16, NEXT, head + 1),
            (place, data.len() as u32, NEXT | direction, head + 2),
            (status, 1, DEVICE_WRITES, 0),
        ];
        self.describe(DESCRIPTORS, head, &chain);
        chain
    }

    pub fn submit(&mut self, slot: u16, kind: u32, offset_bytes: u64, data: &[u8]) {
        self.prepare(slot, kind, offset_bytes, data);
        self.offer(3 * slot);
    }

    pub fn used_index(&self) -> u16 {
        u16::from_le_bytes(self.peek(USED + 2, 2).try_into().unwrap())
    }

    pub fn has_completion(&self) -> bool {
        self.used_index() != self.seen
    }

    /// Waits for the next, and returns its slot and its status.
    #[track_caller]
    pub fn completion(&mut self) -> (u16, u8) {
        assert!(eventually(|| self.has_completion()), "a request never ends");
        let head = self.peek(USED + 4 + 8 * u64::from(self.seen % QUEUE_SIZE), 2);
        self.seen = self.seen.wrapping_add(1);
        let slot = u16::from_le_bytes(head.try_into().unwrap()) / 3;
        (slot, self.peek(Self::places(slot)[1], 1)[0])
    }

    /// Returns the data's buffer as it is afterwards, or the status.
    #[track_caller]
    pub fn call(&mut self, kind: u32, offset_bytes: u64, data: &[u8]) -> Result<Vec<u8>, u8> {
        self.submit(0, kind, offset_bytes, data);
        match self.completion() {
            (0, 0) => Ok(self.peek(Self::places(0)[2], data.len() as u64)),
            (0, status) => Err(status),
            (slot, _) => panic!("the request in slot {slot} has ended unasked"),
        }
    }

    #[track_caller]
    pub fn read(&mut self, offset_bytes: u64, length_bytes: u64) -> Result<Vec<u8>, u8> {
        self.call(READ, offset_bytes, &vec![0xee; length_bytes as usize])
    }

    #[track_caller]
    pub fn write(&mut self, offset_bytes: u64, data: &[u8]) -> Result<(), u8> {
        self.call(WRITE, offset_bytes, data).map(drop)
    }
}
