//! What the fuzz targets run. Each function panics if its input breaks the engine.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::OnceLock;

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::ready;
use nix::sys::socket::Shutdown;

use super::checker::SECTOR;
use super::clients::Client;
use super::drive::{Drive, new_disk};
use super::mix::Mix;
use super::rig::{CACHE_LATENCY_NS, Rig};
use crate::device::buffer::Buffer;
use crate::device::ring_socket::{Piece, Socket};
use crate::device::simulated::Medium;
use crate::device::{Io, Zeroing};
use crate::engine::format::layout::Layout;
use crate::engine::format::metadata;
use crate::engine::settings::{BackgroundFill, Mode, Settings};
use crate::engine::volume::Volume;
use crate::engine::volume::request::Request;
use crate::engine::writers;
use crate::export::nbd::connection::Connection;
use crate::export::nbd::handshake::{ExportInfo, Handshake};
use crate::export::nbd::request::Dialect;
use crate::policy::plan::Policy;
use crate::policy::ram::{RamPolicy, SizeFilter};
use crate::runtime::executor::Runtime;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::units::{KIB, SECOND_NS};

pub(super) const DISK_BYTES: u64 = 256 * KIB + 512;
pub(crate) const SETTINGS: Settings = Settings {
    mode: Mode::WriteBack,
    ram_policy: RamPolicy::Lru,
    ram_filter: SizeFilter::OPEN,
    ram_bytes: 16 * KIB,
    quota_segments: 8,
    index_bytes: u64::MAX,
    dirty_percent: 50,
    drain_bytes_per_second: None,
    background_fill: BackgroundFill::Off,
    sleeping_dirty_ns: None,
};

pub(crate) fn layout() -> Layout {
    Layout::with_segments(1, 352 * KIB, 8, 72)
}

fn rig(cache: Vec<u8>, disk: Medium) -> Rc<Rig> {
    Rc::new(Rig::new(
        Medium::new(cache, 512, CACHE_LATENCY_NS, 1),
        vec![Drive::new(0, "simulated", disk)],
    ))
}

pub(crate) fn blank_rig() -> Rc<Rig> {
    rig(vec![0; layout().size_bytes as usize], new_disk(0, DISK_BYTES as usize, 512, 1))
}

pub(crate) fn run<F: Future<Output = ()> + 'static>(main: impl FnOnce(Rc<Runtime>) -> F) {
    let mut executor = VirtualExecutor::default();
    let runtime = executor.runtime();
    let ended = executor.run_while(main(runtime.clone()), || runtime.now_ns() < 86_400 * SECOND_NS);
    assert!(ended.is_some(), "the engine has hung");
}

/// `input` is what a client sends after the server's greeting.
pub fn nbd_handshake(input: &[u8]) {
    let name = "a".to_owned();
    let export = ExportInfo {
        name,
        size_bytes: DISK_BYTES,
        sector_bytes: 512,
        preferred_bytes: 4096,
        is_read_only: false,
    };
    for needs_tls in [false, true] {
        let mut stream = tokio::io::join(input, Vec::<u8>::new());
        let negotiate = async {
            let mut handshake = Handshake::greet(&mut stream).await.ok()?;
            if needs_tls && !handshake.require_tls(&mut stream).await.ok()? {
                return None;
            }
            handshake
                .choose(&mut stream, |_| ready(Some(vec![export.clone()])), || Some(()))
                .await
                .ok()?
        };
        assert!(negotiate.now_or_never().is_some_and(|it| it.is_none_or(|it| it.0 == export)));
    }
}

/// Delivers its bytes in pieces of uneven size.
pub(super) struct ScriptedSocket(pub RefCell<VecDeque<u8>>);

impl Socket for ScriptedSocket {
    fn receive(&self, mut into: Buffer, part: Range<usize>) -> Io<(Buffer, usize)> {
        let mut script = self.0.borrow_mut();
        let count = part.len().min(script.len()).min(1 + script.len() * 7 % 5000);
        into.part_mut(part).iter_mut().zip(script.drain(..count)).for_each(|(to, from)| *to = from);
        Box::pin(ready(Ok((into, count))))
    }

    fn send(&self, _pieces: Vec<Piece>) -> Io<()> {
        Box::pin(ready(Ok(())))
    }

    fn shut_down(&self, _how: Shutdown) {
        self.0.borrow_mut().clear();
    }
}

