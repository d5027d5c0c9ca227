//! Knows which values each sector of a disk may hold.

use std::ops::Range;

pub const SECTOR: usize = 512;

/// What a sector holds: the number of the write that filled it, or 0 for zeroes.
pub type Value = u64;

/// The checker's own time, which moves at each start and end of a request.
pub type Tick = u64;

/// Fills a sector so that no other sector and no other write looks like it.
pub fn fill(data: &mut [u8], salt: u64, sector: u64, value: Value) {
    let word = if value == 0 { 0 } else { value << 32 | salt << 24 | sector };
    data.as_chunks_mut::<8>().0.fill(word.to_le_bytes());
}

/// Bytes that were never written there, such as another disk's.
const FOREIGN: Value = Value::MAX;

fn value_of(data: &[u8], salt: u64, sector: u64) -> Value {
    let value = data.first_chunk().map_or(0, |word| u64::from_le_bytes(*word) >> 32);
    let mut expected: [u8; SECTOR] = [0; SECTOR];
    fill(&mut expected, salt, sector, value);
    if data == expected { value } else { FOREIGN }
}

#[derive(Clone, Copy, Debug)]
struct Write {
    value: Value,
    started: Tick,
    ended: Tick,
    /// It was acknowledged, so what ended before it began is gone.
    is_certain: bool,
    is_durable: bool,
    /// When it became durable, while the cache may not have marked it so.
    unmarked_ns: Option<u64>,
}

impl Write {
    fn settled(value: Value, now: Tick) -> Self {
        Self {
            value,
            started: now,
            ended: now,
            is_certain: true,
            is_durable: true,
            unmarked_ns: None,
        }
    }
}

#[derive(Clone)]
pub struct Checker {
    pub salt: u64,
    sectors: Vec<Vec<Write>>,
    now: Tick,
    restarted: Tick,
    /// The operator has written another disk's dirty data over this one.
    has_been_foreign: bool,
}

impl Checker {
    /// For a disk whose every sector holds the value 1.
    pub fn new(salt: u64, sectors: usize) -> Self {
        Self {
            salt,
            sectors: vec![vec![Write::settled(1, 0)]; sectors],
            now: 1,
            restarted: 0,
            has_been_foreign: false,
        }
    }

    /// Whether a disk with these bytes holds every acknowledged write.
    pub fn accepts(&self, disk: &[u8]) -> bool {
        self.clone().check_read(0, disk, self.now + 1).is_ok()
    }

    /// Takes a disk as it is from this sector on, as the operator has chosen to.
    pub fn take_as_it_is(
        &mut self,
        disk: &[u8],
        first_sector: usize,
        may_be_foreign: bool,
    ) -> Result<(), String> {
        let now = self.tick();
        self.sectors.truncate(first_sector);
        for (sector, data) in (0..).zip(disk.chunks(SECTOR)).skip(first_sector) {
            let value = value_of(data, self.salt, sector);
            if value == FOREIGN && !may_be_foreign && !self.has_been_foreign {
                return Err(format!("sector {sector} of disk {} has foreign bytes", self.salt));
            }
            self.has_been_foreign |= value == FOREIGN;
            self.sectors.push(vec![Write::settled(value, now)]);
        }
        Ok(())
    }

    pub fn tick(&mut self) -> Tick {
        self.now += 1;
        self.now
    }

    fn writes(&mut self, bytes: &Range<u64>) -> &mut [Vec<Write>] {
        &mut self.sectors[bytes.start as usize / SECTOR..bytes.end as usize / SECTOR]
    }

    /// The start's tick is also the value of a write that is not zeroes.
    pub fn start_write(&mut self, bytes: &Range<u64>, is_zeroes: bool) -> Tick {
        let started = self.tick();
        let value = if is_zeroes { 0 } else { started };
        let write = Write {
            value,
            started,
            ended: Tick::MAX,
            is_certain: false,
            is_durable: false,
            unmarked_ns: None,
        };
        self.writes(bytes).iter_mut().for_each(|writes| writes.push(write));
        started
    }

    /// `fua_ns` is the time, for a write with FUA.
    pub fn end_write(
        &mut self,
        bytes: &Range<u64>,
        started: Tick,
        is_certain: bool,
        fua_ns: Option<u64>,
    ) {
        let ended = self.tick();
        for write in self.writes(bytes).iter_mut().flatten().filter(|it| it.started == started) {
            let is_durable = is_certain && fua_ns.is_some();
            *write = Write { ended, is_certain, is_durable, unmarked_ns: fua_ns, ..*write };
        }
    }

