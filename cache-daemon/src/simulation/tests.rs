use std::rc::Rc;

use fastrand::Rng;

use super::clients::Client;
use super::drive::{Drive, new_disk};
use super::rig::{CACHE_LATENCY_NS, Rig};
use super::{Tally, fuzzing, simulate, simulate_hardware};
use crate::device::simulated::{BadSectors, Medium};
use crate::device::{Device, Zeroing};
use crate::engine::format::layout::Layout;
use crate::engine::format::superblock;
use crate::engine::format::superblock::{Contents, Superblock};
use crate::engine::settings::{BackgroundFill, Mode, Settings};
use crate::policy::plan::Policy;
use crate::policy::ram::{RamPolicy, SizeFilter};
use crate::runtime::virtual_time::VirtualExecutor;
use crate::units::{KIB, MIB, SECOND_NS};

mod background;
mod cleaning;
mod cluster;
mod commits;
mod devices;
mod formats;
mod identities;
mod last_copies;
mod members;
mod mirrors;
mod network;
mod ordering;
mod peers;
mod starts;
mod three_bays;

#[test]
fn no_promise_breaks_in_ten_thousand_kills_and_power_cuts() {
    let mut tally = Tally::default();
    for seed in 0.. {
        simulate(seed, &mut tally).unwrap_or_else(|violation| panic!("{violation}"));
        if tally.power_cuts + tally.kills >= 10_000 {
            break;
        }
    }
    // The run must have reached the places where faults could hide.
    let it = tally;
    let engine = [it.warm_starts, it.dirty_starts, it.failed_caches, it.checksum_errors];
    let devices = [
        it.returned_caches,
        it.uncached_starts,
        it.hung_operations,
        it.unwritable_runs,
        it.progress_checks,
    ];
    let trust = [
        it.migrations,
        it.refusals,
        it.choices,
        it.detaches,
        it.resumed_mounts,
        it.fenced_mounts,
        it.unverified_starts,
        it.loading_starts,
    ];
    assert!(engine.iter().chain(&devices).chain(&trust).all(|&count| count > 30), "{tally:?}");
    assert!(it.reinserted_bytes.min(it.cleaned_bytes).min(it.bypassed_bytes) > MIB, "{tally:?}");
    assert!(it.filled_bytes.min(it.used_fill_bytes).min(it.warmed_bytes) > MIB, "{tally:?}");
    assert!(it.resumed_guests.min(it.fenced_guests) > 10, "{tally:?}");
    assert!(it.given_up_disks.min(it.unreadable_runs).min(it.scrubbed_bytes) > 0, "{tally:?}");
}

#[test]
fn no_promise_breaks_in_five_thousand_crashes_while_the_hardware_changes() {
    let mut it = Tally::default();
    for seed in 0.. {
        simulate_hardware(seed, &mut it).unwrap_or_else(|violation| panic!("{violation}"));
        if it.power_cuts + it.kills >= 5000 {
            break;
        }
    }
    let crashes =
        [it.crashes_in_copies, it.crashes_in_checks, it.crashes_in_resizes, it.crashes_in_removals];
    let faults = [it.victims, it.restored_members, it.degraded_starts, it.repaired_blocks];
    let rest = [it.cache_changes, it.grown_disks, it.dirty_starts, it.progress_checks];
    assert!(crashes.iter().chain(&faults).chain(&rest).all(|&count| count > 10), "{it:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let run = || {
        let mut tally = Tally::default();
        (0..3).for_each(|seed| simulate(seed, &mut tally).unwrap());
        (0..2).for_each(|seed| simulate_hardware(seed, &mut tally).unwrap());
        format!("{tally:?}")
    };
    assert_eq!(run(), run());
}

/// One disk behind a cache, started anew for each piece of work.
struct Host {
    rig: Rc<Rig>,
    layout: Layout,
}

