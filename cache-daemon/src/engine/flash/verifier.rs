//! Compares clean blocks with a disk that may have changed while the daemon was down. Until a
//! block has been compared it is not served, and a read of it goes to the disk.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use futures_util::{StreamExt, stream};

use super::Flash;
use super::index::Cached;
use super::log::{Log, Purpose, block_checksum};
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::{Device, Stamp};
use crate::engine::health::Fault;
use crate::engine::scheduler::Background;
use crate::units::{BLOCK_BYTES, SECOND_NS};

/// This much of the log is read in address order, newest part first.
const BATCH_POSITIONS: u64 = 1 << 14;
const MAX_READ_BLOCKS: u64 = 256;
/// Reading along costs less than a seek.
const MAX_GAP_BLOCKS: u64 = 32;
const MAX_SAMPLE_BLOCKS: u64 = 1024;
const SAMPLE_READS_IN_FLIGHT: usize = 16;
/// Blocks that the disk cannot read in this many passes are dropped.
const PASSES: u32 = 3;
const PASS_INTERVAL_NS: u64 = 5 * SECOND_NS;

/// A bit for each position of a recovered log, which is 32 MiB for each TiB.
#[derive(Default)]
pub struct Unverified {
    positions: Range<u64>,
    bits: Vec<u64>,
    /// Also counts blocks that have left the log since.
    count: u64,
    /// A block before this may differ because a power cut has taken its drop.
    stale_position: u64,
}

impl Unverified {
    fn all_clean(log: &Log) -> Self {
        let positions = log.tail_position()..log.end_position();
        let bits = vec![0; positions.end.saturating_sub(positions.start).div_ceil(64) as usize];
        let mut this = Self { positions: positions.clone(), bits, ..Self::default() };
        let hidden = log.index().visible_position.saturating_sub(positions.start);
        this.bits[..(hidden / 64) as usize].fill(u64::MAX);
        if let Some(word) = this.bits.get_mut((hidden / 64) as usize) {
            *word = (1 << (hidden % 64)) - 1;
        }
        this.count = hidden;
        for cached in log.blocks_at(positions).filter(|cached| !cached.is_dirty()) {
            if let Some((word, bit)) = this.bit(cached.position) {
                (this.bits[word], this.count) = (this.bits[word] | bit, this.count + 1);
            }
        }
        this
    }

    fn bit(&self, position: u64) -> Option<(usize, u64)> {
        let nth = self.positions.contains(&position).then(|| position - self.positions.start)?;
        Some(((nth / 64) as usize, 1 << (nth % 64)))
    }

    fn has(&self, position: u64) -> bool {
        self.bit(position).is_some_and(|(word, bit)| self.bits[word] & bit != 0)
    }

    fn clear(&mut self, position: u64) {
        if let Some((word, bit)) = self.bit(position).filter(|_| self.has(position)) {
            (self.bits[word], self.count) = (self.bits[word] & !bit, self.count - 1);
        }
    }

    fn batches(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let Range { start, end } = self.positions;
        let count = end.saturating_sub(start).div_ceil(BATCH_POSITIONS);
        let batch = move |nth: u64| {
            start + nth * BATCH_POSITIONS..end.min(start + (nth + 1) * BATCH_POSITIONS)
        };
        (0..count).rev().map(batch)
    }

    /// A batch's blocks, as reads of the disk.
    fn reads(&self, log: &Log, batch: Range<u64>) -> Vec<Vec<Cached>> {
        let mut blocks: Vec<Cached> =
            log.blocks_at(batch).filter(|it| self.has(it.position)).collect();
        blocks.sort_unstable_by_key(|cached| cached.block);
        let is_near = |one: &Cached, next: &Cached| {
            next.block - one.block <= MAX_GAP_BLOCKS
                && one.block / MAX_READ_BLOCKS == next.block / MAX_READ_BLOCKS
        };
        blocks.chunk_by(is_near).map(<[Cached]>::to_vec).collect()
    }

    pub(super) fn stale_position(&self) -> u64 {
        if self.count > 0 { self.stale_position.min(self.positions.end) } else { 0 }
    }

    /// A stamp must not vouch for blocks that have not been compared.
    pub(super) fn limit(&self, stamp: Stamp) -> Stamp {
        Stamp { digest: if self.count == 0 { stamp.digest } else { 0 }, ..stamp }
    }

