//! One disk of a replay: the engine between a trace and a modelled disk.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures_util::future::ready;

use super::Shared;
use super::figures::{Figures, Waits};
use super::hollow::HollowDevice;
use super::modelled::ModelledDisk;
use crate::device::Zeroing;
use crate::engine::flash::setup::FlashSetup;
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::layout::Layout;
use crate::engine::format::record::Record;
use crate::engine::settings::{Mode, StartLimits};
use crate::engine::volume::request::Request;
use crate::engine::volume::{MAX_TRANSFER_BYTES, Volume, VolumeSetup};
use crate::model::access::{Access, Op};
use crate::model::category::Category;
use crate::model::cost::CostModel;
use crate::model::service::DiskSpeed;
use crate::model::tally::Tally;
use crate::policy::planner::DiskId;
use crate::units::SECTOR_BYTES;

pub struct ReplayedDisk {
    pub name: String,
    /// Which of the traces it comes from.
    pub source: usize,
    pub volume: Rc<Volume>,
    /// Its figures at each of its trace's marks so far.
    pub marked: Vec<Figures>,
    cost: CostModel,
    requested: Tally,
    reached: ModelledDisk,
    ram_hit_reads: u64,
    commit_wait_seconds: f64,
}

fn flash_setup(shared: &Shared, layout: Layout, id: DiskId) -> FlashSetup {
    let record = Record { log_id: id + 1, session: 1, ..Record::default() };
    FlashSetup {
        device: Rc::new(HollowDevice { size_bytes: layout.size_bytes }),
        layout,
        pool: shared.pool.clone(),
        entry: CatalogEntry { number: id as u32, record, ..CatalogEntry::default() },
        log: None,
        loading_pause_ns: 0,
        keeps_trail: layout.segments > StartLimits::QUICK.scanned_segments,
        // Its devices do not fail.
        note_staleness: Box::new(|_| Box::pin(ready(Err(io::ErrorKind::Unsupported.into())))),
    }
}

impl ReplayedDisk {
    pub fn attach(
        shared: &Rc<Shared>,
        id: DiskId,
        name: String,
        source: usize,
        speed: DiskSpeed,
    ) -> Result<Self> {
        if let Some(Layout { records, .. }) = shared.layout {
            ensure!(
                id < records.into(),
                "this cache has room for {records} disks; raise --cache-size"
            );
        }
        let log = {
            let (shared, name) = (shared.clone(), name.clone());
            move |op: Op, bytes: Range<u64>| shared.log_disk_operation(&name, op, bytes)
        };
        let cost = speed.apply_to(shared.options.cost());
        let reached = ModelledDisk::new(shared.runtime.clone(), cost, Box::new(log));
        let assignment = shared.planner.borrow_mut().add_disk(id, shared.options.admission_rule());
        shared.planner.borrow_mut().set_writes(id, shared.options.settings().mode.writes());
        shared.planner.borrow_mut().set_speed(id, speed);
        let planner: Rc<RefCell<_>> = shared.planner.clone();
        let setup = VolumeSetup {
            name: name.clone(),
            runtime: shared.runtime.clone(),
            disk: Rc::new(reached.clone()),
            is_remote_copy: false,
            flash: shared.layout.map(|layout| flash_setup(shared, layout, id)),
            settings: shared.options.settings().with_share(&assignment),
            plan: assignment.plan,
            stats: Arc::default(),
            health: Arc::default(),
            memory: shared.memory.clone(),
            endurance: shared.endurance.clone(),
            sink: Box::new(move |access: &Access| planner.borrow_mut().observe(id, access)),
        };
        Ok(Self {
            name,
            source,
            volume: Volume::new(setup),
            marked: Vec::new(),
            cost,
            requested: Tally::default(),
            reached,
            ram_hit_reads: 0,
            commit_wait_seconds: 0.0,
        })
    }

    async fn flush(&mut self, now_ns: u64) -> Result<()> {
        self.requested.count(Op::Flush, &(0..0), now_ns, &self.cost);
        // Nobody waits for the disk's flushes at other times: they are the cleaner's, or a stream's.
        let waited_seconds = || self.reached.tally().commit_wait_seconds(&self.cost);
        let before_seconds = waited_seconds();
        self.volume.submit(Request::Flush).await?;
        self.commit_wait_seconds += waited_seconds() - before_seconds;
        Ok(())
    }

    /// A request that is not whole sectors is widened to them.
    pub async fn request(&mut self, access: &Access) -> Result<()> {
        if access.op == Op::Flush {
            return self.flush(access.time_ns).await;
        }
        let (volume, Category { owner, kind, .. }) = (&self.volume, access.category);
        let start = access.offset_bytes / SECTOR_BYTES * SECTOR_BYTES;
        let end = (access.offset_bytes + access.length_bytes).next_multiple_of(SECTOR_BYTES);
        let whole = volume.check_range(start, end - start).with_context(|| {
            format!(
                "{} has a request at byte {start}, beyond 512 TiB; check the trace's units",
                self.name
            )
        })?;
        let pieces = whole.step_by(MAX_TRANSFER_BYTES as usize).filter(|_| access.length_bytes > 0);
        for bytes in pieces.map(|start| start..end.min(start + MAX_TRANSFER_BYTES)) {
            volume.set_issuer(owner, kind);
            self.requested.count(access.op, &bytes, access.time_ns, &self.cost);
            let request = match access.op {
                Op::Read if volume.read_from_ram(&bytes, |_, _| {}) => {
                    self.ram_hit_reads += 1;
                    continue;
                }
                Op::Read => Request::Read { bytes },
                Op::Write => Request::Write { payload: volume.payload(bytes), fua: false },
                _ => Request::Zero { bytes, how: Zeroing::Discard, fua: false },
            };
            volume.submit(request).await?;
        }
        Ok(())
    }

    pub fn figures(&self, shared: &Shared) -> Figures {
        let writes_count = shared.options.mode == Some(Mode::WriteBack);
        let (tallies, stats) = ([self.requested, self.reached.tally()], self.volume.stats());
        let (read_seconds, commit_seconds) =
            (self.reached.read_wait_seconds(), self.commit_wait_seconds);
        let waits = Waits { read_seconds, commit_seconds };
        Figures::new(tallies, waits, self.ram_hit_reads, stats, &self.cost, writes_count)
    }
}
