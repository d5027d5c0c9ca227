//! Serves a device's requests on its disk's ring, with one task for each tag.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::fs::{File, OpenOptions};
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr::NonNull;
use std::rc::Rc;

use io_uring::opcode::UringCmd16;
use io_uring::types::Fd;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use zerocopy::{Immutable, IntoBytes};

use super::control::{DeviceId, patiently};
use super::{MAX_TRANSFER_BYTES, SECTOR_SHIFT, opcode};
use crate::device::Zeroing;
use crate::device::buffer::Buffer;
use crate::engine::health::Fault;
use crate::engine::stats::RequestKind;
use crate::engine::volume::Volume;
use crate::engine::volume::request::{Reply, Request, VolumeError};
use crate::engine::working::Allowance;
use crate::engine::writers::{Client, Seat};
use crate::model::category::{Kind, OwnerId};
use crate::runtime::event::Event;
use crate::runtime::ring::{OnDrop, Ring};

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Command {
    queue_id: u16,
    tag: u16,
    result: i32,
    address: u64,
}

const FETCH: u32 = opcode(true, 0x20, size_of::<Command>());
const COMMIT_AND_FETCH: u32 = opcode(true, 0x21, size_of::<Command>());

const FLAG_METADATA: u32 = 1 << 11;
const FLAG_FUA: u32 = 1 << 13;
const FLAG_NO_UNMAP: u32 = 1 << 15;

#[derive(Clone, Copy)]
#[repr(C)]
struct Descriptor {
    op_and_flags: u32,
    sectors: u32,
    start_sector: u64,
    address: u64,
}

impl Descriptor {
    /// Only reads and writes have any.
    fn data_bytes(self) -> u64 {
        if self.op_and_flags as u8 <= 1 { u64::from(self.sectors) << SECTOR_SHIFT } else { 0 }
    }
}

/// Says who issued the request for these bytes, if that is known.
pub type Labeller = Box<dyn FnMut(&Range<u64>) -> Option<(OwnerId, Kind)> + Send>;

/// A device's channel, and a buffer for each of its tags.
pub struct Opened(File, Vec<Vec<u8>>);

/// Blocks until the device's node has appeared, and the kernel has memory to give.
pub fn open_channel(device: DeviceId) -> io::Result<Opened> {
    let open = || OpenOptions::new().read(true).write(true).open(device.channel_path());
    let buffers = (0..device.queue_depth).map(|_| vec![0; MAX_TRANSFER_BYTES as usize]);
    Ok(Opened(patiently(io::ErrorKind::NotFound, open)?, buffers.collect()))
}

/// The device cannot be deleted or recovered until this is dropped.
struct Channel {
    file: File,
    descriptors: NonNull<c_void>,
    mapped_bytes: usize,
}

impl Channel {
    fn map(file: File, tags: usize) -> io::Result<Self> {
        let needed_bytes = tags * size_of::<Descriptor>();
        let length = NonZeroUsize::new(needed_bytes).ok_or(io::ErrorKind::InvalidInput)?;
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE;
        // SAFETY: a new mapping, at an address of the kernel's choice.
        let descriptors = unsafe { mmap(None, length, ProtFlags::PROT_READ, flags, &file, 0) }?;
        Ok(Self { file, descriptors, mapped_bytes: needed_bytes })
    }

    fn descriptor(&self, tag: u16) -> Descriptor {
        let index = usize::from(tag) % (self.mapped_bytes / size_of::<Descriptor>());
        // SAFETY: the mapping holds that many descriptors, and any bytes are a valid one.
        unsafe { self.descriptors.cast::<Descriptor>().add(index).read_volatile() }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and nothing refers to it any more.
        let _ = unsafe { munmap(self.descriptors, self.mapped_bytes) };
    }
}

pub struct Queue {
    volume: Rc<Volume>,
    allowance: Allowance,
    pub(super) seat: Seat,
    is_refused: Cell<bool>,
    /// It has been refused or left.
    standing_changed: Event,
    pub labeller: RefCell<Option<Labeller>>,
    is_left: Cell<bool>,
    in_flight: Cell<u16>,
    request_ended: Event,
}

impl Queue {
    /// The tasks end when the device is deleted.
    pub fn serve(
        ring: &Rc<Ring>,
        volume: &Rc<Volume>,
        Opened(channel, buffers): Opened,
    ) -> io::Result<Rc<Self>> {
        let channel = Rc::new(Channel::map(channel, buffers.len())?);
        let (labeller, is_left, in_flight, request_ended) = Default::default();
        let queue = Rc::new(Self {
            volume: volume.clone(),
            allowance: volume.allowance(),
            seat: volume.health().writers.seat(Client::BlockDevice, Box::new(|| false)),
            is_refused: Cell::new(false),
            standing_changed: Event::default(),
            labeller,
            is_left,
            in_flight,
            request_ended,
        });
        for (tag, buffer) in (0..).zip(buffers) {
            volume.runtime().spawn(queue.clone().serve_tag(
                ring.clone(),
                channel.clone(),
                tag,
                buffer,
            ));
        }
        Ok(queue)
    }

    /// Finishes the requests in flight. The kernel keeps later ones for the next daemon.
    pub async fn leave(&self) {
        self.is_left.set(true);
        self.standing_changed.notify();
        self.request_ended.wait_until(|| self.in_flight.get() == 0).await;
    }

    /// Returns false once the queue is left.
    pub(super) async fn wait_for_refusal(&self) -> bool {
        self.standing_changed.wait_until(|| self.is_refused.get() || self.is_left.get()).await;
        !self.is_left.get()
    }

