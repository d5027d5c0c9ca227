//! A seeded device with a volatile write cache, and the faults that real ones have.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;

use super::buffer::Buffer;
use super::{Device, Io, Stamp, Zeroing};
use crate::runtime::executor::Runtime;
use crate::units::{BLOCK_BYTES, SECOND_NS};

#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// The chance that a read or a write fails. A failed write may land in part.
    pub error_chance: f64,
    /// A failed flush dooms the writes before it: they can be read, but no later flush saves them.
    pub flush_error_chance: f64,
    /// The chance, at each operation, that this and all later ones fail until the next restart.
    pub death_chance: f64,
    /// Only writes and flushes die.
    pub dies_read_only: bool,
    /// The chances, at each write, of a flipped bit somewhere and of landing elsewhere.
    pub flip_chance: f64,
    pub misdirect_chance: f64,
    /// Bits flip here, and writes go astray from here to here.
    pub rotting: Range<u64>,
    pub bad_sectors: Vec<BadSectors>,
    /// The chance that an operation hangs alone, before or after it takes effect.
    pub hang_chance: f64,
    /// A fault that passes, with its times in this run.
    pub spell: Option<(Spell, Range<u64>)>,
}

#[derive(Clone, Debug)]
pub struct BadSectors {
    pub bytes: Range<u64>,
    pub fail_reads: bool,
    pub fail_writes: bool,
    pub error_number: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spell {
    ReadsFail,
    WritesFail,
    /// Flushes too.
    AllFail,
    /// Operations take effect after it, in any order.
    Hang,
}

/// How many times its usual latency an operation can take, unless it hangs.
pub const MAX_DELAY: u64 = 50;
const MAX_HANG_NS: u64 = 100 * SECOND_NS;

/// What a write leaves for the host to see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Traces {
    #[default]
    None,
    FileTimes,
    /// Of a partition and of its parent.
    Counters,
}

/// The faults that have really happened. Copies of a medium share them.
#[derive(Debug, Default)]
pub struct Injected {
    pub errors: Cell<u64>,
    /// Flipped bits and writes that went astray.
    pub damage: Cell<u64>,
    /// Operations that have hung. They count as errors too.
    pub hangs: Cell<u64>,
    pub hung_flushes: Cell<u64>,
    pub last_failed_flush_ns: Cell<Option<u64>>,
}

impl Injected {
    pub fn total(&self) -> u64 {
        self.errors.get() + self.damage.get()
    }
}

#[derive(Clone)]
struct Unflushed {
    number: u64,
    offset: usize,
    data: Vec<u8>,
    is_doomed: bool,
}

/// What outlives the daemon.
#[derive(Clone)]
pub struct Medium {
    /// What a read sees, and what a power cut leaves for sure.
    pub visible: Vec<u8>,
    stable: Vec<u8>,
    /// In the order in which they landed.
    unflushed: Vec<Unflushed>,
    pub landed: u64,
    /// The writes that had landed when the last flush that succeeded began.
    pub flushed: u64,
    pub sector_bytes: u64,
    pub discards_work: bool,
    /// If not, only a part of each takes effect. With `None`, that changes from boot to boot.
    pub discards_zero: Option<bool>,
    pub has_holes: bool,
    pub faults: Faults,
    pub injected: Rc<Injected>,
    pub is_dead: bool,
    /// No fault begins while this is set.
    pub is_calm: bool,
    /// When the last operation that hangs in this run ends.
    pub hangs_until_ns: u64,
    pub has_failed_flush_in_boot: bool,
    /// As the operation that takes effect sees it.
    now_ns: u64,
    pub traces: Traces,
    pub boot: u64,
    /// The writes that the partition's own counter has seen.
    pub counted: u64,
    /// When a write last began or landed.
    pub last_write_ns: u64,
    /// If there are any, only writes at these offsets count for that.
    pub watched_offsets: Vec<u64>,
    pub read_bytes: u64,
    /// Of every kind, flushes too.
    pub operations: u64,
    pub latency_ns: u64,
    random: Rng,
}

impl Medium {
    pub fn new(contents: Vec<u8>, sector_bytes: u64, latency_ns: u64, seed: u64) -> Self {
        Self {
            stable: contents.clone(),
            visible: contents,
            unflushed: Vec::new(),
            landed: 0,
            flushed: 0,
            sector_bytes,
            discards_work: true,
            discards_zero: Some(true),
            has_holes: false,
            faults: Faults::default(),
            injected: Rc::default(),
            is_dead: false,
            is_calm: false,
            hangs_until_ns: 0,
            has_failed_flush_in_boot: false,
            now_ns: 0,
            traces: Traces::None,
            boot: 1,
            counted: 0,
            last_write_ns: 0,
            watched_offsets: Vec::new(),
            read_bytes: 0,
            operations: 0,
            latency_ns,
            random: Rng::with_seed(seed),
        }
    }

