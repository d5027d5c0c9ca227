//! Brings a result from another thread to a task on a ring, which no waker can interrupt.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::ring_socket::wait_for_bell;
use crate::runtime::ring::Ring;

/// Wakes the task when it is dropped, with or without a result.
pub struct Giver<T> {
    result: SyncSender<io::Result<T>>,
    bell: Arc<EventFd>,
}

impl<T> Giver<T> {
    pub fn give(self, result: io::Result<T>) {
        let _ = self.result.send(result);
    }
}

impl<T> Drop for Giver<T> {
    fn drop(&mut self) {
        let _ = self.bell.write(1);
    }
}

/// `start` passes the giver to another thread.
pub async fn from_elsewhere<T>(ring: Rc<Ring>, start: impl FnOnce(Giver<T>)) -> io::Result<T> {
    let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
    let (result, given) = sync_channel(1);
    start(Giver { result, bell: bell.clone() });
    wait_for_bell(ring, bell).await?;
    given.try_recv().unwrap_or_else(|_| Err(io::Error::other("a helping thread has ended")))
}
