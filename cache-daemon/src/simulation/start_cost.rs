//! Counts what the start after a kill reads of a full, clean cache of any size. The devices keep
//! metadata and no data.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::ready;
use rustc_hash::FxHashMap;

use crate::device::buffer::{BLOCK, Buffer};
use crate::device::{Device, Io, Zeroing};
use crate::engine::flash::recovery::Recovered;
use crate::engine::flash::setup::FlashSetup;
use crate::engine::format::catalog::{Catalog, CatalogEntry};
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::{Layout, MAX_DISK_BYTES};
use crate::engine::format::pool::Pool;
use crate::engine::format::record::Record;
use crate::engine::settings::{Mode, Settings, StartLimits};
use crate::engine::volume::request::Request;
use crate::engine::volume::{Volume, VolumeSetup};
use crate::policy::plan::{Plan, Policy};
use crate::runtime::executor::Runtime;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::units::{BLOCK_BYTES, MIB, MILLISECOND_NS};

#[derive(Clone, Copy, Debug)]
pub struct StartCost {
    /// Of the cache device, until the first read of a disk has been answered, and until all is loaded.
    pub bytes_before_serving: u64,
    pub bytes_in_all: u64,
    /// At the kill, and once all is loaded.
    pub cached_bytes: [u64; 2],
}

#[derive(Default)]
struct MetadataDevice {
    pages: RefCell<FxHashMap<u64, Rc<[u8]>>>,
    /// The latest write's. The two copies of a summary share them.
    latest_pages: RefCell<Vec<Rc<[u8]>>>,
    read_bytes: Cell<u64>,
}

impl Device for MetadataDevice {
    fn size_bytes(&self) -> u64 {
        MAX_DISK_BYTES
    }

    fn sector_bytes(&self) -> u64 {
        BLOCK_BYTES
    }

    fn buffer(&self, length_bytes: usize) -> Buffer {
        Buffer::hollow(length_bytes)
    }

    fn read(&self, offset_bytes: u64, mut into: Buffer) -> Io<Buffer> {
        self.read_bytes.update(|bytes| bytes + into.length_bytes() as u64);
        for (number, page) in (offset_bytes / BLOCK_BYTES..).zip(into.bytes_mut().chunks_mut(BLOCK))
        {
            page.copy_from_slice(self.pages.borrow().get(&number).map_or(&[0; BLOCK], |it| it));
        }
        Box::pin(ready(Ok(into)))
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        let (earlier, mut pages) = (self.latest_pages.take(), self.latest_pages.borrow_mut());
        for (nth, page) in data.part(part).chunks(BLOCK).enumerate() {
            let page = earlier
                .get(nth)
                .filter(|it| ***it == *page)
                .cloned()
                .unwrap_or_else(|| page.into());
            self.pages.borrow_mut().insert(offset_bytes / BLOCK_BYTES + nth as u64, page.clone());
            pages.push(page);
        }
        Box::pin(ready(Ok(())))
    }

    fn zero(&self, _: Range<u64>, _: Zeroing) -> Io<()> {
        Box::pin(ready(Err(io::ErrorKind::Unsupported.into())))
    }

    fn flush(&self) -> Io<()> {
        Box::pin(ready(Ok(())))
    }
}