    /// Puts all clean blocks in doubt, and compares as many as there is time for: `likeliest`,
    /// then some from all over, then the rest. `None` if one differs that should not.
    pub(super) async fn start(
        log: &Log,
        disk: &dyn Device,
        stale_position: u64,
        likeliest: impl Iterator<Item = u64>,
        has_time: impl Fn() -> bool,
    ) -> Option<Self> {
        let this = RefCell::new(Self { stale_position, ..Self::all_clean(log) });
        let step = log.index().blocks.div_ceil(MAX_SAMPLE_BLOCKS).max(1) as usize;
        let spread = log.blocks_at(0..u64::MAX).step_by(step);
        let unloaded = log.sampled_blocks();
        let unloaded_step = unloaded.len().div_ceil(MAX_SAMPLE_BLOCKS as usize).max(1);
        let unloaded = unloaded.step_by(unloaded_step).filter_map(|block| log.sample(block));
        let sample = likeliest.filter_map(|block| log.index().find(block).or(log.sample(block)));
        // The two take turns, since the time may not be enough for both.
        let (mut spread, mut unloaded) = (spread.fuse(), unloaded.fuse());
        let both = std::iter::repeat_with(|| [spread.next(), unloaded.next()]);
        let sample =
            sample.chain(both.take_while(|pair| *pair != [None, None]).flatten().flatten());
        // A small log is read whole in less time than its sample.
        let is_large = step > 1 || log.has_hidden_blocks();
        let sample =
            sample.filter(|it| is_large && this.borrow().has(it.position)).map(|it| vec![it]);
        let batches = this.borrow().batches();
        let rest = batches.flat_map(|batch| this.borrow().reads(log, batch));
        let differs = Cell::new(false);
        let reads = sample.chain(rest).take_while(|_| has_time() && !differs.get());
        // Every read is awaited, so that none is still in flight when the disk is first written.
        stream::iter(reads)
            .for_each_concurrent(SAMPLE_READS_IN_FLIGHT, async |blocks| {
                for (cached, agrees) in compare(disk, log.id(), &blocks).await {
                    match agrees {
                        true if !log.index().is_current(&cached) => {}
                        true => this.borrow_mut().clear(cached.position),
                        false => differs.update(|it| it || cached.position >= stale_position),
                    }
                }
            })
            .await;
        (!differs.get()).then(|| this.into_inner())
    }
}

fn agrees(log_id: u64, cached: &Cached, on_disk: &[u8]) -> bool {
    let mut valid: [u8; BLOCK] = [0; BLOCK];
    cached.sectors.copy(on_disk, &mut valid);
    block_checksum(log_id, cached.block, &valid) == cached.checksum
}

/// Whether each block agrees with the disk. Those that cannot be read are left out.
async fn compare(disk: &dyn Device, log_id: u64, blocks: &[Cached]) -> Vec<(Cached, bool)> {
    let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else { return Vec::new() };
    let (start, end) = (first.block * BLOCK_BYTES, (last.block + 1) * BLOCK_BYTES);
    let into = Buffer::new((end.min(disk.size_bytes()) - start) as usize);
    let Ok(data) = disk.read(start, into).await else { return Vec::new() };
    let verdict =
        |it: &Cached| (*it, agrees(log_id, it, data.block((it.block - first.block) as usize)));
    blocks.iter().map(verdict).collect()
}

pub struct Verifier {
    unverified: RefCell<Unverified>,
    /// Until the drops of what differed are durable too.
    is_running: Cell<bool>,
    has_warned: Cell<bool>,
}

impl Verifier {
    pub fn new(unverified: Unverified) -> Self {
        Self {
            is_running: Cell::new(unverified.count > 0),
            has_warned: Cell::new(false),
            unverified: RefCell::new(unverified),
        }
    }

    pub fn blocks(&self) -> u64 {
        self.unverified.borrow().count
    }

    pub fn is_running(&self) -> bool {
        self.is_running.get()
    }

    pub fn doubts(&self, cached: &Cached) -> bool {
        self.is_running.get() && self.unverified.borrow().has(cached.position)
    }

