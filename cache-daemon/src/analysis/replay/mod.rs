//! Runs traces through the real engine, on a modelled disk and in virtual time.

mod disk;
mod figures;
mod hollow;
mod modelled;
mod timeline;

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use serde::Serialize;

use self::disk::ReplayedDisk;
pub use self::figures::Figures;
use super::trace::{Record, Records, TraceError, TraceWriter};
use crate::config::options::CacheOptions;
use crate::engine::format::layout::Layout;
use crate::engine::format::pool::Pool;
use crate::engine::working::WorkingMemory;
use crate::model::access::{Access, Op};
use crate::model::service::DiskSpeed;
use crate::policy::endurance::{Account, Endurance};
use crate::policy::explanation::{CategoryExplanation, Explanation};
use crate::policy::planner::{DiskId, Planner};
use crate::runtime::executor::Runtime;
use crate::runtime::virtual_time::VirtualExecutor;

#[derive(Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub total: Figures,
    pub disks: Vec<DiskOutcome>,
}

#[derive(Serialize)]
pub struct DiskOutcome {
    pub name: String,
    #[serde(flatten)]
    pub figures: Figures,
    pub quota_bytes: u64,
    /// At the end of the trace, under `--admission auto`.
    pub tuning: Option<Tuning>,
    /// At each of its trace's marks.
    #[serde(skip)]
    pub marked: Vec<Figures>,
}

#[derive(Serialize)]
pub struct Tuning {
    pub trainings: u64,
    pub retention_seconds: f64,
    pub predicted_disk_reads: f64,
    pub measured_disk_reads: f64,
    #[serde(skip)]
    pub categories: Vec<CategoryExplanation>,
}

impl Tuning {
    fn of(explanation: &Explanation) -> Self {
        let Explanation {
            trainings,
            retention_seconds,
            predicted_disk_reads,
            measured_disk_reads,
            ..
        } = *explanation;
        let categories = explanation.categories.clone();
        Self { trainings, retention_seconds, predicted_disk_reads, measured_disk_reads, categories }
    }
}

struct Shared {
    options: CacheOptions,
    layout: Option<Layout>,
    runtime: Rc<Runtime>,
    pool: Arc<Pool>,
    memory: Arc<WorkingMemory>,
    endurance: Arc<Endurance>,
    planner: Rc<RefCell<Planner>>,
    /// The first error ends the log.
    disk_log: RefCell<Option<Result<TraceWriter, TraceError>>>,
    /// Until a trace has had a flush the log has none, since a reader may know only R, W and D.
    logs_flushes: Cell<bool>,
}

impl Shared {
    fn log_disk_operation(&self, disk: &str, op: Op, bytes: Range<u64>) {
        if op == Op::Flush && !self.logs_flushes.get() {
            return;
        }
        let mut log = self.disk_log.borrow_mut();
        let Some(Ok(writer)) = &mut *log else { return };
        let access = Access {
            time_ns: self.runtime.now_ns(),
            offset_bytes: bytes.start,
            length_bytes: bytes.end - bytes.start,
            op,
            category: Default::default(),
            ram_hit: false,
            missed: false,
        };
        if let Err(error) = writer.write(&access, disk, "") {
            *log = Some(Err(error));
        }
    }
}

/// The cache of a replay.
pub struct Setup {
    pub options: CacheOptions,
    pub layout: Option<Layout>,
    pub endurance: Endurance,
}

impl Setup {
    /// As `serve` would have it, on a new SSD.
    pub fn new(options: CacheOptions) -> Result<Self> {
        let size_bytes = options.cache_bytes().filter(|&bytes| bytes > 0);
        let layout =
            size_bytes.map(|bytes| Layout::new(1, bytes)).transpose().map_err(|it| anyhow!(it))?;
        let endurance = Endurance::default();
        endurance.set_terms(options.endurance_terms());
        endurance.open(Account::default(), layout.as_ref().map_or(0, Layout::data_bytes));
        Ok(Self { options, layout, endurance })
    }
}

/// A trace, shifted to start at time zero.
pub struct Source<R> {
    reader: R,
    /// Of its disks, where they differ from the options'.
    pub speeds: Vec<DiskSpeed>,
    /// The figures so far are noted after each of these counts of requests, which must rise.
    pub marks: VecDeque<usize>,
    replayed_requests: usize,
    origin_ns: Option<u64>,
    next: Option<Record>,
    /// For each of the trace's disks, its index among the replay's.
    disks: Vec<usize>,
}

impl<R: Records> Source<R> {
    pub fn new(reader: R) -> Self {
        let (speeds, marks, replayed_requests, origin_ns, next, disks) = Default::default();
        Self { reader, speeds, marks, replayed_requests, origin_ns, next, disks }
    }

    /// Reads one record ahead, and returns its time.
    fn advance(&mut self) -> Result<Option<u64>> {
        self.next = self.reader.next_record()?;
        let time_ns = self.next.as_ref().map(|record| record.access.time_ns);
        Ok(time_ns.map(|ns| ns.saturating_sub(*self.origin_ns.get_or_insert(ns))))
    }
}

