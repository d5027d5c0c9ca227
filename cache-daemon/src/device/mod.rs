//! `Device` and its implementations, and the sockets that networked ones use.

pub mod buffer;
pub mod calls;
pub mod channel;
pub mod failure;
pub mod handoff;
pub mod nbd;
pub mod outbox;
pub mod retry;
pub mod ring_device;
pub mod ring_socket;
pub mod simulated;
pub mod tcp;
pub mod tls;
pub mod watchdog;

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures_util::future::LocalBoxFuture;

use self::buffer::Buffer;
use crate::units::{BLOCK_BYTES, MIB};

/// An operation on a device. It starts when first polled, and owns its buffer until it ends.
pub type Io<T> = LocalBoxFuture<'static, io::Result<T>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zeroing {
    /// Frees the range. It then reads as zeroes if `Device::discard_zeroes`, and else a part may, as
    /// after `ErrorKind::Unsupported`.
    Discard,
    MayFree,
    KeepAllocated,
}

/// What the end of a connection may have done to a device on another host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lapse {
    /// Changes that were not flushed may be gone.
    Unflushed,
    /// A change that was never answered may yet land over one that has been made since.
    Unanswered,
    /// Other writers' changes may be gone too, for which a flush here would vouch.
    Shared,
}

/// What a client sees of a device before its first request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub is_read_only: bool,
}

/// The sizes of request that suit a device, such as a RAID's chunk and its stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PreferredSizes {
    pub minimum_bytes: u64,
    pub optimal_bytes: u64,
}

impl PreferredSizes {
    /// NBD and ublk can name only powers of two, so a stripe of three chunks goes by its chunk.
    pub fn new(minimum_bytes: u64, optimal_bytes: u64) -> Self {
        let fits =
            |bytes: &u64| bytes.is_power_of_two() && (BLOCK_BYTES..=32 * MIB).contains(bytes);
        let minimum_bytes = Some(minimum_bytes).filter(fits).unwrap_or(BLOCK_BYTES);
        Self {
            minimum_bytes,
            optimal_bytes: Some(optimal_bytes).filter(fits).unwrap_or(0).max(minimum_bytes),
        }
    }
}

impl Default for PreferredSizes {
    fn default() -> Self {
        Self::new(0, 0)
    }
}

/// One member of a mirror, for reads of its own copy.
pub struct Replica {
    pub device: Rc<dyn Device>,
    /// If not, it has been copied to and is yet to be checked.
    pub is_current: bool,
    /// Counts its blocks that were wrong or unreadable, and good on another member.
    pub bad_blocks: Arc<AtomicU64>,
    /// Has the mirror go on without it, and returns whether it does.
    pub fail: Box<dyn Fn(&io::Error) -> bool>,
}

/// Offsets and lengths are multiples of the sector size. Transfers are whole or fail.
pub trait Device {
    fn size_bytes(&self) -> u64;

    fn sector_bytes(&self) -> u64;

    fn is_read_only(&self) -> bool {
        false
    }

    /// If so, nothing of it may be cached, and no read may be shared with a later request.
    fn has_other_writers(&self) -> bool {
        false
    }

    /// If not, a flush succeeds and secures nothing.
    fn can_flush(&self) -> bool {
        true
    }

    /// If so, it may still refuse some ranges.
    fn can_discard(&self) -> bool {
        true
    }

    /// If not, a discard is a hint, and any of its sectors may stay as they were.
    fn discard_zeroes(&self) -> bool {
        true
    }

    fn preferred_sizes(&self) -> PreferredSizes {
        PreferredSizes::default()
    }

    /// If not, it has no head to spare, and its bandwidth may be paid for.
    fn is_rotational(&self) -> bool {
        false
    }

    /// A model may answer at once. This is when it would have done all that it has answered.
    fn busy_until_ns(&self) -> u64 {
        0
    }

    /// The same device for work that no client waits for, if it tells the two apart.
    fn for_background(&self) -> Option<Rc<dyn Device>> {
        None
    }

    /// Parts of these bytes that are known to read as zeroes without being stored.
    fn holes(&self, _bytes: Range<u64>) -> Io<Vec<Range<u64>>> {
        Box::pin(std::future::ready(Ok(Vec::new())))
    }

    /// A buffer for this device's data, with any contents.
    fn buffer(&self, length_bytes: usize) -> Buffer {
        Buffer::new(length_bytes)
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer>;

    /// A read whose error a mirror does not hide, for a caller that repairs the bad copy.
    fn read_one_copy(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        self.read(offset_bytes, into)
    }

    /// Empty unless the device is a mirror of several members.
    fn replicas(&self) -> Vec<Replica> {
        Vec::new()
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()>;

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()>;

    /// Puts every write that has completed on stable storage.
    fn flush(&self) -> Io<()>;

    /// Asks for the size anew. What the device has gained can be used from then on.
    fn measure(&self) -> Io<u64> {
        Box::pin(std::future::ready(Ok(self.size_bytes())))
    }

    /// Says goodbye to a server. No operation follows.
    fn close(&self) -> Io<()> {
        Box::pin(std::future::ready(Ok(())))
    }

    /// `note` runs before any later operation ends. Until it is set, the next flush fails instead.
    fn on_lapse(&self, _note: Box<dyn Fn(Lapse)>) {}

    fn stamp(&self) -> Io<Stamp> {
        Box::pin(std::future::ready(Ok(Stamp::default())))
    }
}

/// For a device that has no other way to zero.
async fn write_zeroes(device: &impl Device, bytes: Range<u64>) -> io::Result<()> {
    let zeroes = Rc::new(Buffer::zeroed(MIB as usize));
    for start in bytes.clone().step_by(MIB as usize) {
        device.write(start, zeroes.clone(), 0..MIB.min(bytes.end - start) as usize).await?;
    }
    Ok(())
}

/// What the host knows about writes to a device. A field that it cannot tell is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Stamp {
    pub boot: u64,
    /// The times of a file, or of the file behind a loop device.
    pub modified_ns: u64,
    pub inode_changed_ns: u64,
    /// Names one life of the kernel's counters for a block device.
    pub counter_life: u64,
    pub written_sectors: u64,
    /// Any write changes this, by whatever way it comes. Zero where one could go uncounted.
    pub digest: u64,
}
