//! The simulated host's devices and files for caches, one at each path.

use std::any::Any;
use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use anyhow::{Result, bail, ensure};

use crate::device::buffer::Buffer;
use crate::device::simulated::{Medium, SimulatedDevice};
use crate::device::watchdog::LateChanges;
use crate::device::{Device, Io, Zeroing};
use crate::engine::format::layout::Layout;
use crate::engine::members::reach::Opener;
use crate::engine::members::roster::{Member, MemberFile};
use crate::lifecycle::cache::Unusable;
use crate::lifecycle::files::CacheFiles;
use crate::lifecycle::format::DataHints;
use crate::lifecycle::markers::{CacheLabel, CachePlace};
use crate::runtime::executor::Runtime;
use crate::runtime::locked;

const PATHS: [&str; 3] = ["cache", "second", "third"];

pub fn path_of(index: usize) -> PathBuf {
    PATHS[index].into()
}

pub fn index_of(path: &Path) -> usize {
    PATHS.iter().position(|it| path == Path::new(it)).unwrap_or(0)
}

#[derive(Default)]
pub struct Bay {
    pub is_away: bool,
    /// Of its medium.
    pub capacity_bytes: u64,
    /// Of a file that is shorter than that.
    pub length_bytes: Option<u64>,
    /// What a file has lost from here on is yet to be zeroed.
    truncated_at: Option<u64>,
    pub holder: Weak<BayFile>,
}

#[derive(Default)]
pub struct Contents {
    pub bays: [Bay; PATHS.len()],
    pub are_files: bool,
    /// A new cache gets these segments and this format, and the next id.
    pub pattern: Option<Layout>,
}

#[derive(Clone, Default)]
pub struct Bays(Arc<Mutex<Contents>>);

impl Bays {
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        locked(&self.0)
    }

    pub fn is_held(&self, index: usize) -> bool {
        self.contents().bays[index].holder.strong_count() > 0
    }
}

pub struct BayFile(Bays, usize);

impl MemberFile for BayFile {
    fn size_bytes(&self) -> u64 {
        let bay = &self.0.contents().bays[self.1];
        bay.length_bytes.unwrap_or(bay.capacity_bytes)
    }

    fn is_file(&self) -> bool {
        self.0.contents().are_files
    }

    fn fit(&self, size_bytes: Option<u64>) -> Result<()> {
        let Some(size_bytes) = size_bytes.filter(|_| self.is_file()) else { return Ok(()) };
        let (is_shorter, mut contents) = (size_bytes < self.size_bytes(), self.0.contents());
        let bay = &mut contents.bays[self.1];
        ensure!(size_bytes <= bay.capacity_bytes, "its filesystem is full");
        bay.length_bytes = Some(size_bytes);
        bay.truncated_at =
            bay.truncated_at.into_iter().chain(is_shorter.then_some(size_bytes)).min();
        Ok(())
    }

    fn is_at(&self, path: &Path) -> bool {
        index_of(path) == self.1
    }

    fn is_deleted(&self) -> bool {
        false
    }
}

impl CacheFiles for Bays {
    fn open(&self, path: &Path) -> Result<Option<Arc<dyn MemberFile>>> {
        let (index, shown) = (index_of(path), path.display());
        ensure!(!self.is_held(index), Unusable(format!("{shown} is in use")));
        let (file, bay) =
            (Arc::new(BayFile(self.clone(), index)), &mut self.contents().bays[index]);
        bay.holder = Arc::downgrade(&file);
        Ok((!bay.is_away).then_some(file))
    }

    fn check_place(&self, path: &Path) -> Result<()> {
        bail!(Unusable(format!("{} does not exist", path.display())))
    }

    fn create(&self, path: &Path, _: u64) -> Result<()> {
        self.check_place(path)
    }

    fn is_settled(&self, _: &Path) -> bool {
        true
    }

    fn data_hints(&self, _: &dyn MemberFile) -> Result<DataHints> {
        Ok(DataHints::default())
    }

    fn label(&self, path: &Path) -> CacheLabel {
        let place = CachePlace { path: index_of(path) as u64, mount_point: 0 };
        CacheLabel { path: path.display().to_string(), place, ..CacheLabel::default() }
    }

    fn new_layout(&self, size_bytes: u64) -> Result<Layout, String> {
        let pattern = &mut self.contents().pattern;
        let old = pattern.ok_or("no cache is to be made")?;
        let Layout { cache_id, segment_slots, segment_entries, format, .. } = old;
        *pattern = Some(Layout { cache_id: cache_id.wrapping_add(1 << 32), ..old });
        if size_bytes < 8 * old.added_segment_bytes() && size_bytes != old.size_bytes {
            return Err("it is too small".to_owned());
        }
        Ok(Layout {
            format,
            ..Layout::with_segments(cache_id, size_bytes, segment_slots, segment_entries)
        })
    }

    fn warnings(&self, _: &[Arc<Member>]) -> Vec<String> {
        Vec::new()
    }
}

/// A bay's medium, which stays held for as long as an operation of it lasts.
struct BayDevice(SimulatedDevice, Arc<BayFile>);

impl BayDevice {
    fn run<T: 'static>(
        &self,
        end_bytes: u64,
        operation: impl FnOnce(&SimulatedDevice) -> Io<T>,
    ) -> Io<T> {
        let Self(device, file) = self;
        if let Some(start) = file.0.contents().bays[file.1].truncated_at.take() {
            let zeroes: Vec<u8> = vec![0; (device.size_bytes() - start) as usize];
            device.medium.borrow_mut().write_around(start as usize, &zeroes, true);
        }
        if end_bytes > file.size_bytes() {
            return Box::pin(std::future::ready(Err(io::ErrorKind::UnexpectedEof.into())));
        }
        let (operation, held) = (operation(device), file.clone());
        Box::pin(async move { (operation.await, held).0 })
    }
}

impl Device for BayDevice {
    fn size_bytes(&self) -> u64 {
        self.1.size_bytes()
    }

    fn sector_bytes(&self) -> u64 {
        self.0.sector_bytes()
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        self.run(offset_bytes + into.length_bytes() as u64, |it| it.read(offset_bytes, into))
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        self.run(offset_bytes + part.len() as u64, |it| it.write(offset_bytes, data, part))
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        self.run(bytes.end, |it| it.zero(bytes, how))
    }

    fn flush(&self) -> Io<()> {
        self.run(0, SimulatedDevice::flush)
    }
}

pub struct BayOpener {
    /// By the bay's index.
    pub media: Vec<Rc<RefCell<Medium>>>,
    pub runtime: Rc<Runtime>,
}

impl Opener for BayOpener {
    fn open(&self, file: &Arc<dyn MemberFile>) -> Rc<dyn Device> {
        let file = (file.clone() as Arc<dyn Any + Send + Sync>).downcast::<BayFile>();
        let file = file.expect("the simulation opens every member");
        let (medium, runtime) = (self.media[file.1].clone(), self.runtime.clone());
        Rc::new(BayDevice(SimulatedDevice { medium, runtime }, file))
    }

    /// Operations end with their executor.
    fn keep(&self, _: LateChanges) {}
}
