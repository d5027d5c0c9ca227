//! A start that serves before it has loaded the whole log.

use std::rc::Rc;

use super::Host;
use crate::device::Zeroing;
use crate::device::simulated::Traces;
use crate::engine::format::catalog::Catalog;
use crate::engine::format::extent::Extent;
use crate::engine::format::summary::{Marks, Segment, Summary};
use crate::engine::settings::Mode::{WriteBack, WriteThrough};
use crate::engine::settings::{Settings, StartLimits};
use crate::simulation::clients::Client;
use crate::simulation::fuzzing::run;
use crate::units::{KIB, MIB, SECOND_NS};

const LOADED_NS: u64 = 1000 * SECOND_NS;

/// The disk's first 4 MiB are cached, and each segment takes a second to load.
fn warm_host(seed: u64) -> Host {
    let mut host = Host::new(8 * MIB, 6 * MIB, seed);
    Rc::get_mut(&mut host.rig).unwrap().rules.start_limits =
        StartLimits { scanned_segments: 0, loaded_slots: 0, loading_pause_ns: SECOND_NS };
    host.serve(WriteThrough, async |client| {
        for start in (0..4 * MIB).step_by(64 << 10) {
            client.read(start..start + 64 * KIB).await.unwrap();
        }
        client.volume.runtime().sleep(60 * SECOND_NS).await;
    });
    host
}

/// Returns the bytes that came from flash.
async fn read_once_loaded(client: Client) -> u64 {
    client.volume.runtime().sleep(LOADED_NS).await;
    let stats = client.volume.stats().clone();
    assert_eq!([stats.unloaded_bytes.get(), stats.unverified_bytes.get()], [0, 0]);
    Client { is_strict: true, ..client }.read_all().await.unwrap();
    stats.from_flash_bytes.get()
}

#[test]
fn no_entry_that_loads_later_undoes_a_write() {
    for mode in [WriteThrough, WriteBack] {
        for is_killed in [false, true] {
            let host = warm_host(1);
            let mut hit_bytes = host.serve(mode, async move |client| {
                client.volume.runtime().sleep(16 * SECOND_NS).await;
                assert!(client.volume.stats().unloaded_bytes.get() > 2 * MIB);
                // One half is loaded by now, and the other is not.
                for start in [0, 3 * MIB] {
                    client.write(start + 512..start + 20 * KIB, false).await.unwrap();
                    let zeroes = start + 64 * KIB..start + 128 * KIB;
                    client.zero(zeroes, Zeroing::MayFree, false).await.unwrap();
                }
                client.drain().await.unwrap();
                if is_killed { 0 } else { read_once_loaded(client).await }
            });
            if is_killed {
                hit_bytes = host.serve(mode, read_once_loaded);
            }
            assert!(hit_bytes > 4 * MIB - 200 * KIB, "{mode:?}: {hit_bytes}");
        }
    }
}

#[test]
fn damage_to_an_old_summary_costs_only_the_clean_data_up_to_it() {
    let host = warm_host(1);
    host.serve(WriteBack, async |client| {
        client.write(5 * MIB..5 * MIB + 4096, true).await.unwrap()
    });
    for offset_bytes in host.layout.summary_offsets(16) {
        host.rig.cache.borrow_mut().write_around(offset_bytes as usize, &[0x55; 512], true);
    }
    let hit_bytes = host.serve(WriteBack, read_once_loaded);
    assert!((2 * MIB + MIB / 2..3 * MIB + MIB / 4).contains(&hit_bytes), "{hit_bytes}");
}

#[test]
fn a_disk_that_has_changed_anywhere_loses_what_is_not_loaded() {
    let host = warm_host(1);
    host.serve(WriteThrough, async |client| client.volume.invalidate_all().await.unwrap());
    host.cut_power();
    assert_eq!(host.serve(WriteThrough, read_once_loaded), 0);
}

