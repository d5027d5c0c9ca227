//! Changes that a lost connection has left unanswered. Each is sent again, and may also land late
//! from the old connection. That does no harm until something else is written to its sectors.

use std::ops::Range;
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use twox_hash::XxHash3_64;

use crate::device::ring_socket::Piece;
use crate::units::SECTOR_BYTES;

/// Of 512 MiB of changes.
const MAX_HASHES: usize = 1 << 20;
const MAX_CHANGES: usize = 1024;

pub enum Contents {
    Data(Piece),
    Zeroes,
    /// A trim may leave any bytes.
    Unknown,
}

pub type Change = (Range<u64>, Contents);

struct Doubt {
    bytes: Range<u64>,
    sector_hashes: Vec<u64>,
    server: Option<Pid>,
}

#[derive(Default)]
pub struct Doubts(Vec<Doubt>);

fn has_ended(process: Pid) -> bool {
    kill(process, None) == Err(Errno::ESRCH)
}

/// The process at the other end of a Unix socket, if the one that made that socket still runs.
pub fn server_of(socket: &impl AsFd) -> Option<Pid> {
    let pid = getsockopt(socket, sockopt::PeerCredentials).ok()?.pid();
    Some(Pid::from_raw(pid)).filter(|&it| pid > 0 && !has_ended(it))
}

fn hash_of_sector((bytes, contents): &Change, offset_bytes: u64) -> u64 {
    const SECTOR: usize = SECTOR_BYTES as usize;
    XxHash3_64::oneshot(match contents {
        Contents::Data((buffer, part)) => {
            let start = part.start + (offset_bytes - bytes.start) as usize;
            buffer.part(start..start + SECTOR)
        }
        Contents::Zeroes => &[0; SECTOR],
        Contents::Unknown => &[],
    })
}

fn sectors(bytes: Range<u64>) -> impl Iterator<Item = u64> {
    bytes.step_by(SECTOR_BYTES as usize)
}

impl Doubts {
    /// Returns false if there are too many to remember.
    pub fn note(&mut self, change: &Change, server: Option<Pid>) -> bool {
        let hashes: usize = self.0.iter().map(|doubt| doubt.sector_hashes.len()).sum();
        let has_room = hashes < MAX_HASHES && self.0.len() < MAX_CHANGES;
        if has_room {
            let bytes = change.0.clone();
            let sector_hashes =
                sectors(bytes.clone()).map(|it| hash_of_sector(change, it)).collect();
            self.0.push(Doubt { bytes, sector_hashes, server });
        }
        has_room
    }

    /// Whether an earlier change could land over this one and undo it. That is said once.
    pub fn could_undo(&mut self, change: &Change) -> bool {
        let differs = |doubt: &mut Doubt| {
            let Doubt { bytes, sector_hashes, .. } = doubt;
            sectors(bytes.start.max(change.0.start)..bytes.end.min(change.0.end)).any(|it| {
                sector_hashes[((it - bytes.start) / SECTOR_BYTES) as usize]
                    != hash_of_sector(change, it)
            })
        };
        let may_land = |doubt: &Doubt| !doubt.server.is_some_and(has_ended);
        self.0.extract_if(.., differs).filter(may_land).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_trim_could_undo_zeroes_but_no_other_trim() {
        let mut doubts = Doubts::default();
        assert!(doubts.note(&(0..4096, Contents::Unknown), None));
        assert!(!doubts.could_undo(&(0..4096, Contents::Unknown)));
        assert!(doubts.could_undo(&(512..1024, Contents::Zeroes)));
    }
}