impl Host {
    fn new(cache_bytes: u64, disk_bytes: u64, seed: u64) -> Self {
        let cache = Medium::new(vec![0; cache_bytes as usize], 512, CACHE_LATENCY_NS, seed);
        Self {
            rig: Rc::new(Rig::new(
                cache,
                vec![Drive::new(0, "simulated", new_disk(0, disk_bytes as usize, 512, seed))],
            )),
            layout: Layout::new(7, cache_bytes).unwrap(),
        }
    }

    fn settings(&self, mode: Mode) -> Settings {
        Settings {
            mode,
            ram_policy: RamPolicy::Lru,
            ram_filter: SizeFilter::OPEN,
            ram_bytes: 0,
            quota_segments: self.layout.segments,
            index_bytes: u64::MAX,
            dirty_percent: 50,
            drain_bytes_per_second: None,
            background_fill: BackgroundFill::Off,
            sleeping_dirty_ns: None,
        }
    }

    fn serve<T: 'static>(&self, mode: Mode, work: impl AsyncFnOnce(Client) -> T + 'static) -> T {
        let mut executor = VirtualExecutor::default();
        let (rig, layout) = (self.rig.clone(), self.layout);
        let (runtime, settings) = (executor.runtime(), self.settings(mode));
        let life = async move {
            let disk = rig.start(&runtime, layout, settings, Policy::OnMiss).await.unwrap();
            rig.drives[0].checker.borrow_mut().restart();
            work(Client::new(&rig, &disk.volume)).await
        };
        executor.run(life).unwrap()
    }

    fn refusal(&self) -> String {
        let mut executor = VirtualExecutor::default();
        let (rig, layout) = (self.rig.clone(), self.layout);
        let (runtime, settings) = (executor.runtime(), self.settings(Mode::WriteBack));
        let start =
            async move { rig.start(&runtime, layout, settings, Policy::OnMiss).await.err() };
        format!("{:#}", executor.run(start).flatten().expect("the start is refused"))
    }

    fn cut_power(&self) {
        self.rig.cut_power();
    }
}

#[test]
fn nine_in_ten_blocks_are_still_hits_after_a_power_cut_amid_writes() {
    for (seed, mode) in (0..6).zip([Mode::WriteThrough, Mode::WriteBack].into_iter().cycle()) {
        let host = Host::new(16 * MIB, 12 * MIB, seed);
        host.serve(mode, async |client| {
            for start in (0..8 * MIB).step_by(32 << 10) {
                client.read(start..start + 32 * KIB).await.unwrap();
                client.write(8 * MIB + start / 2..8 * MIB + start / 2 + 4096, false).await.unwrap();
            }
        });
        host.cut_power();
        let hit_bytes = host.serve(mode, async |client| {
            client.read(0..8 * MIB).await.unwrap();
            client.volume.stats().from_flash_bytes.get()
        });
        assert!(hit_bytes >= 8 * MIB * 9 / 10, "{mode:?}: {hit_bytes}");
    }
}

#[test]
fn a_stalled_cache_keeps_few_admissions_waiting() {
    let host = Host::new(48 * MIB, 32 * MIB, 1);
    let cache = host.rig.cache.clone();
    let skipped_bytes = host.serve(Mode::WriteThrough, async move |client| {
        cache.borrow_mut().latency_ns = 10_000 * SECOND_NS;
        for start in (0..32 * MIB).step_by(4096) {
            client.read(start..start + 4096).await.unwrap();
        }
        client.volume.stats().skipped_bytes.get()
    });
    // The log's own buffers take up to 8 MiB, and 1,024 reads wait.
    assert!((20 * MIB..=28 * MIB).contains(&skipped_bytes), "{skipped_bytes}");
}

#[test]
fn misses_that_begin_together_do_not_all_wait_for_a_stalled_cache() {
    let host = Host::new(48 * MIB, 40 * MIB, 1);
    let cache = host.rig.cache.clone();
    let skipped_bytes = host.serve(Mode::WriteThrough, async move |client| {
        cache.borrow_mut().latency_ns = 10_000 * SECOND_NS;
        let reads = (0..40).map(|nth| client.read(nth * MIB..(nth + 1) * MIB));
        futures_util::future::try_join_all(reads).await.unwrap();
        client.volume.stats().skipped_bytes.get()
    });
    assert!(skipped_bytes >= 16 * MIB, "{skipped_bytes}");
}