    pub fn discard_zeroes(&self) -> bool {
        self.discards_zero.unwrap_or(self.boot.is_multiple_of(2))
    }

    pub fn has_doomed_writes(&self) -> bool {
        self.unflushed.iter().any(|write| write.is_doomed)
    }

    /// Puts what can be read on stable storage, whatever a flush has doomed.
    pub fn persist(&mut self) {
        for write in std::mem::take(&mut self.unflushed) {
            let bytes = write.offset..write.offset + write.data.len();
            self.stable[bytes.clone()].copy_from_slice(&self.visible[bytes]);
        }
    }

    /// Somebody else's write, which may come by a way that the device's own counter does not see.
    pub fn write_around(&mut self, offset: usize, data: &[u8], is_counted: bool) {
        let size_bytes = self.visible.len().max(offset + data.len());
        self.visible.resize(size_bytes, 0);
        self.stable.resize(size_bytes, 0);
        self.land(offset, data);
        self.counted -= u64::from(!is_counted);
        self.persist();
    }

    /// Like a write of zeroes around all of it, and quicker.
    pub fn wipe(&mut self) {
        self.visible.fill(0);
        self.stable.fill(0);
        self.unflushed.clear();
        (self.landed, self.counted) = (self.landed + 1, self.counted + 1);
    }

    fn stamp(&self) -> Stamp {
        let (stamp, writes) = (Stamp { boot: self.boot, ..Stamp::default() }, self.landed + 1);
        let digest = self.boot << 40 | writes;
        match self.traces {
            Traces::None => stamp,
            Traces::FileTimes => Stamp { modified_ns: writes, digest, ..stamp },
            Traces::Counters => {
                Stamp { counter_life: self.boot, written_sectors: self.counted, digest, ..stamp }
            }
        }
    }

    /// Keeps none, some or all of the sectors of each unflushed write.
    pub fn cut_power(&mut self) {
        (self.boot, self.counted, self.has_failed_flush_in_boot) = (self.boot + 1, 0, false);
        let keep_chance = [0.0, 0.5, 0.5, 0.9, 1.0][self.random.usize(..5)];
        let unflushed = std::mem::take(&mut self.unflushed);
        for write in &unflushed {
            let (is_kept, is_torn) = (self.random.f64() < keep_chance, self.random.u8(..4) == 0);
            for (nth, sector) in write.data.chunks(512).enumerate() {
                if if is_torn { self.random.bool() } else { is_kept } {
                    self.stable[write.offset + nth * 512..][..512].copy_from_slice(sector);
                }
            }
        }
        for write in &unflushed {
            let bytes = write.offset..write.offset + write.data.len();
            self.visible[bytes.clone()].copy_from_slice(&self.stable[bytes]);
        }
    }

    fn note_write(&mut self, offset_bytes: u64, now_ns: u64) {
        if self.watched_offsets.is_empty() || self.watched_offsets.contains(&offset_bytes) {
            self.last_write_ns = now_ns;
        }
    }

    fn chance(&mut self, chance: f64) -> bool {
        chance > 0.0 && !self.is_calm && self.random.f64() < chance
    }

    fn spell(&self, now_ns: u64) -> Option<&(Spell, Range<u64>)> {
        self.faults.spell.as_ref().filter(|it| !self.is_calm && it.1.contains(&now_ns))
    }

    fn bad_sector(&self, bytes: &Range<u64>, is_read: bool) -> Option<i32> {
        let is_hit = |it: &&BadSectors| {
            it.bytes.start < bytes.end
                && bytes.start < it.bytes.end
                && if is_read { it.fail_reads } else { it.fail_writes }
        };
        self.faults
            .bad_sectors
            .iter()
            .find(is_hit)
            .filter(|_| !self.is_calm)
            .map(|it| it.error_number)
    }

    /// How long an operation hangs before its effect, and after.
    fn hangs_ns(&mut self, now_ns: u64) -> [u64; 2] {
        let mut hangs_ns: [u64; 2] = match self.spell(now_ns).cloned() {
            Some((Spell::Hang, times)) => [times.end - now_ns + self.random.u64(..SECOND_NS), 0],
            _ if self.chance(self.faults.hang_chance) => [self.random.u64(1..MAX_HANG_NS), 0],
            _ => return [0, 0],
        };
        hangs_ns.rotate_left(usize::from(self.random.u8(..4) == 0));
        self.injected.errors.update(|count| count + 1);
        self.injected.hangs.update(|count| count + 1);
        hangs_ns
    }