#[test]
fn an_index_with_less_memory_than_before_keeps_the_newest_data() {
    let host = warm_host(1);
    let settings = Settings { index_bytes: 12 * KIB, ..host.settings(WriteThrough) };
    host.serve(WriteThrough, async move |client| {
        let stats = client.volume.stats();
        client.volume.apply(settings);
        for _ in 0..LOADED_NS / SECOND_NS {
            client.volume.runtime().sleep(SECOND_NS).await;
            assert!(stats.index_bytes.get() <= settings.index_bytes);
        }
        client.read(4 * MIB - 512 * KIB..4 * MIB).await.unwrap();
        assert_eq!(stats.from_flash_bytes.get(), 512 * KIB);
        assert!(stats.cached_bytes.get() < 2 * MIB && stats.indexable_bytes().is_some());
    });
}

#[test]
fn a_change_to_a_block_that_is_not_loaded_is_refused_under_dirty_data() {
    let host = warm_host(1);
    host.rig.drives[0].medium.borrow_mut().traces = Traces::None;
    host.serve(WriteBack, async |client| client.write(5 * MIB..6 * MIB, true).await.unwrap());
    host.cut_power();
    host.rig.drives[0].medium.borrow_mut().write_around(1024, &[0x55; 512], true);
    assert!(host.refusal().contains("differs from its cached blocks"), "{}", host.refusal());
}

#[test]
fn so_is_a_change_to_one_that_was_dirty_or_not_loaded_when_the_head_was_opened() {
    for was_dirty in [true, false] {
        let host = warm_host(1);
        host.rig.drives[0].medium.borrow_mut().traces = Traces::None;
        let settings = Settings { drain_bytes_per_second: Some(1), ..host.settings(WriteBack) };
        host.serve(WriteBack, async move |client| {
            let write = async |start: u64| client.write(start..start + 4096, true).await.unwrap();
            client.volume.apply(settings);
            if was_dirty {
                write(0).await;
            }
            for start in (5 * MIB..6 * MIB).step_by(8192) {
                write(start).await;
            }
            client.volume.apply(Settings { drain_bytes_per_second: None, ..settings });
            client.drain().await.unwrap();
            write(4 * MIB).await;
        });
        host.cut_power();
        host.rig.drives[0].medium.borrow_mut().write_around(1024, &[0x55; 512], true);
        assert!(host.refusal().contains("differs from its cached blocks"), "{was_dirty}");
    }
}

#[test]
fn the_marks_of_a_segment_that_one_start_has_missed_count_in_no_later_one() {
    for later_bytes in [4 * KIB, 64 * KIB] {
        let mut host = warm_host(1);
        host.serve(WriteBack, async |client| client.write(0..8 * KIB, true).await.unwrap());
        let (rig, layout) = (host.rig.clone(), host.layout);
        run(async move |runtime| {
            let (device, extent) = (rig.cache_device(&runtime), Extent::as_formatted(&layout));
            let entry =
                Catalog::read(&device, layout, extent, u32::MAX).await.unwrap().entries.remove(0);
            let (head, session) = (entry.segments[entry.segments.len() - 1], entry.record.session);
            let orphan = Segment {
                sequence: head.sequence + 1,
                session,
                number: layout.segments - 1,
                ..head
            };
            let marks = Marks { cleaned_position: entry.marks.durable_position, ..entry.marks };
            let (offsets, page) = Summary::new(orphan).encode(&layout, marks, 0..8);
            for at in offsets {
                rig.cache.borrow_mut().write_around(at as usize, page.bytes(), true);
            }
        });
        host.serve(WriteBack, async move |client| {
            client.write(MIB..MIB + later_bytes, true).await.unwrap()
        });
        host.serve(WriteBack, async |_| {});
        Rc::get_mut(&mut host.rig).unwrap().rules.start_limits = StartLimits::NONE;
        let dirty_bytes = host.serve(WriteBack, async |it| it.volume.stats().dirty_bytes.get());
        assert_eq!(dirty_bytes, 8 * KIB + later_bytes);
    }
}
