//! The kinds of device error. docs/failures.md has the treatment of each.

use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Whatever names no other cause. One that stays at one place is treated as a bad sector.
    Passing,
    BadSector,
    NoSpace,
    /// The daemon has stopped waiting for the operation, which may still take effect.
    Hung,
    Gone,
    /// The device works, and does not take this kind of request.
    Unsupported,
}

#[derive(Debug, thiserror::Error)]
#[error("it does not answer")]
struct Unanswered;

pub fn unanswered() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, Unanswered)
}

impl Failure {
    pub fn of(error: &io::Error) -> Self {
        use io::ErrorKind::*;
        match (error.raw_os_error(), error.kind()) {
            // The block layer's numbers for a medium error and for failed protection data.
            (Some(libc::ENODATA | libc::EILSEQ), _) => Self::BadSector,
            (Some(libc::ENODEV | libc::ENXIO | libc::ENOMEDIUM | libc::ESTALE), _) => Self::Gone,
            (_, UnexpectedEof | NotConnected) => Self::Gone,
            (_, StorageFull | QuotaExceeded | FileTooLarge) => Self::NoSpace,
            (_, Unsupported) => Self::Unsupported,
            _ if error.get_ref().is_some_and(|cause| cause.is::<Unanswered>()) => Self::Hung,
            _ => Self::Passing,
        }
    }

    /// Whether it says that no other place on the device will work either.
    pub fn is_of_whole_device(self) -> bool {
        matches!(self, Self::Hung | Self::Gone)
    }
}
