//! Two things go wrong with a mirror at once, and the last good copy of dirty data must stay.

use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{join, select};

use super::Host;
use super::three_bays::{Daemon, host, image, read_all, serve, ssd};
use crate::device::simulated::{BadSectors, Faults};
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::simulation::bays::path_of;
use crate::units::{KIB, MIB, MILLISECOND_NS};

fn cache_on(bay: usize) -> CacheRequest {
    CacheRequest { cache: Some(Some(path_of(bay))), ..CacheRequest::default() }
}

fn mirror_on(bay: Option<usize>) -> CacheRequest {
    CacheRequest { mirror: Some(bay.map(path_of)), ..CacheRequest::default() }
}

fn put_back(host: &Host, bay: usize, image: &[u8]) {
    host.rig.caches().nth(bay).unwrap().borrow_mut().write_around(0, image, true);
}

fn allowing_write_back(mut host: Host) -> Host {
    Rc::get_mut(&mut host.rig).unwrap().rules.allows_write_back_without_mirror = true;
    host
}

/// SSDs that take every write, and do not return it: for data, and for the first summaries.
fn forgetful(host: &Host) -> Vec<Faults> {
    let summaries = host.layout.summary_offsets(0)[0]..host.layout.segment_offset(0);
    let faults = |bytes: std::ops::Range<u64>| {
        let bad = BadSectors { bytes, fail_reads: true, fail_writes: false, error_number: 5 };
        Faults { bad_sectors: vec![bad], ..Faults::default() }
    };
    let data = host.layout.segment_offset(0)..7 * MIB;
    vec![faults(data), Faults { misdirect_chance: 1.0, rotting: summaries, ..Faults::default() }]
}

#[test]
fn the_good_member_is_not_given_up_for_one_that_does_not_keep_what_is_written() {
    for faults in forgetful(&host(0)) {
        for (bays, bad, request) in [(&[0][..], 1, cache_on(1)), (&[0, 1], 0, mirror_on(None))] {
            let (host, faults) = (host(1), faults.clone());
            let change = async move |it: &Daemon| {
                it.sleep(5).await;
                ssd(it, bad).faults = faults;
                it.hold_dirty_data().await;
                assert!(it.change(request).await.is_err());
                assert_eq!(it.current(), [1 - bad]);
            };
            serve(&host, bays, None, change).unwrap();
            serve(&host, &[1 - bad], None, read_all).unwrap();
        }
    }
}

#[test]
fn a_member_that_does_not_keep_what_is_written_leaves_and_refuses_no_disk() {
    for faults in forgetful(&host(0)) {
        let host = host(2);
        serve(&host, &[0, 1], None, async |it| it.hold_dirty_data().await).unwrap();
        host.rig.cache.borrow_mut().faults = faults;
        let wait = async |it: &Daemon| {
            it.hold_dirty_data().await;
            it.sleep(100).await;
            read_all(it).await;
            it.current()
        };
        assert_eq!(serve(&host, &[0, 1], None, wait), Ok(vec![1]));
    }
}

#[test]
fn a_stale_member_is_not_overwritten_while_the_newer_one_is_dead() {
    let host = host(3);
    let fail_in_turn = async |it: &Daemon| {
        it.hold_dirty_data().await;
        ssd(it, 0).is_dead = true;
        it.client.write(MIB..MIB + 4 * KIB, true).await.unwrap();
        ssd(it, 1).is_dead = true;
        ssd(it, 0).is_dead = false;
        let stale = ssd(it, 0).visible.clone();
        it.sleep(100).await;
        assert!(ssd(it, 0).visible == stale);
    };
    serve(&host, &[0, 1], None, fail_in_turn).unwrap();
}

#[test]
fn an_older_copy_of_a_member_that_comes_up_alone_disowns_nobody() {
    let host = host(4);
    serve(&host, &[0, 1], None, read_all).unwrap();
    let older = image(&host, 0);
    serve(&host, &[0, 1], None, async |it| it.hold_dirty_data().await).unwrap();
    put_back(&host, 0, &older);
    let refusal = serve(&host, &[0], None, read_all).unwrap_err();
    assert!(refusal.contains(&format!("that was at {},", path_of(1).display())), "{refusal}");
    serve(&host, &[0, 1], None, read_all).unwrap();
}

#[test]
fn a_newer_member_that_was_given_up_for_lost_is_not_overwritten() {
    let host = host(5);
    serve(&host, &[0, 1], None, async |it| it.hold_dirty_data().await).unwrap();
    let older = image(&host, 0);
    serve(&host, &[0, 1], None, async |it| it.hold_dirty_data().await).unwrap();
    put_back(&host, 0, &older);
    let newer = image(&host, 1);
    serve(&host, &[0], Some(DirtyChoice::Keep), async |_| ()).unwrap();
    serve(&host, &[0, 1], None, async |it| it.sleep(30).await).unwrap();
    assert!(image(&host, 1) == newer);
}

#[test]
fn an_older_note_does_not_vouch_for_a_member_beside_a_newer_one() {
    let host = allowing_write_back(host(6));
    let replace = async |it: &Daemon| {
        let older = it.client.rig.folder.contents().files.clone();
        it.change(cache_on(2)).await.unwrap();
        ssd(it, 1).is_dead = true;
        it.hold_dirty_data().await;
        older
    };
    host.rig.folder.contents().files = serve(&host, &[0, 1], None, replace).unwrap();
    assert_eq!(
        serve(&host, &[2, 1], None, async |it| (it.current(), read_all(it).await).0),
        Ok(vec![2])
    );
}

