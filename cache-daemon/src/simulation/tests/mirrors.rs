//! Mirrors, moves and changes of size, where the random operator never goes or cannot judge.

use super::Host;
use super::three_bays::{Daemon, host, image, read_all, serve, ssd};
use crate::device::Zeroing;
use crate::engine::format::layout::Layout;
use crate::engine::health::Fault;
use crate::engine::settings::Mode;
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::format::Consent;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::simulation::bays::path_of;
use crate::simulation::rig::CACHE_LATENCY_NS;
use crate::units::{KIB, MIB};

/// Both have the first write, and only the first member has the second.
fn with_stale_mirror() -> Host {
    let host = host(1);
    let lose_mirror = async |it: &Daemon| {
        it.client.write(0..8 * KIB, true).await.unwrap();
        ssd(it, 1).is_dead = true;
        it.client.write(0..4 * KIB, true).await.unwrap();
    };
    serve(&host, &[0, 1], None, lose_mirror).unwrap();
    host
}

#[test]
fn a_member_that_has_missed_a_write_is_never_believed() {
    let host = with_stale_mirror();
    let stale = image(&host, 1);
    assert!(
        serve(&host, &[1], None, read_all).unwrap_err().contains("the member that was at cache")
    );
    assert!(serve(&host, &[2, 1], None, read_all).unwrap_err().contains("gone on without it"));
    let notes = std::mem::take(&mut host.rig.folder.contents().files);
    assert!(
        serve(&host, &[1], None, read_all).unwrap_err().contains("does not say which is the newer")
    );
    assert!(image(&host, 1) == stale);
    host.rig.folder.contents().files = notes;
    // It comes first, and is brought up to date.
    serve(&host, &[1, 0], None, async |it| (read_all(it).await, it.sleep(5).await)).unwrap();
    serve(&host, &[1], None, read_all).unwrap();
}

#[test]
fn a_stale_member_that_is_formatted_does_not_vouch_for_the_disk() {
    let host = with_stale_mirror();
    let [cache, mirror] = [0, 1].map(|bay| host.rig.caches().nth(bay).unwrap().clone());
    cache.swap(&mirror);
    let (mut executor, rig) = (VirtualExecutor::default(), host.rig.clone());
    let (runtime, layout) = (executor.runtime(), Layout { cache_id: 99, ..host.layout });
    let consent = Consent { discard_dirty: true, overwrite_unknown: false };
    executor.run(async move { rig.format(&runtime, layout, consent).await }).unwrap().unwrap();
    assert!(serve(&host, &[0], None, read_all).unwrap_err().contains("may hold dirty data"));
    serve(&host, &[0, 1], None, read_all).unwrap();
}

#[test]
fn members_that_were_used_apart_are_not_mixed_and_neither_is_overwritten() {
    let host = with_stale_mirror();
    let (drive, folder) = (&host.rig.drives[0], &host.rig.folder);
    let here = (
        drive.medium.borrow().clone(),
        drive.checker.borrow().clone(),
        folder.contents().files.clone(),
    );
    // On another host, with a copy of the disk, the stale one is started often and gets dirty data.
    folder.contents().files.clear();
    for _ in 0..4 {
        let write = async |it: &Daemon| it.client.write(0..16 * KIB, true).await.unwrap();
        serve(&host, &[1], Some(DirtyChoice::Keep), write).unwrap();
    }
    (*drive.medium.borrow_mut(), *drive.checker.borrow_mut(), folder.contents().files) = here;
    let apart = image(&host, 1);
    assert!(serve(&host, &[1], None, read_all).is_err());
    assert!(serve(&host, &[1, 0], None, read_all).unwrap_err().contains("used apart"));
    let mirror = async |it: &Daemon| {
        read_all(it).await;
        let request = CacheRequest { mirror: Some(Some(path_of(1))), ..CacheRequest::default() };
        it.change(request).await.unwrap_err().to_string()
    };
    assert!(serve(&host, &[0], None, mirror).unwrap().contains("holds dirty data"));
    assert!(image(&host, 1) == apart);
}

#[test]
fn the_last_member_can_be_salvaged_when_the_note_is_lost() {
    let host = host(2);
    serve(&host, &[0, 1], None, async |it| it.client.write(0..8 * KIB, true).await.unwrap())
        .unwrap();
    host.rig.folder.contents().files.retain(|name, _| !name.ends_with(".members"));
    assert!(serve(&host, &[1], None, read_all).is_err());
    serve(&host, &[1], Some(DirtyChoice::Keep), read_all).unwrap();
    assert!(host.rig.drives[0].is_complete());
}