    /// A flush has no bytes.
    fn fails(&mut self, chance: f64, bytes: &Range<u64>, is_read: bool) -> io::Result<()> {
        self.operations += 1;
        self.is_dead |= self.chance(self.faults.death_chance);
        let is_dead = self.is_dead && !(is_read && self.faults.dies_read_only);
        let is_in_spell = self.spell(self.now_ns).is_some_and(|(spell, _)| match spell {
            Spell::ReadsFail => is_read,
            Spell::WritesFail => !is_read && !bytes.is_empty(),
            Spell::AllFail => true,
            Spell::Hang => false,
        });
        let error_number = match is_dead || is_in_spell || self.chance(chance) {
            true => Some(libc::EIO),
            false => self.bad_sector(bytes, is_read),
        };
        let Some(error_number) = error_number else { return Ok(()) };
        self.injected.errors.update(|count| count + 1);
        Err(io::Error::from_raw_os_error(error_number))
    }

    fn land(&mut self, offset: usize, data: &[u8]) {
        self.visible[offset..][..data.len()].copy_from_slice(data);
        (self.landed, self.counted) = (self.landed + 1, self.counted + 1);
        let (number, data) = (self.landed, data.to_vec());
        self.unflushed.push(Unflushed { number, offset, data, is_doomed: false });
    }

    fn write(&mut self, mut offset: u64, data: &[u8]) -> io::Result<()> {
        let bytes = offset..offset + data.len() as u64;
        if let Err(error) = self.fails(self.faults.error_chance, &bytes, false) {
            for (nth, sector) in data.chunks(512).enumerate() {
                let start = offset + nth as u64 * 512;
                let is_bad = self.bad_sector(&(start..start + 512), false).is_some();
                if !self.is_dead && !is_bad && self.random.bool() {
                    self.land(offset as usize + nth * 512, sector);
                }
            }
            return Err(error);
        }
        let (rotting, length) = (self.faults.rotting.clone(), data.len() as u64);
        let may_stray = rotting.start <= offset && offset + length <= rotting.end;
        if may_stray && self.chance(self.faults.misdirect_chance) {
            self.injected.damage.update(|count| count + 1);
            offset = self.random.u64(rotting.start / 512..=(rotting.end - length) / 512) * 512;
        }
        self.land(offset as usize, data);
        if self.chance(self.faults.flip_chance) {
            self.injected.damage.update(|count| count + 1);
            let (at, bit) = (self.random.u64(rotting) as usize, 1 << self.random.u8(..8));
            self.visible[at] ^= bit;
            self.stable[at] ^= bit;
            for write in &mut self.unflushed {
                if let Some(byte) = write.data.get_mut(at.wrapping_sub(write.offset)) {
                    *byte ^= bit;
                }
            }
        }
        Ok(())
    }

    fn flush(&mut self, up_to: u64) -> io::Result<()> {
        let result = self.fails(self.faults.flush_error_chance, &(0..0), false);
        self.has_failed_flush_in_boot |= result.is_err();
        let mut doomed: Vec<Unflushed> = Vec::new();
        let count = self.unflushed.partition_point(|write| write.number <= up_to);
        for write in self.unflushed.drain(..count) {
            if write.is_doomed || result.is_err() {
                doomed.push(Unflushed { is_doomed: true, ..write });
                continue;
            }
            self.stable[write.offset..][..write.data.len()].copy_from_slice(&write.data);
            // A doomed write must not come back over this one.
            for old in &mut doomed {
                let end = (old.offset + old.data.len()).min(write.offset + write.data.len());
                for at in old.offset.max(write.offset)..end {
                    old.data[at - old.offset] = self.stable[at];
                }
            }
        }
        self.unflushed.splice(..0, doomed);
        result.inspect(|()| self.flushed = self.flushed.max(up_to))
    }
}

#[derive(Clone)]
pub struct SimulatedDevice {
    pub medium: Rc<RefCell<Medium>>,
    pub runtime: Rc<Runtime>,
}

impl SimulatedDevice {
    async fn hang(&self, duration_ns: u64) {
        if duration_ns > 0 {
            let end_ns =
                self.medium.borrow().hangs_until_ns.max(self.runtime.now_ns() + duration_ns);
            self.medium.borrow_mut().hangs_until_ns = end_ns;
            self.runtime.sleep(duration_ns).await;
        }
    }