/// A flushed write, and then one of which the cache has kept the entries alone.
fn host_with_entries_without_data() -> Host {
    let host = Host::new(MIB, 64 * KIB, 1);
    host.serve(Mode::WriteBack, async |client| client.write(0..4096, true).await.unwrap());
    let data = host.layout.slot_offset(0) as usize
        ..(host.layout.slot_offset(0) + host.layout.data_bytes()) as usize;
    let mut image = host.rig.cache.borrow().visible.clone();
    host.serve(Mode::WriteBack, async |client| {
        // It reaches the next segment, so its entries go to the summaries.
        client.write(0..64 * KIB, false).await.unwrap()
    });
    let summaries = host.rig.cache.borrow().visible.clone();
    image = [&summaries[..data.start], &image[data.clone()], &summaries[data.end..]].concat();
    *host.rig.cache.borrow_mut() = Medium::new(image, 512, CACHE_LATENCY_NS, 1);
    host
}

#[test]
fn a_start_does_not_believe_entries_while_the_device_is_away() {
    let host = host_with_entries_without_data();
    host.cut_power();
    let start = host.layout.slot_offset(0);
    host.rig.cache.borrow_mut().faults.bad_sectors = vec![BadSectors {
        bytes: start..start + host.layout.data_bytes(),
        fail_reads: true,
        fail_writes: false,
        error_number: libc::ENODEV,
    }];
    assert!(host.refusal().contains("No such device"));
    host.rig.cache.borrow_mut().faults.bad_sectors.clear();
    host.serve(Mode::WriteBack, async |client| {
        Client { is_strict: true, ..client }.read_all().await.unwrap()
    });
}

#[test]
fn an_entry_that_reached_flash_without_its_data_is_ignored() {
    let host = host_with_entries_without_data();
    // The second start shows that the entry stays void once the durable mark has passed it.
    for dirty_bytes in [4096, 8192] {
        host.cut_power();
        host.serve(Mode::WriteBack, async move |client| {
            assert_eq!(client.volume.stats().dirty_bytes.get(), dirty_bytes);
            client.read_all().await.unwrap();
            client.write(16384..16896, true).await.unwrap();
            client.volume.runtime().sleep(SECOND_NS).await;
        });
    }
}

#[test]
fn an_interrupted_format_leaves_the_old_cache_whole_or_nothing_of_it() {
    let (mut old, mut unfinished, mut new) = (0, 0, 0);
    for seed in 0..200 {
        let host = Host::new(MIB, 64 * KIB, seed);
        host.serve(Mode::WriteBack, async |client| client.write(0..8192, true).await.unwrap());
        let mut executor = VirtualExecutor::default();
        let (device, layout) =
            (host.rig.cache_device(&executor.runtime()), Layout { cache_id: 8, ..host.layout });
        let mut steps = 0..seed % 11;
        executor.run_while(async move { superblock::format(&device, &layout, true).await }, || {
            steps.next().is_some()
        });
        host.cut_power();
        let mut executor = VirtualExecutor::default();
        let device = host.rig.cache_device(&executor.runtime());
        let contents =
            executor.run(async move { superblock::identify(&device).await }).unwrap().unwrap();
        *match contents {
            Contents::Cache(found) if found.layout == host.layout => &mut old,
            Contents::Cache(_) => &mut new,
            Contents::Unfinished => &mut unfinished,
            other => panic!("{other:?}"),
        } += 1;
        // Without this, the start would ask for the cache that had the dirty data.
        host.rig
            .folder
            .contents()
            .files
            .retain(|_, _| contents == Contents::Cache(Superblock::new(host.layout)));
        let host = Host { layout: Layout { cache_id: 9, ..host.layout }, ..host };
        let cached_bytes =
            host.serve(Mode::WriteBack, async |it| it.volume.stats().cached_bytes.get());
        let was_kept = matches!(contents, Contents::Cache(it) if it.layout.cache_id == 7);
        assert_eq!(cached_bytes, if was_kept { 8192 } else { 0 }, "{contents:?}");
    }
    assert!(old > 0 && unfinished > 0 && new > 0, "{old} {unfinished} {new}");
}