#[test]
fn the_checksums_choose_even_if_the_good_member_is_the_one_that_is_replaced() {
    for noisy in [0, 1] {
        let host = host(3);
        let replace = async move |it: &Daemon| {
            for start in (0..MIB).step_by(16 << 10) {
                it.client.write(start..start + 8 * KIB, true).await.unwrap();
            }
            ssd(it, noisy).write_around(0, &vec![0x5a; 8 << 20], true);
            it.change(CacheRequest { mirror: Some(Some(path_of(2))), ..CacheRequest::default() })
                .await
                .unwrap();
            assert!(it.disk.volume.health().has_dirty_data());
        };
        serve(&host, &[0, 1], None, replace).unwrap();
        serve(&host, &[2 * noisy], None, read_all).unwrap();
    }
}

#[test]
fn rot_on_an_idle_member_is_repaired_before_the_other_dies() {
    let host = host(4);
    let rot = async |it: &Daemon| {
        it.hold_dirty_data().await;
        ssd(it, 0).write_around(4096, &vec![0x5a; 7 << 20], true);
        it.sleep(45).await;
        assert!(it.disk.volume.health().has_dirty_data());
    };
    serve(&host, &[0, 1], None, rot).unwrap();
    serve(&host, &[0], None, read_all).unwrap();
}

#[test]
fn a_cache_stays_warm_as_it_grows_and_shrinks_and_moves() {
    let host = host(5);
    let resize = async |it: &Daemon| {
        let size =
            |mib: u64| CacheRequest { size_bytes: Some(mib * MIB), ..CacheRequest::default() };
        it.missed_bytes(6 * MIB).await;
        it.change(size(20)).await.unwrap();
        assert_eq!(it.missed_bytes(12 * MIB).await, 6 * MIB);
        assert_eq!(it.missed_bytes(12 * MIB).await, 0);
        // What is left then lies in the part that is to go.
        it.client.zero(3 * MIB..12 * MIB, Zeroing::Discard, true).await.unwrap();
        it.client.drain().await.unwrap();
        for start in (0..48).rev().map(|nth| nth * 64 * KIB) {
            it.client.write(start..start + 64 * KIB, true).await.unwrap();
        }
        it.change(size(6)).await.unwrap();
        it.change(CacheRequest { cache: Some(Some(path_of(2))), ..CacheRequest::default() })
            .await
            .unwrap();
        assert_eq!(it.missed_bytes(3 * MIB).await, 0);
        it.sleep(40).await;
    };
    serve(&host, &[0, 1], None, resize).unwrap();
    for mib in [16, 5] {
        host.rig.wanted.borrow_mut().size_bytes = Some(mib * MIB);
        let look = async move |it: &Daemon| {
            it.sleep(40).await;
            assert_eq!(it.local.shared.cache().unwrap().roster.extent().size_bytes, mib * MIB);
            it.missed_bytes(3 * MIB).await
        };
        assert_eq!(serve(&host, &[2, 1], None, look), Ok(0));
    }
}

#[test]
fn an_ssd_that_takes_no_more_writes_is_drained_and_replaced() {
    let host = host(6);
    let replace = async |it: &Daemon| {
        it.client.write(0..64 * KIB, true).await.unwrap();
        it.sleep(1).await;
        ssd(it, 0).faults.dies_read_only = true;
        ssd(it, 0).is_dead = true;
        it.change(CacheRequest { cache: Some(Some(path_of(1))), ..CacheRequest::default() })
            .await
            .unwrap();
        assert!(it.disk.volume.has_flash() && !it.disk.volume.health().has(Fault::CacheFailed));
        assert_eq!(it.disk.mode(), Mode::WriteBack);
        it.client.write(0..4 * KIB, true).await.unwrap();
    };
    serve(&host, &[0], None, replace).unwrap();
    serve(&host, &[1], None, read_all).unwrap();
}

#[test]
fn a_commit_is_one_write_and_one_flush_to_both_members_at_once() {
    let commit = async |it: &Daemon| {
        it.client.write(0..4 * KIB, true).await.unwrap();
        it.sleep(10).await;
        let runtime = it.client.volume.runtime();
        let (landed, mut times_ns) = ([0, 1].map(|bay| ssd(it, bay).landed), Vec::new());
        for nth in 0..7 {
            let began_ns = runtime.now_ns();
            it.client.write(nth * MIB..nth * MIB + 4 * KIB, true).await.unwrap();
            times_ns.push(runtime.now_ns() - began_ns);
        }
        assert_eq!([0, 1].map(|bay| ssd(it, bay).landed - landed[bay]), [7, 7]);
        times_ns
    };
    let times_ns = (0..20).flat_map(|seed| serve(&host(seed), &[0, 1], None, commit).unwrap());
    // An operation takes up to the latency, but for one in 16. In turn, half of the commits would take longer.
    let quick = times_ns.filter(|&it| it <= 2 * CACHE_LATENCY_NS).count();
    assert!(quick > 95, "{quick} of 140");
}