#[test]
fn a_crash_as_a_member_enters_the_roster_holds_up_no_start() {
    for seed in 0..8 {
        let host = host(seed);
        let crash = async |it: &Daemon| {
            it.hold_dirty_data().await;
            // This is the lowest byte of its superblock's "ready".
            let is_ready = async {
                while ssd(it, 1).visible[28] == 0 {
                    it.client.volume.runtime().sleep(MILLISECOND_NS / 1000).await;
                }
            };
            select(pin!(it.change(mirror_on(Some(1)))), pin!(is_ready)).await;
            ssd(it, 1).persist();
        };
        serve(&host, &[0], None, crash).unwrap();
        let mend = async |it: &Daemon| (read_all(it).await, it.sleep(30).await, it.current()).2;
        assert_eq!(serve(&host, &[0, 1], None, mend), Ok(vec![0, 1]));
    }
}

#[test]
fn a_member_that_fails_while_the_other_is_replaced_returns_by_itself() {
    let host = allowing_write_back(host(7));
    let replace = async |it: &Daemon| {
        it.hold_dirty_data().await;
        let fail = async {
            while it.local.shared.cache_progress().is_none() {
                it.client.volume.runtime().sleep(MILLISECOND_NS / 10).await;
            }
            ssd(it, 1).is_dead = true;
            it.client.write(0..4 * KIB, true).await.unwrap();
        };
        join(it.change(cache_on(2)), fail).await.0.unwrap();
        assert_eq!(it.current(), [2]);
        ssd(it, 1).is_dead = false;
        it.sleep(60).await;
        it.current()
    };
    assert_eq!(serve(&host, &[0, 1], None, replace), Ok(vec![2, 1]));
}

#[test]
fn a_copy_from_before_the_mirror_is_believed_once_it_has_been_chosen() {
    let host = host(8);
    serve(&host, &[0], None, async |it| it.hold_dirty_data().await).unwrap();
    let older = image(&host, 0);
    serve(&host, &[0], None, async |it| it.change(mirror_on(Some(1))).await.unwrap()).unwrap();
    put_back(&host, 0, &older);
    assert!(serve(&host, &[0], None, read_all).is_err());
    serve(&host, &[0], Some(DirtyChoice::Keep), read_all).unwrap();
    serve(&host, &[0], None, read_all).unwrap();
}

#[test]
fn an_ssd_that_has_left_the_cache_is_not_overwritten_once_it_has_other_data() {
    let host = host(9);
    let leave = async |it: &Daemon| it.change(mirror_on(None)).await.unwrap();
    serve(&host, &[0, 1], None, leave).unwrap();
    let reuse = async |it: &Daemon| {
        it.change(mirror_on(Some(1))).await.unwrap();
        it.change(mirror_on(None)).await.unwrap();
        // Where md has its superblock.
        ssd(it, 1).write_around(4096, &[0x5a; 4096], true);
        it.change(mirror_on(Some(1))).await.unwrap_err().to_string()
    };
    assert!(serve(&host, &[0], None, reuse).unwrap().contains("holds unknown data"));
}

#[test]
fn a_state_folder_that_has_missed_a_change_of_the_roster_shows_until_it_has_it() {
    let host = host(10);
    let fail = async |it: &Daemon| {
        let warnings = || it.local.shared.cache().unwrap().warnings().concat();
        it.client.rig.folder.contents().is_full = true;
        ssd(it, 1).is_dead = true;
        it.sleep(20).await;
        assert!(warnings().contains("state folder"));
        it.client.rig.folder.contents().is_full = false;
        it.sleep(20).await;
        assert_eq!(warnings(), "");
    };
    serve(&host, &[0, 1], None, fail).unwrap();
}

#[test]
fn a_copy_that_has_been_chosen_stays_the_cache_when_its_original_returns() {
    let host = host(11);
    serve(&host, &[0, 1], None, async |it| it.hold_dirty_data().await).unwrap();
    let older = image(&host, 0);
    for _ in 0..5 {
        serve(&host, &[0, 1], None, read_all).unwrap();
    }
    let original = image(&host, 0);
    put_back(&host, 0, &older);
    let mirror = async |it: &Daemon| {
        it.change(mirror_on(Some(2))).await.unwrap();
        it.sleep(2).await;
        it.hold_dirty_data().await;
    };
    serve(&host, &[0], Some(DirtyChoice::Keep), mirror).unwrap();
    put_back(&host, 0, &original);
    let read = async |it: &Daemon| (it.current(), read_all(it).await).0;
    assert_eq!(serve(&host, &[0, 2], None, read), Ok(vec![2]));
}

#[test]
fn a_member_that_has_failed_is_not_overwritten_once_it_has_other_data() {
    let host = host(12);
    serve(&host, &[0, 1], None, read_all).unwrap();
    serve(&host, &[0], None, read_all).unwrap();
    let mut reused = image(&host, 1);
    reused[4096..].fill(0x5a);
    put_back(&host, 1, &reused);
    serve(&host, &[0, 1], None, async |it| it.sleep(30).await).unwrap();
    assert!(image(&host, 1) == reused);
}
