//! One disk of a replay: the engine between a trace and a modelled disk.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures_util::future::ready;

use super::Shared;
use super::hollow::HollowDevice;
use super::modelled::ModelledDisk;
use super::tally::{Figures, Tally};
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
use crate::policy::planner::DiskId;
use crate::units::SECTOR_BYTES;

pub struct ReplayedDisk {
    pub name: String,
    /// Which of the traces it comes from.
    pub source: usize,
    pub volume: Rc<Volume>,
    requested: Tally,
    reached: ModelledDisk,
    ram_hit_reads: u64,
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
    pub fn attach(shared: &Rc<Shared>, id: DiskId, name: String, source: usize) -> Result<Self> {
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
        let reached =
            ModelledDisk::new(shared.runtime.clone(), shared.options.cost(), Box::new(log));
        let assignment = shared.planner.borrow_mut().add_disk(id, shared.options.admission_rule());
        shared.planner.borrow_mut().set_writes(id, shared.options.settings().mode.writes());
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
        let volume = Volume::new(setup);
        Ok(Self { name, source, volume, requested: Tally::default(), reached, ram_hit_reads: 0 })
    }

    /// A request that is not whole sectors is widened to them.
    pub async fn request(&mut self, access: &Access) -> Result<()> {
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
            self.requested.count(access.op, &bytes);
            let request = match access.op {
                Op::Read if volume.read_from_ram(&bytes, |_, _| {}) => {
                    self.ram_hit_reads += 1;
                    continue;
                }
                Op::Read => Request::Read { bytes },
                Op::Write => Request::Write { payload: volume.payload(bytes), fua: false },
                Op::Discard => Request::Zero { bytes, how: Zeroing::Discard, fua: false },
                Op::Flush => Request::Flush,
            };
            volume.submit(request).await?;
        }
        Ok(())
    }

    pub fn figures(&self, shared: &Shared) -> Figures {
        let writes_count = shared.options.mode == Some(Mode::WriteBack);
        let (tallies, cost) = ([self.requested, self.reached.tally()], shared.options.cost());
        Figures::new(tallies, self.ram_hit_reads, self.volume.stats(), &cost, writes_count)
    }
}
