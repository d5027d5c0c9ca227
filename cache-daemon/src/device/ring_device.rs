//! A block device or file, driven through a ring.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use tokio::sync::Semaphore;

use super::buffer::Buffer;
use super::handoff::from_elsewhere;
use super::{Device, Io, PreferredSizes, Shape, Stamp, Zeroing, write_zeroes};
use crate::runtime::helper_thread;
use crate::runtime::ring::Ring;

/// Each zeroing that is under way takes one of the kernel's threads, and so may each write to a file.
const MAX_BLOCKING_CHANGES: usize = 3;
/// So may each transfer of a disk's file, and one that hangs must leave threads for the others.
const MAX_FILE_TRANSFERS: usize = 32;

/// What a ring must expect of a device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    BlockDevice,
    FileOnFlash,
    /// Its filesystem may wait for the disk as it starts a transfer, so the kernel's threads start them.
    FileOnDisk,
}

/// An open block device or file, and what the host knows about it.
pub trait OpenFile: Send + Sync {
    fn file(&self) -> &File;

    fn shape(&self) -> Shape;

    /// See `Device::measure`.
    fn measure(&self) -> io::Result<u64>;

    fn stamp(&self) -> Stamp;

    fn is_rotational(&self) -> bool;

    fn preferred_sizes(&self) -> PreferredSizes;

    /// For a block device. The ring has no such operation before Linux 6.12.
    fn discard(&self, bytes: Range<u64>) -> io::Result<()>;

    fn discard_zeroes(&self) -> bool;

    /// See `Device::holes`.
    fn holes(&self, bytes: Range<u64>) -> Vec<Range<u64>>;
}

#[derive(Clone)]
pub struct RingDevice(Rc<Shared>);

struct Shared {
    ring: Rc<Ring>,
    file: Arc<dyn OpenFile>,
    backing: Backing,
    can_discard: Cell<bool>,
    blocking_changes: Rc<Semaphore>,
    file_transfers: Semaphore,
}

type Turns = (Weak<dyn OpenFile>, Rc<Semaphore>);

/// This thread's disks share the turns at a cache's file.
fn turns_at(file: Arc<dyn OpenFile>) -> Rc<Semaphore> {
    thread_local! {
        static TURNS: RefCell<Vec<Turns>> = RefCell::default();
    }
    TURNS.with_borrow_mut(|all| {
        let key = Arc::downgrade(&file);
        all.retain(|it| it.0.strong_count() > 0);
        all.iter().find(|it| it.0.ptr_eq(&key)).map(|it| it.1.clone()).unwrap_or_else(|| {
            let turns = Rc::new(Semaphore::new(MAX_BLOCKING_CHANGES));
            all.push((key, turns.clone()));
            turns
        })
    })
}

impl RingDevice {
    pub fn open(
        ring: &Rc<Ring>,
        file: &Arc<impl OpenFile + 'static>,
        backing: Backing,
    ) -> Rc<dyn Device> {
        Rc::new(Self(Rc::new(Shared {
            backing,
            ring: ring.clone(),
            file: file.clone(),
            can_discard: Cell::new(true),
            blocking_changes: turns_at(file.clone()),
            file_transfers: Semaphore::new(MAX_FILE_TRANSFERS),
        })))
    }

    fn first_flags(&self) -> squeue::Flags {
        if self.0.backing == Backing::FileOnDisk {
            squeue::Flags::ASYNC
        } else {
            squeue::Flags::empty()
        }
    }

    fn fd(&self) -> Fd {
        Fd(self.0.file.file().as_raw_fd())
    }

    /// Asks on another thread, since a filesystem that hangs must not hold up this one's other devices.
    fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn OpenFile) -> io::Result<T> + Send + 'static,
    ) -> Io<T> {
        let file = self.0.file.clone();
        Box::pin(from_elsewhere(self.0.ring.clone(), move |giver| {
            let _ = helper_thread().spawn(move || {
                let result = call(&*file);
                drop(file);
                giver.give(result)
            });
        }))
    }

    /// For operations that name this file and no memory.
    async fn control(&self, entry: squeue::Entry) -> io::Result<()> {
        // SAFETY: the clone keeps the descriptor open.
        unsafe { self.0.ring.run(entry, self.clone()) }.await.0.map(drop)
    }

    async fn fallocate(&self, bytes: &Range<u64>, mode: i32) -> io::Result<()> {
        let _turn = self.0.blocking_changes.acquire().await;
        let entry = opcode::Fallocate::new(self.fd(), bytes.end - bytes.start).offset(bytes.start);
        self.control(entry.mode(mode | libc::FALLOC_FL_KEEP_SIZE).build()).await
    }
}

/// How far a transfer got. A device that ends early has shrunk or gone.
fn progress(result: io::Result<u32>, flags: &mut squeue::Flags) -> io::Result<usize> {
    match result {
        // A busy device refuses what may not wait. On one of the kernel's threads it may.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock && flags.is_empty() => {
            *flags = squeue::Flags::ASYNC;
            Ok(0)
        }
        Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the device ends early")),
        Ok(bytes) => Ok(bytes as usize),
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
        Err(error) => Err(error),
    }
}

impl Device for RingDevice {
    fn size_bytes(&self) -> u64 {
        self.0.file.shape().size_bytes
    }

