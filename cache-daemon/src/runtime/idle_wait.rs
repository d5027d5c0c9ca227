//! Waits for a ring's completions without being counted in iowait.
//!
//! The kernel counts every wait in a ring that has operations as one for I/O, even if they only
//! listen to a socket. Before Linux 6.15 that cannot be turned off. There, a ring that has been
//! quiet for a moment is waited for with `ppoll`.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{Builder, EnterFlags, IoUring};
use nix::poll::{PollFd, PollFlags, ppoll};

/// Waits that are longer than this can afford two more system calls.
const BUSY_WAIT: Duration = Duration::from_millis(1);

pub enum Waiter {
    InRing,
    Polling { is_quiet: bool },
}

fn enter(uring: &IoUring, timeout: Option<Duration>, flags: EnterFlags) -> io::Result<()> {
    let time = timeout.map(Timespec::from);
    let arguments =
        time.as_ref().map_or(SubmitArgs::new(), |time| SubmitArgs::new().timespec(time));
    uring.submitter().submit_with_args_and_flags(1, &arguments, flags).map(drop)
}

impl Waiter {
    /// Builds the fastest ring that it can wait for. One that defers its work wakes no `ppoll`.
    pub fn with_ring(plain: &Builder, entries: u32) -> io::Result<(IoUring, Self)> {
        // The flag shows a thread that polls when the kernel has work for it.
        let mut flagged = plain.clone();
        flagged.setup_taskrun_flag();
        let deferred = flagged.clone().setup_single_issuer().setup_defer_taskrun().build(entries);
        if let Some(uring) = deferred.ok().filter(|it| it.params().is_feature_no_iowait()) {
            return Ok((uring, Self::InRing));
        }
        let cooperative = flagged.setup_coop_taskrun().build(entries);
        Ok((cooperative.or_else(|_| plain.build(entries))?, Self::Polling { is_quiet: false }))
    }

    /// Submits, and returns at a completion or at the timeout. It may return sooner.
    pub fn wait(&mut self, uring: &mut IoUring, timeout: Option<Duration>) -> io::Result<()> {
        let Self::Polling { is_quiet } = self else {
            return enter(uring, timeout, EnterFlags::NO_IOWAIT);
        };
        let longest = if *is_quiet && uring.submission().is_empty() {
            // SAFETY: the ring owns this descriptor, and outlives the call.
            let ring = unsafe { BorrowedFd::borrow_raw(uring.as_raw_fd()) };
            let _ =
                ppoll(&mut [PollFd::new(ring, PollFlags::POLLIN)], timeout.map(Into::into), None);
            Duration::ZERO
        } else {
            timeout.map_or(BUSY_WAIT, |it| it.min(BUSY_WAIT))
        };
        let entered = enter(uring, Some(longest), EnterFlags::empty());
        *is_quiet = uring.completion().is_empty();
        entered
    }
}
