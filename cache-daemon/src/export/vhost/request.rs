//! Reads a request out of a guest's memory. The guest can change that at any time, so each
//! descriptor and field is read once, and checked as it was read.

use smallvec::SmallVec;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP, VIRTIO_BLK_T_DISCARD,
    VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
    VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Address, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, VolatileSlice};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::MAX_QUEUE_SIZE;
use crate::device::Zeroing;
use crate::units::SECTOR_BYTES;

const DESCRIPTOR_BYTES: u32 = size_of::<Descriptor>() as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Status {
    Done = VIRTIO_BLK_S_OK as u8,
    Failed = VIRTIO_BLK_S_IOERR as u8,
    Unsupported = VIRTIO_BLK_S_UNSUPP as u8,
}

/// What leaves no way to answer a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("a queue's index is out of range")]
    Index,
    #[error("a queue, a descriptor or a status lies outside its memory")]
    Address,
    #[error("a chain of descriptors is too long, or has a loop")]
    Length,
    #[error("a table of descriptors is nested, or has a wrong length")]
    Table,
    #[error("a request does not end with room for its status")]
    Order,
}

/// Stretches of a guest's memory, which are read or filled from the front.
#[derive(Default)]
pub struct Buffers {
    parts: SmallVec<[(GuestAddress, u32); 3]>,
    used_parts: usize,
    pub left_bytes: u64,
}

impl Buffers {
    fn push(&mut self, address: GuestAddress, length_bytes: u32) {
        if length_bytes > 0 {
            self.parts.push((address, length_bytes));
            self.left_bytes += u64::from(length_bytes);
        }
    }

    fn pop_last_byte(&mut self) -> Option<GuestAddress> {
        let (address, length_bytes) = self.parts.pop()?;
        self.left_bytes -= u64::from(length_bytes);
        self.push(address, length_bytes - 1);
        address.checked_add(u64::from(length_bytes - 1))
    }

    /// Passes the next bytes to `visit`, each piece with its offset among them.
    fn advance(
        &mut self,
        memory: &GuestMemoryMmap,
        length_bytes: usize,
        mut visit: impl FnMut(usize, VolatileSlice),
    ) -> Result<(), Status> {
        let mut done_bytes: usize = 0;
        while done_bytes < length_bytes {
            let (address, part_bytes) =
                self.parts.get_mut(self.used_parts).ok_or(Status::Failed)?;
            let (region, start) = memory.to_region_addr(*address).ok_or(Status::Failed)?;
            let count = (*part_bytes as usize)
                .min(length_bytes - done_bytes)
                .min(region.size() - start.0 as usize);
            let slice = vm_memory::GuestMemoryRegion::get_slice(region, start, count);
            visit(done_bytes, slice.map_err(|_| Status::Failed)?);
            *address = address.checked_add(count as u64).ok_or(Status::Failed)?;
            *part_bytes -= count as u32;
            self.used_parts += usize::from(*part_bytes == 0);
            self.left_bytes -= count as u64;
            done_bytes += count;
        }
        Ok(())
    }

    pub fn read(&mut self, memory: &GuestMemoryMmap, into: &mut [u8]) -> Result<(), Status> {
        self.advance(memory, into.len(), |start, slice| _ = slice.copy_to(&mut into[start..]))
    }

    pub fn write(&mut self, memory: &GuestMemoryMmap, data: &[u8]) -> Result<(), Status> {
        self.advance(memory, data.len(), |start, slice| slice.copy_from(&data[start..]))
    }

    fn read_value<T: FromBytes + IntoBytes>(
        &mut self,
        memory: &GuestMemoryMmap,
    ) -> Result<T, Status> {
        let mut value = T::new_zeroed();
        self.read(memory, value.as_mut_bytes()).map(|()| value)
    }
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    priority: U32,
    sector: U64,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct ZeroedRange {
    sector: U64,
    sectors: U32,
    flags: U32,
}

/// Its range is not checked against the disk yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read { offset_bytes: u64 },
    Write { offset_bytes: u64 },
    Zero { offset_bytes: u64, length_bytes: u64, how: Zeroing },
    Flush,
    SerialNumber,
}