    fn sector_bytes(&self) -> u64 {
        self.0.file.shape().sector_bytes
    }

    fn is_read_only(&self) -> bool {
        self.0.file.shape().is_read_only
    }

    fn can_discard(&self) -> bool {
        self.0.can_discard.get()
    }

    fn discard_zeroes(&self) -> bool {
        self.0.file.discard_zeroes()
    }

    fn preferred_sizes(&self) -> PreferredSizes {
        self.0.file.preferred_sizes()
    }

    fn read(&self, offset_bytes: u64, mut into: Buffer) -> Io<Buffer> {
        let this = self.clone();
        Box::pin(async move {
            let (mut done, mut flags): (usize, _) = (0, this.first_flags());
            let _turn = match this.0.backing {
                Backing::FileOnDisk => Some(this.0.file_transfers.acquire().await),
                Backing::FileOnFlash | Backing::BlockDevice => None,
            };
            while done < into.length_bytes() {
                let rest = &mut into.bytes_mut()[done..];
                let entry = opcode::Read::new(this.fd(), rest.as_mut_ptr(), rest.len() as u32);
                let entry = entry.offset(offset_bytes + done as u64).build().flags(flags);
                // SAFETY: the buffer's pages are on the heap, and the clone keeps the descriptor.
                let (result, owned) = unsafe { this.0.ring.run(entry, (into, this.clone())) }.await;
                into = owned.0;
                done += progress(result, &mut flags)?;
            }
            Ok(into)
        })
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        let this = self.clone();
        Box::pin(async move {
            let (mut done, mut flags): (usize, _) = (0, this.first_flags());
            let _turn = match this.0.backing {
                Backing::FileOnFlash => Some(this.0.blocking_changes.acquire().await),
                Backing::FileOnDisk => Some(this.0.file_transfers.acquire().await),
                Backing::BlockDevice => None,
            };
            while done < part.len() {
                let rest = data.part(part.start + done..part.end);
                let entry = opcode::Write::new(this.fd(), rest.as_ptr(), rest.len() as u32);
                let entry = entry.offset(offset_bytes + done as u64).build().flags(flags);
                // SAFETY: the clones keep the buffer and the descriptor.
                let run = unsafe { this.0.ring.run(entry, (data.clone(), this.clone())) };
                done += progress(run.await.0, &mut flags)?;
            }
            Ok(())
        })
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        let this = self.clone();
        Box::pin(async move {
            let modes: &[i32] = match how {
                // A hole in a block device is a write of zeroes, which can take a disk hours.
                Zeroing::Discard if this.0.backing == Backing::BlockDevice => {
                    let (_turn, bytes) = (this.0.blocking_changes.acquire().await, bytes.clone());
                    match this.ask(|file| file.discard(bytes)).await {
                        Err(error) if error.kind() == io::ErrorKind::Unsupported => &[],
                        result => return result,
                    }
                }
                Zeroing::Discard => &[libc::FALLOC_FL_PUNCH_HOLE],
                Zeroing::MayFree => &[libc::FALLOC_FL_PUNCH_HOLE, libc::FALLOC_FL_ZERO_RANGE],
                Zeroing::KeepAllocated => &[libc::FALLOC_FL_ZERO_RANGE],
            };
            for &mode in modes {
                match this.fallocate(&bytes, mode).await {
                    Err(error) if error.kind() == io::ErrorKind::Unsupported => {}
                    result => return result,
                }
            }
            if how == Zeroing::Discard {
                this.0.can_discard.set(false);
                return Err(io::ErrorKind::Unsupported.into());
            }
            write_zeroes(&this, bytes).await
        })
    }

    fn flush(&self) -> Io<()> {
        let this = self.clone();
        let entry = opcode::Fsync::new(self.fd()).flags(FsyncFlags::DATASYNC).build();
        Box::pin(async move {
            let flushed = this.control(entry).await;
            // Filesystems that cannot be written, such as squashfs, know no flush.
            let code = flushed.as_ref().err().and_then(io::Error::raw_os_error);
            let is_needless = matches!(code, Some(libc::EINVAL | libc::EROFS));
            if is_needless && this.is_read_only() { Ok(()) } else { flushed }
        })
    }

    fn is_rotational(&self) -> bool {
        self.0.file.is_rotational()
    }

    fn holes(&self, bytes: Range<u64>) -> Io<Vec<Range<u64>>> {
        let this = self.clone();
        Box::pin(async move {
            if this.0.backing == Backing::BlockDevice {
                return Ok(Vec::new());
            }
            let _turn = this.0.file_transfers.acquire().await;
            this.ask(|file| Ok(file.holes(bytes))).await
        })
    }

    fn measure(&self) -> Io<u64> {
        self.ask(|file| file.measure())
    }

    fn stamp(&self) -> Io<Stamp> {
        self.ask(|file| Ok(file.stamp()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_that_would_have_waited_is_made_once_more_where_it_may() {
        let (busy, mut flags) =
            (|| Err(io::Error::from_raw_os_error(libc::EAGAIN)), squeue::Flags::empty());
        assert_eq!(progress(busy(), &mut flags).unwrap(), 0);
        assert!(flags.contains(squeue::Flags::ASYNC));
        assert!(progress(busy(), &mut flags).is_err());
    }
}