    pub fn flushed(&mut self, started: Tick, now_ns: u64) {
        let is_news = |it: &&mut Write| it.ended < started && it.is_certain && !it.is_durable;
        for write in self.sectors.iter_mut().flatten().filter(is_news) {
            (write.is_durable, write.unmarked_ns) = (true, Some(now_ns));
        }
    }

    /// What became durable before this time is marked. The rest stays as it is in later runs.
    pub fn mark_before(&mut self, time_ns: u64) {
        for write in self.sectors.iter_mut().flatten() {
            write.unmarked_ns = write.unmarked_ns.filter(|&it| it >= time_ns).map(|_| u64::MAX - 1);
        }
    }

    /// Rot makes what is not marked look like a write that never finished.
    pub fn doubt_unmarked(&mut self) {
        for write in self.sectors.iter_mut().flatten().filter(|it| it.unmarked_ns.is_some()) {
            write.is_durable = false;
        }
    }

    pub fn check_read(
        &mut self,
        offset_bytes: u64,
        data: &[u8],
        started: Tick,
    ) -> Result<(), String> {
        for (sector, data) in (offset_bytes / SECTOR as u64..).zip(data.chunks(SECTOR)) {
            let writes = &mut self.sectors[sector as usize];
            let value = value_of(data, self.salt, sector);
            let before_read = writes.iter().filter(|it| it.is_certain && it.ended < started);
            let gone_before = before_read.map(|write| write.started).max().unwrap_or(0);
            let is_possible = |write: &&Write| write.value == value && write.ended >= gone_before;
            let Some(&Write { value, .. }) = writes.iter().find(is_possible) else {
                let disk = self.salt;
                return Err(format!(
                    "sector {sector} of disk {disk} is {value} at {started}, after {writes:#?}"
                ));
            };
            // What a restart left, it must go on holding.
            if writes.last().is_some_and(|last| last.started < self.restarted) {
                *writes = vec![Write::settled(value, self.restarted)];
            }
        }
        Ok(())
    }

    /// The daemon has died. If unflushed writes may be lost too, only durable ones rule others out.
    pub fn crash(&mut self, loses_unflushed: bool) {
        let now = self.tick();
        for writes in self.sectors.iter_mut().filter(|writes| writes.len() > 1) {
            for write in writes.iter_mut() {
                write.is_certain &= write.is_durable || !loses_unflushed;
                write.ended = write.ended.min(now);
            }
            let durable = writes.iter().filter(|it| it.is_durable && it.unmarked_ns.is_none());
            let gone_before = durable.map(|write| write.started).max().unwrap_or(0);
            writes.retain(|write| write.ended >= gone_before);
        }
    }

    /// The daemon serves again.
    pub fn restart(&mut self) {
        self.restarted = self.tick();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepts(checker: &mut Checker, value: Value) -> bool {
        let (mut data, now) = ([0; SECTOR], checker.tick());
        fill(&mut data, 0, 0, value);
        checker.check_read(0, &data, now).is_ok()
    }

    fn write(checker: &mut Checker, fua: bool) -> Value {
        let value = checker.start_write(&(0..512), false);
        checker.end_write(&(0..512), value, true, fua.then_some(0));
        value
    }

    #[test]
    fn a_power_cut_leaves_a_choice_that_is_made_once() {
        let mut checker = Checker::new(0, 1);
        let (durable, unflushed) = (write(&mut checker, true), write(&mut checker, false));
        assert!(!accepts(&mut checker, durable) && accepts(&mut checker, unflushed));
        checker.crash(true);
        checker.restart();
        assert!(!accepts(&mut checker, 1) && accepts(&mut checker, durable));
        assert!(!accepts(&mut checker, unflushed));
    }

    #[test]
    fn rot_excuses_only_a_flush_that_is_not_marked() {
        for (marked_before_ns, is_excused) in [(0, true), (1, false)] {
            let mut checker = Checker::new(0, 1);
            write(&mut checker, true);
            checker.mark_before(marked_before_ns);
            checker.crash(true);
            checker.doubt_unmarked();
            checker.crash(true);
            assert_eq!(accepts(&mut checker, 1), is_excused);
        }
    }

    #[test]
    fn a_kill_loses_nothing_that_was_acknowledged() {
        let mut checker = Checker::new(0, 1);
        let unflushed = write(&mut checker, false);
        checker.crash(false);
        checker.restart();
        assert!(!accepts(&mut checker, 1) && accepts(&mut checker, unflushed));
    }
}
