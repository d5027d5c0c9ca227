//! Advisory locks on a disk's file, which both QEMU and other programs respect.
//!
//! QEMU takes a shared lock on byte 100 + N of an image for each permission N that it has, and on
//! byte 200 + N for each that it denies to others. Then it looks for locks that contradict its own.

use std::fs::{File, TryLockError};
use std::io;
use std::ops::Range;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

const HAS: i64 = 100;
const DENIES: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;
/// Other programs lock whole files, and meet a lock on these bytes.
const BESIDE_QEMUS: [Range<i64>; 2] = [0..HAS, DENIES + 100..i64::MAX];

fn describe(kind: libc::c_int, bytes: &Range<i64>) -> libc::flock {
    let (l_type, l_whence) = (kind as libc::c_short, libc::SEEK_SET as libc::c_short);
    libc::flock { l_type, l_whence, l_start: bytes.start, l_len: bytes.end - bytes.start, l_pid: 0 }
}

fn take(file: &File, kind: libc::c_int, bytes: &Range<i64>) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&describe(kind, bytes))).map(drop)
}

fn check_free(file: &File, bytes: &Range<i64>) -> nix::Result<()> {
    let mut other = describe(libc::F_WRLCK, bytes);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut other))?;
    if other.l_type == libc::F_UNLCK as libc::c_short { Ok(()) } else { Err(Errno::EAGAIN) }
}

fn lock_bytes(file: &File, is_written: bool) -> nix::Result<()> {
    // A read-only descriptor can take only a shared lock, and ask whether it is alone.
    let flags = OFlag::from_bits_truncate(fcntl(file, FcntlArg::F_GETFL)?);
    let kind = if flags.contains(OFlag::O_RDWR) { libc::F_WRLCK } else { libc::F_RDLCK };
    BESIDE_QEMUS.iter().try_for_each(|it| take(file, kind, it).and(check_free(file, it)))?;
    // A file that is written may lack dirty data, so unlike QEMU's own it is not fit to be read.
    let (has, denies): (&[i64], &[i64]) = match is_written {
        true => (&[READ, WRITE], &[READ, WRITE, RESIZE]),
        false => (&[READ], &[WRITE, RESIZE]),
    };
    let pairs = has.iter().map(|it| (HAS + it, DENIES + it));
    for (own, contrary) in pairs.chain(denies.iter().map(|it| (DENIES + it, HAS + it))) {
        take(file, libc::F_RDLCK, &(own..own + 1))?;
        check_free(file, &(contrary..contrary + 1))?;
    }
    Ok(())
}

/// Fails with `ResourceBusy` if anybody writes the file, or would mind what is done to it.
pub fn lock(file: &File, is_written: bool) -> io::Result<()> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => return Err(io::ErrorKind::ResourceBusy.into()),
        Err(TryLockError::Error(error)) => return Err(error),
        Ok(()) => {}
    }
    match lock_bytes(file, is_written) {
        Err(Errno::EAGAIN | Errno::EACCES) => Err(io::ErrorKind::ResourceBusy.into()),
        _ => Ok(()),
    }
}