#[test]
fn the_fuzz_targets_survive_seeded_inputs() {
    let mut random = Rng::with_seed(1);
    for _ in 0..300 {
        let mut requests = Vec::new();
        let mut options = 3u32.to_be_bytes().to_vec();
        for _ in 0..8 {
            let (command, length) = (random.u16(..8) | 1 & random.u16(..), random.u32(..20) * 512);
            requests.extend([0x25, 0x60, 0x95, 0x13, 0, random.u8(..3), 0, command as u8]);
            requests.extend([0, random.u64(..520) * 512].map(u64::to_be_bytes).concat());
            requests.extend(length.to_be_bytes());
            requests.extend(vec![random.u8(..); if command == 1 { length as usize } else { 0 }]);
            let data = [0, 0, 0, random.u8(..3), b'a', 0, 0];
            options.extend(
                b"IHAVEOPT".iter().chain(&[0, 0, 0, random.u8(..9), 0, 0, 0, 7]).chain(&data),
            );
        }
        for input in [&mut requests, &mut options] {
            let place = random.usize(..input.len());
            input[place] = random.u8(..);
        }
        fuzzing::nbd_requests(&requests);
        fuzzing::nbd_handshake(&options);
        fuzzing::recovery(&[(); 12].map(|()| random.u8(..) >> random.u8(..3)));
    }
}

#[test]
fn a_superblock_that_is_larger_than_its_device_causes_no_read_beyond_it() {
    fuzzing::recovery(&[72, 43, 48, 10]);
}

#[test]
fn forged_marks_cause_no_panic() {
    for (sector, flags) in (0..24).step_by(2).map(|it| (it, 0)).chain([(0, 32), (2, 32)]) {
        for offset in (32..72).step_by(8) {
            [[offset, 0], [offset, 200], [offset + 7, 255]]
                .into_iter()
                .for_each(|[offset, value]| fuzzing::recovery(&[sector, offset, value, flags]));
        }
    }
}

#[test]
fn forged_commit_pages_cause_no_panic() {
    // The count, the session, the index, and the first entries' blocks, kinds and values.
    for offset in (72..82).chain([84, 86, 87, 88, 89, 90, 99, 101]) {
        [0, 7, 8, 9, 255].into_iter().for_each(|value| fuzzing::recovery(&[0, offset, value, 32]));
    }
}

#[test]
fn a_format_whose_last_flush_failed_does_not_cost_later_dirty_data() {
    for seed in 0..10 {
        let host = Host::new(MIB, 64 * KIB, seed);
        let (mut executor, layout) = (VirtualExecutor::default(), host.layout);
        let (cache, device) = (host.rig.cache.clone(), host.rig.cache_device(&executor.runtime()));
        let format = async move {
            superblock::format(&device, &layout, true).await.unwrap();
            // The superblocks can be read, but are not on stable storage.
            for offset in Superblock::new(layout).extent.superblock_offsets() {
                let page = Rc::new(device.read(offset, device.buffer(4096)).await.unwrap());
                device.zero(offset..offset + 4096, Zeroing::KeepAllocated).await.unwrap();
                device.flush().await.unwrap();
                device.write(offset, page, 0..4096).await.unwrap();
                cache.borrow_mut().faults.flush_error_chance = 1.0;
                device.flush().await.unwrap_err();
                cache.borrow_mut().faults.flush_error_chance = 0.0;
            }
        };
        executor.run(format).unwrap();
        host.serve(Mode::WriteBack, async |client| client.write(0..8192, true).await.unwrap());
        host.cut_power();
        host.serve(Mode::WriteBack, async |client| client.read_all().await.unwrap());
    }
}