    pub fn limit(&self, stamp: Stamp) -> Stamp {
        Stamp { digest: if self.is_running.get() { 0 } else { stamp.digest }, ..stamp }
    }

    /// So the blocks that clients use are the first to be hits again.
    pub fn note_disk_read(&self, log: &Log, block: u64, data: &[u8]) {
        if self.is_running.get()
            && let Some(cached) = log.index().find(block)
            && self.doubts(&cached)
            && agrees(log.id(), &cached, data)
        {
            self.unverified.borrow_mut().clear(cached.position);
        }
    }

    pub async fn run(&self, flash: &Flash) {
        if !self.is_running.get() || !flash.until_nothing_is_hidden().await {
            return;
        }
        let mut differing_blocks: u64 = 0;
        for pass in (1..=PASSES).take_while(|_| self.blocks() > 0) {
            if pass > 1 && !flash.wait_until(flash.now_ns() + PASS_INTERVAL_NS, || false).await {
                return;
            }
            let batches = self.unverified.borrow().batches();
            for batch in batches {
                let reads = self.unverified.borrow().reads(&flash.log.borrow(), batch.clone());
                // A bad sector must not cost its neighbours.
                let size = if pass == 1 { usize::MAX } else { 1 };
                for blocks in reads.iter().flat_map(|read| read.chunks(size)) {
                    if self
                        .verify(flash, blocks, pass == PASSES, &mut differing_blocks)
                        .await
                        .is_none()
                    {
                        return;
                    }
                }
                flash.disk.runtime.give_way().await;
                let (log, mut unverified) = (flash.log.borrow(), self.unverified.borrow_mut());
                let has_left = |&it: &u64| log.blocks_at(it..it + 1).next().is_none();
                batch.filter(has_left).for_each(|position| unverified.clear(position));
            }
        }
        if flash.writer.sync(flash).await.is_ok() {
            self.is_running.set(false);
            self.unverified.take();
            flash.publish();
            flash.renew_stamp().await;
            tracing::info!(
                "{}: the cache has been compared with the disk, and {differing_blocks} blocks differed",
                flash.disk.name
            );
        }
    }

    /// `None` if the task is to end.
    async fn verify(
        &self,
        flash: &Flash,
        blocks: &[Cached],
        is_last_try: bool,
        differing_blocks: &mut u64,
    ) -> Option<()> {
        let is_open = |it: &Cached| self.doubts(it) && flash.log.borrow().index().is_current(it);
        let (disk, log_id) = (&flash.disk, flash.log.borrow().id());
        if !blocks.iter().any(is_open) {
            return (!flash.stopping.get() && !flash.has_failed()).then_some(());
        }
        let turn = flash.wait_for_turn(|| Background::Verifying).await?;
        let blocks: Vec<Cached> = blocks.iter().copied().filter(is_open).collect();
        let verdicts = compare(&*disk.device, log_id, &blocks).await;
        drop(turn);
        let mut to_drop = if verdicts.is_empty() && is_last_try { blocks } else { Vec::new() };
        // A client's write takes its blocks out of the log before it reaches the disk.
        for (cached, agrees) in verdicts.into_iter().filter(|(cached, _)| is_open(cached)) {
            if agrees {
                self.unverified.borrow_mut().clear(cached.position);
                continue;
            }
            to_drop.push(cached);
            *differing_blocks += 1;
            if cached.position >= self.unverified.borrow().stale_position
                && !self.has_warned.replace(true)
            {
                if disk.health.has_dirty_data() {
                    disk.health.set(Fault::WriteConflict, true);
                }
                tracing::error!(
                    "{}: the disk was changed while ringcache was down; its old blocks are dropped, \
                     but dirty data is kept, so check the filesystem if it had any or stayed mounted",
                    disk.name
                );
            }
        }
        for cached in to_drop {
            let may_go_on = || flash.has_failed() || flash.log.borrow().has_room(Purpose::Request);
            flash.progressed.wait_until(|| flash.stopping.get() || may_go_on()).await;
            if flash.stopping.get() || flash.has_failed() {
                return None;
            }
            if is_open(&cached) {
                flash.change_log(|log| log.drop_blocks(cached.block..cached.block + 1));
                flash.appended();
            }
        }
        flash.publish();
        (!flash.stopping.get() && !flash.has_failed()).then_some(())
    }
}