/// Reads the cache as an attach does, and starts each disk's volume.
async fn start(
    runtime: &Rc<Runtime>,
    cache: &Rc<MetadataDevice>,
    layout: Layout,
    disks: u32,
    limits: StartLimits,
) -> io::Result<Vec<Rc<Volume>>> {
    let catalog =
        Catalog::read(&**cache, layout, Extent::as_formatted(&layout), limits.scanned_segments)
            .await?;
    let (pool, mut volumes) = (Arc::new(Pool::new(catalog.free_segments())), Vec::new());
    pool.add_unchecked(catalog.unchecked_segments);
    for entry in catalog.entries.into_iter().take(disks as usize) {
        let mut log: Option<Recovered> = None;
        if !entry.record.is_free() {
            let found = Recovered::read(&**cache, layout, &entry, limits.loaded_slots).await?;
            log.insert(found).repair(&**cache).await?;
        }
        let (log_id, session) = (u64::from(entry.number) + 1, entry.record.session + 1);
        let (revision, disk_bytes) = (entry.record.revision, MAX_DISK_BYTES);
        let mut record = Record { revision, log_id, session, disk_bytes, ..Record::default() };
        record.write(&**cache, &layout, entry.number).await?;
        let (quota_segments, mode) = (layout.segments / disks, Mode::WriteThrough);
        volumes.push(Volume::new(VolumeSetup {
            name: entry.number.to_string(),
            runtime: runtime.clone(),
            disk: Rc::new(MetadataDevice::default()),
            is_remote_copy: false,
            endurance: Default::default(),
            flash: Some(FlashSetup {
                device: cache.clone(),
                layout,
                pool: pool.clone(),
                entry: CatalogEntry { record, ..entry },
                log,
                note_staleness: Box::new(|_| {
                    Box::pin(ready(Err(io::ErrorKind::Unsupported.into())))
                }),
                keeps_trail: layout.segments > limits.scanned_segments,
                loading_pause_ns: limits.loading_pause_ns,
            }),
            settings: Settings { mode, quota_segments, ram_bytes: 0, ..super::fuzzing::SETTINGS },
            plan: Arc::new(Plan::fixed(Policy::OnMiss)),
            stats: Arc::default(),
            health: Arc::default(),
            sink: Box::new(|_| {}),
            memory: Arc::default(),
        }));
    }
    Ok(volumes)
}

async fn read_mib(volume: &Rc<Volume>, nth: u64) -> io::Result<()> {
    let read = volume.submit(Request::Read { bytes: nth * MIB..(nth + 1) * MIB });
    read.await.map(drop).map_err(io::Error::other)
}

fn cached_bytes(volumes: &[Rc<Volume>]) -> u64 {
    volumes.iter().map(|it| it.stats().cached_bytes.get()).sum()
}

/// The disks share the cache equally, and are being read at the kill.
pub fn measure(cache_bytes: u64, disks: u32, limits: StartLimits) -> io::Result<StartCost> {
    let layout = Layout::new(1, cache_bytes).map_err(io::Error::other)?;
    let (cache, stalled) =
        (Rc::<MetadataDevice>::default(), || io::Error::other("the engine has stalled"));
    let (mut executor, device) = (VirtualExecutor::default(), cache.clone());
    let runtime = executor.runtime();
    let fill = async move {
        let volumes = start(&runtime, &device, layout, disks, limits).await?;
        for nth in 0..cache_bytes / MIB / 16 * 17 {
            read_mib(&volumes[(nth % u64::from(disks)) as usize], nth).await?;
            runtime.sleep(MILLISECOND_NS).await;
        }
        io::Result::Ok(cached_bytes(&volumes))
    };
    let before_bytes = executor.run(fill).ok_or_else(stalled)??;
    executor = VirtualExecutor::default();
    let runtime = executor.runtime();
    cache.read_bytes.set(0);
    let restart = async move {
        let volumes = start(&runtime, &cache, layout, disks, limits).await?;
        read_mib(&volumes[0], 0).await?;
        let bytes_before_serving = cache.read_bytes.get();
        runtime.sleep(1000 * MILLISECOND_NS).await;
        let (bytes_in_all, cached_bytes) =
            (cache.read_bytes.get(), [before_bytes, cached_bytes(&volumes)]);
        Ok(StartCost { bytes_before_serving, bytes_in_all, cached_bytes })
    };
    executor.run(restart).ok_or_else(stalled)?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    #[test]
    fn what_a_start_waits_for_does_not_grow_with_the_cache() {
        let limits = StartLimits { scanned_segments: 16, loaded_slots: 0, ..StartLimits::QUICK };
        let [small, large] = [2 * GIB, 8 * GIB].map(|bytes| measure(bytes, 2, limits).unwrap());
        assert!(large.bytes_in_all > 2 * small.bytes_in_all, "{small:?} {large:?}");
        assert!(large.bytes_before_serving < 16 * MIB, "{large:?}");
        assert!(large.cached_bytes[1] > large.cached_bytes[0] / 20 * 19, "{large:?}");
    }
}
