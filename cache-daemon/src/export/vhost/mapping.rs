//! Maps a front end's files, and survives their loss.
//!
//! Touching a page that its file can no longer supply raises SIGBUS. A front end causes that by
//! cutting the file short, and a guest by naming a page when the host is out of huge ones.

#![allow(unsafe_code, reason = "this is a boundary with the kernel")]

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering, compiler_fence};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::sys::statfs::{HUGETLBFS_MAGIC, fstatfs};
use vm_memory::{FileOffset, MmapRegion};

use crate::runtime::helper_thread;
use crate::units::GIB;

/// Of all front ends together, which must leave the daemon address space and mappings of its own.
const MAX_MAPPED_BYTES: u64 = 65_536 * GIB;
/// Each mapping counts as at least this, so there are at most 32,768.
const LEAST_CHARGE_BYTES: u64 = 2 * GIB;

static CHARGED_BYTES: AtomicU64 = AtomicU64::new(0);
static FORMER_ACTION: OnceLock<nix::Result<SigAction>> = OnceLock::new();

struct Charge(u64);

impl Drop for Charge {
    fn drop(&mut self) {
        CHARGED_BYTES.fetch_sub(self.0, Ordering::Relaxed);
    }
}

/// Nothing may touch it until it is watched.
pub struct Mapping {
    region: Arc<MmapRegion>,
    /// Huge pages can be replaced only whole.
    page_bytes: usize,
    _charge: Charge,
}

/// Mappings begin without access, or a daemon that locks its memory would load all of a guest's.
///
/// # Safety
/// The range must be a mapping of the caller's.
unsafe fn open_up(start: *mut c_void, length_bytes: usize) -> nix::Result<()> {
    // SAFETY: the caller's promise.
    unsafe {
        libc::munlock(start, length_bytes);
        libc::madvise(start, length_bytes, libc::MADV_DONTDUMP);
        Errno::result(libc::mprotect(start, length_bytes, libc::PROT_READ | libc::PROT_WRITE))
            .map(drop)
    }
}

impl Mapping {
    pub fn new(file: File, offset_bytes: u64, length_bytes: u64) -> Result<Self> {
        let (metadata, end) = (file.metadata()?, offset_bytes.checked_add(length_bytes));
        ensure!(
            !metadata.is_file() || end.is_some_and(|end| end <= metadata.len()),
            "its memory is larger than the file that holds it"
        );
        let charge_bytes = length_bytes.max(LEAST_CHARGE_BYTES);
        let add = |all: u64| all.checked_add(charge_bytes).filter(|&it| it <= MAX_MAPPED_BYTES);
        let charged = CHARGED_BYTES.try_update(Ordering::Relaxed, Ordering::Relaxed, add);
        ensure!(charged.is_ok(), "the guests together have over 64 TiB of memory");
        let charge = Charge(charge_bytes);
        let huge = fstatfs(&file).ok().filter(|it| it.filesystem_type() == HUGETLBFS_MAGIC);
        let page_bytes = huge.map_or(1, |it| it.block_size() as usize);
        let (place, flags) =
            (Some(FileOffset::new(file, offset_bytes)), libc::MAP_SHARED | libc::MAP_NORESERVE);
        let region = MmapRegion::build(place, length_bytes as usize, libc::PROT_NONE, flags)
            .context("its memory cannot be mapped")?;
        let mapping = Self { region: Arc::new(region), page_bytes, _charge: charge };
        let Extent { start, length_bytes } = mapping.extent();
        // SAFETY: this is the new mapping.
        unsafe { open_up(start, length_bytes) }.context("its memory cannot be written")?;
        Ok(mapping)
    }

    fn extent(&self) -> Extent {
        let length_bytes = self.region.size().next_multiple_of(self.page_bytes);
        Extent { start: self.region.as_ptr().cast(), length_bytes }
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Extent {
    start: *mut c_void,
    length_bytes: usize,
}

/// Tells whether any of a front end's mappings has been lost. Such a one reads as zeroes.
#[derive(Clone, Default)]
pub struct Loss(Rc<Cell<bool>>);

impl Loss {
    pub fn has_happened(&self) -> bool {
        compiler_fence(Ordering::SeqCst);
        self.0.get()
    }
}

thread_local! {
    static WATCHED: RefCell<Vec<(Extent, Loss)>> = const { RefCell::new(Vec::new()) };
}

/// Puts blank memory in the place of this thread's mapping that holds the address.
fn replace_mapping_at(address: usize) -> Option<()> {
    let replace = |watched: &RefCell<Vec<(Extent, Loss)>>| {
        let watched = watched.try_borrow().ok()?;
        let holds =
            |it: &&(Extent, Loss)| address.wrapping_sub(it.0.start.addr()) < it.0.length_bytes;
        let (Extent { start, length_bytes }, loss) = watched.iter().find(holds)?;
        loss.0.set(true);
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the range is a watched mapping, whose bytes may change at any time anyway.
        unsafe {
            (libc::mmap(*start, *length_bytes, libc::PROT_NONE, flags, -1, 0) == *start)
                .then(|| open_up(*start, *length_bytes).ok())?
        }
    };
    WATCHED.try_with(replace).ok()?
}

extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel passes a valid record, which has an address for this signal.
    if replace_mapping_at(unsafe { (*info).si_addr() }.addr()).is_none()
        && let Some(Ok(former)) = FORMER_ACTION.get()
    {
        // SAFETY: this was the action before. The access is repeated, and meets it.
        let _ = unsafe { sigaction(Signal::SIGBUS, former) };
    }
    Errno::set_raw(errno);
}

/// A mapping that this thread may touch.
pub struct Watched {
    pub region: Arc<MmapRegion>,
    /// It is dropped last, so that it holds the last reference to the region.
    _unmapper: Unmapper,
}

impl Watched {
    pub fn new(mapping: Mapping, loss: &Loss) -> io::Result<Self> {
        let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
        let action = SigAction::new(SigHandler::SigAction(on_bus_error), flags, SigSet::empty());
        // SAFETY: the handler makes only system calls, and reads this thread's own list.
        (*FORMER_ACTION.get_or_init(|| unsafe { sigaction(Signal::SIGBUS, &action) }))?;
        WATCHED.with_borrow_mut(|watched| watched.push((mapping.extent(), loss.clone())));
        Ok(Self { region: mapping.region.clone(), _unmapper: Unmapper(Some(mapping)) })
    }
}

struct Unmapper(Option<Mapping>);

impl Drop for Unmapper {
    fn drop(&mut self) {
        let Some(mapping) = self.0.take() else { return };
        let _ = WATCHED.try_with(|all| all.borrow_mut().retain(|it| it.0 != mapping.extent()));
        // Freeing the memory of a guest that has ended takes seconds.
        let _ = helper_thread().spawn(move || drop(mapping));
    }
}