/// A request's buffers, however the guest has divided them among descriptors.
pub struct Chain {
    pub from_guest: Buffers,
    /// Without the status.
    pub to_guest: Buffers,
    pub status: GuestAddress,
}

impl Chain {
    /// virtio-queue's own walk cannot begin at a head that an earlier daemon has taken, and does not
    /// tell a broken chain from a whole one.
    pub fn follow(
        memory: &GuestMemoryMmap,
        mut table: GuestAddress,
        queue_size: u16,
        head: u16,
    ) -> Result<Self, Malformed> {
        let (mut from_guest, mut to_guest) = (Buffers::default(), Buffers::default());
        let (mut index, mut table_size, mut is_indirect) = (head, u32::from(queue_size), false);
        for _ in 0..=MAX_QUEUE_SIZE {
            if u32::from(index) >= table_size {
                return Err(Malformed::Index);
            }
            let place = table.checked_add(u64::from(index) * u64::from(DESCRIPTOR_BYTES));
            let descriptor: Descriptor =
                place.and_then(|it| memory.read_obj(it).ok()).ok_or(Malformed::Address)?;
            let (address, length_bytes) = (descriptor.addr(), descriptor.len());
            if descriptor.refers_to_indirect_table() {
                if is_indirect || descriptor.has_next() || length_bytes % DESCRIPTOR_BYTES != 0 {
                    return Err(Malformed::Table);
                }
                (table, table_size) = (address, length_bytes / DESCRIPTOR_BYTES);
                (index, is_indirect) = (0, true);
                continue;
            }
            match descriptor.is_write_only() {
                true => to_guest.push(address, length_bytes),
                false if to_guest.left_bytes == 0 => from_guest.push(address, length_bytes),
                false => return Err(Malformed::Order),
            }
            if !descriptor.has_next() {
                let status = to_guest.pop_last_byte().ok_or(Malformed::Order)?;
                let chain = Self { from_guest, to_guest, status };
                return memory.address_in_range(status).then_some(chain).ok_or(Malformed::Address);
            }
            index = descriptor.next();
        }
        Err(Malformed::Length)
    }

    /// Leaves only the data in the buffers.
    pub fn command(&mut self, memory: &GuestMemoryMmap) -> Result<Command, Status> {
        let to_bytes = |sector: U64| sector.get().checked_mul(SECTOR_BYTES).ok_or(Status::Failed);
        let Header { kind, sector, .. } = self.from_guest.read_value(memory)?;
        let (given_bytes, room_bytes) = (self.from_guest.left_bytes, self.to_guest.left_bytes);
        match kind.get() {
            VIRTIO_BLK_T_IN if given_bytes == 0 => {
                Ok(Command::Read { offset_bytes: to_bytes(sector)? })
            }
            VIRTIO_BLK_T_OUT if room_bytes == 0 => {
                Ok(Command::Write { offset_bytes: to_bytes(sector)? })
            }
            VIRTIO_BLK_T_IN | VIRTIO_BLK_T_OUT => Err(Status::Failed),
            VIRTIO_BLK_T_FLUSH => Ok(Command::Flush),
            VIRTIO_BLK_T_GET_ID => Ok(Command::SerialNumber),
            kind @ (VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES) => {
                let ZeroedRange { sector, sectors, flags } = self.from_guest.read_value(memory)?;
                let how = match (kind, flags.get()) {
                    _ if self.from_guest.left_bytes > 0 => return Err(Status::Unsupported),
                    (VIRTIO_BLK_T_DISCARD, 0) => Zeroing::Discard,
                    (VIRTIO_BLK_T_WRITE_ZEROES, 0) => Zeroing::KeepAllocated,
                    (VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP) => {
                        Zeroing::MayFree
                    }
                    _ => return Err(Status::Unsupported),
                };
                let length_bytes = u64::from(sectors.get()) * SECTOR_BYTES;
                Ok(Command::Zero { offset_bytes: to_bytes(sector)?, length_bytes, how })
            }
            _ => Err(Status::Unsupported),
        }
    }
}