/// `input` is what a client sends after the handshake. Whatever it does, cache and disk must agree.
pub fn nbd_requests(input: &[u8]) {
    let dialect = [Dialect::Simple, Dialect::Structured, Dialect::WithBlockStatus][input.len() % 3];
    let (rig, socket) =
        (blank_rig(), ScriptedSocket(RefCell::new(input.iter().copied().collect())));
    run(async move |runtime| {
        let started = rig.start(&runtime, layout(), SETTINGS, Policy::OnWrite).await;
        let volume = started.expect("a blank cache starts").volume.clone();
        let seat = volume.health().writers.seat(writers::Client::Unknown(0), Box::new(|| false));
        Connection::new(volume.clone(), Box::new(socket), dialect, Rc::default(), seat)
            .serve()
            .await;
        check_agreement(&rig, &volume).await;
    });
}

pub(super) async fn check_agreement(rig: &Rig, volume: &Rc<Volume>) {
    let read = volume.submit(Request::Read { bytes: 0..DISK_BYTES }).await;
    let read = read.expect("sound devices can be read");
    volume.drain(0).await.expect("sound devices can be drained");
    assert!(read.data() == rig.drives[0].medium.borrow().visible);
}

async fn exercise(
    rig: &Rc<Rig>,
    runtime: &Rc<Runtime>,
    requests: u32,
    check: impl Fn(Result<(), String>),
) {
    let Ok(disk) = rig.start(runtime, layout(), SETTINGS, Policy::OnMiss).await else {
        return;
    };
    let client = Client::new(rig, &disk.volume);
    let mut random = Rng::with_seed(5);
    check(client.read_all().await);
    for _ in 0..requests {
        check(client.some_request(&Mix::USUAL, &mut random).await);
    }
    // So that the run ends with zeroes and commit pages.
    check(client.zero(16 * KIB..48 * KIB, Zeroing::MayFree, false).await);
    for start in [0, 20 * KIB, 0] {
        check(client.write(start..start + 4 * KIB, true).await);
    }
}

/// Their offsets, the newest first.
pub(super) fn commit_pages(cache: &[u8], layout: &Layout) -> Vec<u64> {
    let sector = |offset: u64| &cache[offset as usize..][..SECTOR];
    let is_sealed = |&offset: &u64| {
        let mut sealed = sector(offset).to_vec();
        metadata::seal(&mut sealed, layout.cache_id, offset);
        sealed == sector(offset)
    };
    let slots = 0..layout.segments * layout.segment_slots;
    let mut offsets: Vec<u64> =
        slots.map(|slot| layout.slot_offset(slot)).filter(is_sealed).collect();
    let sequence =
        |offset: u64| sector(offset)[16..].first_chunk().map(|it| u64::from_le_bytes(*it));
    offsets.sort_by_key(|&offset| std::cmp::Reverse((sequence(offset), offset)));
    offsets
}

/// `input` edits a cache that a crash has left. Each edit has four bytes: a sector, a place in it,
/// a value and flags. The sector is of the metadata, or with the flag 32 of a commit page. Its
/// checksum is usually made right again, so that the edit gets past it.
pub fn recovery(input: &[u8]) {
    static IMAGES: OnceLock<[Vec<u8>; 2]> = OnceLock::new();
    let [mut cache, disk] = IMAGES
        .get_or_init(|| {
            let (rig, layout) = (blank_rig(), layout());
            let used = rig.clone();
            run(async move |runtime| {
                exercise(&used, &runtime, 60, |it| it.expect("no fault")).await
            });
            assert!(layout.is_sound());
            [&rig.cache, &rig.drives[0].medium].map(|medium| medium.borrow().visible.clone())
        })
        .clone();
    let (layout, pages) = (layout(), layout().metadata_bytes() / 4096);
    let commit_pages = commit_pages(&cache, &layout);
    for &[sector, place, value, flags] in input.as_chunks::<4>().0 {
        let (nth, within) = (u64::from(sector / 2), u64::from(sector % 2) * 512);
        let copies = match flags & 32 {
            0 => [nth % pages * 4096, layout.size_bytes - (nth % pages + 1) * 4096],
            _ => [commit_pages[nth as usize % commit_pages.len()]; 2],
        };
        let (page, copies) = (copies[0], copies.map(|page| (page + within) as usize));
        for (_, &start) in (0..).zip(&copies).filter(|(nth, _)| flags >> nth & 1 == 0) {
            cache[start + usize::from(place) + usize::from(flags & 4) * 64] = value;
            if flags & 0x18 != 0x18 {
                let cache_id = if page == 0 { 0 } else { layout.cache_id };
                metadata::seal(&mut cache[start..start + SECTOR], cache_id, page + within);
            }
        }
    }
    let rig = rig(cache, Medium::new(disk, 512, CACHE_LATENCY_NS, 1));
    // Forged metadata can name any data, so only panics and hangs count.
    run(async move |runtime| exercise(&rig, &runtime, 20, drop).await);
}