    pub(super) fn forget_refusal(&self) {
        self.is_refused.set(false);
        self.seat.renew();
    }

    async fn serve_tag(
        self: Rc<Self>,
        ring: Rc<Ring>,
        channel: Rc<Channel>,
        tag: u16,
        mut buffer: Vec<u8>,
    ) {
        let (mut opcode, mut result) = (FETCH, -1);
        loop {
            let command = Command { queue_id: 0, tag, result, address: buffer.as_mut_ptr() as u64 };
            let entry = UringCmd16::new(Fd(channel.file.as_raw_fd()), opcode)
                .cmd(zerocopy::transmute!(command));
            // SAFETY: the buffer is on the heap, and the clone keeps the descriptor.
            let (fetched, resources) =
                unsafe { ring.run_as(entry.build(), (buffer, channel.clone()), OnDrop::Park) }
                    .await;
            buffer = resources.0;
            match fetched {
                Ok(_) if !self.is_left.get() => {}
                Err(error) if error.raw_os_error() != Some(libc::ENODEV) => {
                    self.volume.health().set(Fault::BlockDeviceFailed, true);
                    return tracing::error!(
                        "a block device's queue has failed: {error}; restart ringcache"
                    );
                }
                _ => return,
            }
            self.in_flight.set(self.in_flight.get() + 1);
            let descriptor = channel.descriptor(tag);
            let held_bytes = descriptor.data_bytes().min(buffer.len() as u64);
            self.request_ended.wait_until(|| held_bytes == 0 || self.allowance.has_room()).await;
            self.allowance.hold(held_bytes);
            (opcode, result) = (COMMIT_AND_FETCH, self.answer(descriptor, &mut buffer).await);
            self.allowance.release(held_bytes);
            self.in_flight.set(self.in_flight.get() - 1);
            self.request_ended.notify();
            // The kernel sends it again to the next daemon, when the disk may answer.
            if result < 0 && self.volume.is_given_up() {
                return;
            }
        }
    }

    /// The bytes transferred, or an error's negative number.
    async fn answer(&self, descriptor: Descriptor, buffer: &mut [u8]) -> i32 {
        let (volume, flags) = (&self.volume, descriptor.op_and_flags);
        let kind = match flags as u8 {
            0 => RequestKind::Read,
            1 => RequestKind::Write,
            2 => RequestKind::Flush,
            3 => RequestKind::Discard,
            5 => RequestKind::WriteZeroes,
            _ => return -libc::EOPNOTSUPP,
        };
        // A flush has no range, and its sector number is anything.
        let start_sector = if kind == RequestKind::Flush { 0 } else { descriptor.start_sector };
        let length_bytes = u64::from(descriptor.sectors) << SECTOR_SHIFT;
        let data_bytes = descriptor.data_bytes();
        let bytes = volume.check_range(start_sector << SECTOR_SHIFT, length_bytes);
        let (Some(bytes), Some(data)) = (bytes, buffer.get_mut(..data_bytes as usize)) else {
            return -libc::EINVAL;
        };
        if kind.is_change() && !self.seat.may_write(volume.name()) {
            volume.count_request(kind, volume.runtime().now_ns(), false);
            self.is_refused.set(true);
            self.standing_changed.notify();
            return -errno(VolumeError::ReadOnly);
        }
        if kind != RequestKind::Flush {
            let label = self.labeller.borrow_mut().as_mut().and_then(|label| label(&bytes));
            let content = if flags & FLAG_METADATA != 0 { Kind::Metadata } else { Kind::Data };
            let (owner, content) = label.unwrap_or((OwnerId::UNKNOWN, content));
            volume.set_issuer(owner, content);
        }
        let fua = flags & FLAG_FUA != 0;
        let request = match kind {
            RequestKind::Read => {
                let mut done: usize = 0;
                let deliver = |memory: &Rc<Buffer>, part: Range<usize>| {
                    data[done..done + part.len()].copy_from_slice(memory.part(part.clone()));
                    done += part.len();
                };
                if volume.read_from_ram(&bytes, deliver) {
                    return data_bytes as i32;
                }
                Request::Read { bytes }
            }
            RequestKind::Write => {
                let mut payload = volume.payload(bytes);
                payload.buffer.part_mut(payload.part()).copy_from_slice(data);
                Request::Write { payload, fua }
            }
            RequestKind::Flush => Request::Flush,
            RequestKind::Discard => Request::Zero { bytes, how: Zeroing::Discard, fua },
            RequestKind::WriteZeroes if flags & FLAG_NO_UNMAP != 0 => {
                Request::Zero { bytes, how: Zeroing::KeepAllocated, fua }
            }
            RequestKind::WriteZeroes => Request::Zero { bytes, how: Zeroing::MayFree, fua },
        };
        match volume.submit(request).await {
            Ok(Reply::Done) => {}
            Ok(reply) => data.copy_from_slice(reply.data()),
            Err(error) => return -errno(error),
        }
        data_bytes as i32
    }
}

fn errno(error: VolumeError) -> i32 {
    match error {
        VolumeError::InvalidRange | VolumeError::BeyondEnd => libc::EINVAL,
        VolumeError::NoSpace(_) => libc::ENOSPC,
        VolumeError::ReadOnly | VolumeError::Io(_) => libc::EIO,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_is_no_space() {
        assert_eq!(errno(io::Error::from_raw_os_error(libc::EDQUOT).into()), libc::ENOSPC);
    }
}
