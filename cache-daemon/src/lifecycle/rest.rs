//! How a disk looked at rest, for its clients and copies that outlive the daemon elsewhere.

use std::cell::Cell;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::change::{self, Change};
use crate::device::Stamp;
use crate::engine::format::record::Generation;
use crate::engine::volume::Volume;
use crate::runtime::executor::Runtime;
use crate::units::SECOND_NS;

/// An idle disk's stamp is noted within twice this time.
const QUIET_NS: u64 = 5 * SECOND_NS / 2;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Rest {
    pub stamp: Stamp,
    /// Of its record in the cache, whose dirty data can change without the stamp.
    pub generation: Option<Generation>,
    pub size_bytes: u64,
}

impl Rest {
    pub fn proves_unchanged(&self, now: &Self) -> bool {
        change::compare(Some(self.stamp), now.stamp) == Change::Disproved
            && (self.generation, self.size_bytes) == (now.generation, now.size_bytes)
    }

    /// A line each for a checksum, for this and for an export's history.
    pub fn encode(&self, history: &[u8]) -> Vec<u8> {
        let body = [&serde_json::to_vec(self).unwrap_or_default()[..], b"\n", history].concat();
        [checksum_line(&body).into_bytes(), body].concat()
    }

    pub fn decode(note: &[u8]) -> Option<(Self, &[u8])> {
        let (checksum, body) = note.split_at_checked(checksum_line(&[]).len())?;
        (checksum == checksum_line(body).as_bytes()).then_some(())?;
        let (rest, history) = body.split_at(body.iter().position(|&byte| byte == b'\n')?);
        Some((serde_json::from_slice(rest).ok()?, &history[1..]))
    }
}

fn checksum_line(body: &[u8]) -> String {
    format!("{:016x}\n", XxHash3_64::oneshot(body))
}

/// Keeps the stamp of an uncached disk in a note while no write is under way or unflushed, so that a
/// change after a kill shows.
pub struct IdleStamp {
    note: Box<dyn Fn(Option<Rest>)>,
    is_noted: Cell<bool>,
    /// Rises when writes begin and when all are flushed, so it is even while there are none.
    turns: Cell<u64>,
}

impl IdleStamp {
    /// Call it before the first write.
    pub fn start(volume: &Volume, note: Box<dyn Fn(Option<Rest>)>) -> Rc<Self> {
        let this = Rc::new(Self { note, is_noted: Cell::new(false), turns: Cell::new(0) });
        let told = this.clone();
        volume.on_unflushed(Box::new(move |_| {
            told.turns.update(|turns| turns + 1);
            told.erase();
        }));
        this
    }

    fn erase(&self) {
        if self.is_noted.take() {
            (self.note)(None);
        }
    }

    /// Ends with the disk, or once that has a cache, whose writes it would not hear of.
    pub async fn keep(
        self: Rc<Self>,
        runtime: Rc<Runtime>,
        volume: impl Fn() -> Option<Rc<Volume>>,
    ) {
        let mut turns_before: u64 = 0;
        while let Some(volume) = volume().filter(|it| !it.has_flash()) {
            let is_quiet = || self.turns.get() == turns_before && turns_before.is_multiple_of(2);
            if !self.is_noted.get()
                && is_quiet()
                && let Ok(stamp) = volume.stamp().await
                && is_quiet()
            {
                self.is_noted.set(true);
                (self.note)(Some(Rest {
                    stamp,
                    generation: None,
                    size_bytes: volume.size_bytes(),
                }));
            }
            drop(volume);
            turns_before = self.turns.get();
            runtime.sleep(QUIET_NS).await;
        }
        self.erase();
    }
}