    /// Takes effect at some time between its start and its completion, which a few stretch far.
    fn operation<T: 'static>(
        &self,
        bytes: Range<u64>,
        effect: impl FnOnce(&mut Medium) -> io::Result<T> + 'static,
    ) -> Io<T> {
        let this = self.clone();
        let mut medium = self.medium.borrow_mut();
        assert!(bytes.end <= medium.visible.len() as u64, "{bytes:?} is beyond the device");
        assert!(
            (bytes.start | bytes.end).is_multiple_of(medium.sector_bytes),
            "{bytes:?} is unaligned"
        );
        let most_ns = medium.latency_ns * if medium.random.u8(..16) == 0 { MAX_DELAY } else { 1 };
        let mut delays_ns: [u64; 2] = [medium.random.u64(1..=most_ns), 0];
        medium.random.shuffle(&mut delays_ns);
        Box::pin(async move {
            this.runtime.sleep(delays_ns[0]).await;
            let hangs_ns = this.medium.borrow_mut().hangs_ns(this.runtime.now_ns());
            let is_hung_flush = bytes.is_empty() && hangs_ns != [0, 0];
            this.medium.borrow().injected.hung_flushes.update(|it| it + u64::from(is_hung_flush));
            this.hang(hangs_ns[0]).await;
            let result = {
                let mut medium = this.medium.borrow_mut();
                let landed = medium.landed;
                medium.now_ns = this.runtime.now_ns();
                let result = effect(&mut medium);
                if medium.landed != landed {
                    medium.note_write(bytes.start, this.runtime.now_ns());
                }
                result
            };
            this.runtime.sleep(delays_ns[1]).await;
            this.hang(hangs_ns[1]).await;
            result
        })
    }
}

impl Device for SimulatedDevice {
    fn size_bytes(&self) -> u64 {
        self.medium.borrow().visible.len() as u64
    }

    fn sector_bytes(&self) -> u64 {
        self.medium.borrow().sector_bytes
    }

    fn read(&self, offset_bytes: u64, mut into: Buffer) -> Io<Buffer> {
        let length = into.length_bytes();
        self.operation(offset_bytes..offset_bytes + length as u64, move |medium| {
            let bytes = offset_bytes..offset_bytes + length as u64;
            medium.fails(medium.faults.error_chance, &bytes, true)?;
            medium.read_bytes += length as u64;
            into.bytes_mut().copy_from_slice(&medium.visible[offset_bytes as usize..][..length]);
            Ok(into)
        })
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        let bytes = offset_bytes..offset_bytes + part.len() as u64;
        self.medium.borrow_mut().note_write(offset_bytes, self.runtime.now_ns());
        self.operation(bytes, move |medium| medium.write(offset_bytes, data.part(part)))
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        self.medium.borrow_mut().note_write(bytes.start, self.runtime.now_ns());
        self.operation(bytes.clone(), move |medium| {
            if how == Zeroing::Discard && !medium.discards_work {
                return Err(io::ErrorKind::Unsupported.into());
            }
            let mut sectors = (bytes.end - bytes.start) / medium.sector_bytes;
            if how == Zeroing::Discard && !medium.discard_zeroes() {
                sectors = medium.random.u64(1..=sectors.max(1));
            }
            medium.write(bytes.start, &vec![0; (sectors * medium.sector_bytes) as usize])
        })
    }

    fn discard_zeroes(&self) -> bool {
        self.medium.borrow().discard_zeroes()
    }

    /// As a sparse file would have them, if all its zeroes were holes.
    fn holes(&self, bytes: Range<u64>) -> Io<Vec<Range<u64>>> {
        let (medium, runtime) = (self.medium.clone(), self.runtime.clone());
        Box::pin(async move {
            if !medium.borrow().has_holes {
                return Ok(Vec::new());
            }
            let latency_ns = medium.borrow().latency_ns;
            runtime.sleep(latency_ns).await;
            let is_zero = |it: &Range<u64>| {
                medium.borrow().visible[it.start as usize..it.end as usize]
                    .iter()
                    .all(|&byte| byte == 0)
            };
            let blocks = bytes
                .clone()
                .step_by(BLOCK_BYTES as usize)
                .map(|start| start..bytes.end.min(start + BLOCK_BYTES));
            let holes: Vec<Range<u64>> = blocks.filter(is_zero).collect();
            runtime.sleep(latency_ns).await;
            Ok(holes)
        })
    }

    fn flush(&self) -> Io<()> {
        let this = self.clone();
        Box::pin(async move {
            let up_to = this.medium.borrow().landed;
            let runtime = this.runtime.clone();
            let flush = move |medium: &mut Medium| {
                let flushed = medium.flush(up_to);
                flushed.inspect_err(|_| {
                    medium.injected.last_failed_flush_ns.set(Some(runtime.now_ns()))
                })
            };
            this.operation(0..0, flush).await
        })
    }

    fn stamp(&self) -> Io<Stamp> {
        let (medium, runtime) = (self.medium.clone(), self.runtime.clone());
        Box::pin(async move {
            let (stamp, latency_ns) = (medium.borrow().stamp(), medium.borrow().latency_ns);
            runtime.sleep(latency_ns / 16).await;
            Ok(stamp)
        })
    }
}