pub fn replay(
    sources: Vec<Source<impl Records + 'static>>,
    Setup { options, layout, endurance }: Setup,
    disk_log: Option<TraceWriter>,
) -> Result<Outcome> {
    let mut executor = VirtualExecutor::default();
    let shared = Rc::new(Shared {
        endurance: Arc::new(endurance),
        layout,
        runtime: executor.runtime(),
        pool: Arc::new(Pool::new(0..layout.map_or(0, |layout| layout.segments))),
        memory: Arc::default(),
        planner: Rc::new(RefCell::new(Planner::new(
            options.planner_config(layout.as_ref(), false),
        ))),
        disk_log: RefCell::new(disk_log.map(Ok)),
        logs_flushes: Cell::new(false),
        options,
    });
    let outcome = executor.run(run(shared.clone(), sources));
    let outcome =
        outcome.context("the engine has stalled; please report this with the trace")??;
    shared.disk_log.take().map(|log| log?.finish()).transpose()?;
    Ok(outcome)
}

async fn run(shared: Rc<Shared>, mut sources: Vec<Source<impl Records>>) -> Result<Outcome> {
    let mut disks: Vec<ReplayedDisk> = Vec::new();
    let mut queue: BinaryHeap<Reverse<(u64, usize)>> = BinaryHeap::new();
    for (index, source) in sources.iter_mut().enumerate() {
        queue.extend(source.advance()?.map(|time_ns| Reverse((time_ns, index))));
        attach_new_disks(&shared, source, index, &mut disks)?;
    }
    while let Some(Reverse((time_ns, index))) = queue.pop() {
        let source = &mut sources[index];
        if source.disks.len() < source.reader.disk_names().len() {
            attach_new_disks(&shared, source, index, &mut disks)?;
        }
        let changes = shared.planner.borrow_mut().take_changes();
        for (id, assignment) in changes {
            let volume = &disks[id as usize].volume;
            shared.planner.borrow_mut().set_indexable_bytes(id, volume.stats().indexable_bytes());
            volume.apply(shared.options.settings().with_share(&assignment));
            volume.set_plan(assignment.plan);
        }
        // Time passes only once every task waits, so the last request's work is done after this.
        shared.runtime.sleep_until(time_ns.max(shared.runtime.now_ns() + 1)).await;
        if let Some(Record { disk, access }) = source.next.take() {
            let id = source.disks[disk];
            let scarcity = shared.endurance.scarcity(shared.runtime.now_ns());
            let spare_bytes = disks[id].volume.stats().spare_bytes.get();
            shared.planner.borrow_mut().set_supply(id as DiskId, scarcity, spare_bytes);
            shared.logs_flushes.update(|logs| logs || access.op == Op::Flush);
            disks[id].request(&access).await?;
        }
        source.replayed_requests += 1;
        while source.marks.pop_front_if(|mark| *mark <= source.replayed_requests).is_some() {
            for &id in &source.disks {
                let figures = disks[id].figures(&shared);
                disks[id].marked.push(figures);
            }
        }
        queue.extend(source.advance()?.map(|time_ns| Reverse((time_ns, index))));
    }
    shared.runtime.sleep(1).await;
    disks.iter().for_each(|disk| disk.volume.end_fill());
    let mut outcome = Outcome { total: Figures::default(), disks: Vec::new() };
    for (id, disk) in (0..).zip(&mut disks) {
        disk.volume.drain(0).await?;
        let (figures, quota_bytes) = (disk.figures(&shared), disk.volume.stats().quota_bytes.get());
        outcome.total = outcome.total.plus(figures);
        let tuning = shared.planner.borrow().explanation(id).map(Tuning::of);
        let (name, marked) = (disk.name.clone(), std::mem::take(&mut disk.marked));
        outcome.disks.push(DiskOutcome { name, figures, quota_bytes, tuning, marked });
    }
    Ok(outcome)
}

fn attach_new_disks(
    shared: &Rc<Shared>,
    source: &mut Source<impl Records>,
    index: usize,
    disks: &mut Vec<ReplayedDisk>,
) -> Result<()> {
    for name in &source.reader.disk_names()[source.disks.len()..] {
        let is_taken = disks.iter().any(|disk| disk.name == *name && disk.source != index);
        let name = if is_taken { format!("{name} ({})", index + 1) } else { name.clone() };
        let speed = source.speeds.get(source.disks.len()).copied().unwrap_or_default();
        source.disks.push(disks.len());
        disks.push(ReplayedDisk::attach(shared, disks.len() as DiskId, name, index, speed)?);
    }
    let cached_bytes = |id: DiskId| disks[id as usize].volume.stats().cached_bytes.get();
    shared.planner.borrow_mut().inherit(shared.runtime.now_ns(), cached_bytes);
    Ok(())
}
