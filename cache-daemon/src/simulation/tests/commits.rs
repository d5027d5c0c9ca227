//! What a commit waits for, and what is left of it after a crash.

use super::Host;
use crate::device::Zeroing;
use crate::device::simulated::{BadSectors, Spell};
use crate::engine::health::Fault;
use crate::engine::settings::Mode;
use crate::engine::volume::request::Request;
use crate::simulation::clients::Client;
use crate::simulation::fuzzing::commit_pages;
use crate::units::{BLOCK_BYTES, KIB, MIB, MILLISECOND_NS, SECOND_NS};

/// Flushes four blocks one by one, and cuts the power after this long. Returns the commit pages.
fn commit_four(host: &Host, pause_ns: u64) -> Vec<u64> {
    host.serve(Mode::WriteBack, async move |client| {
        for start in (0..4).map(|nth| nth * 8 * KIB) {
            client.write(start..start + BLOCK_BYTES, true).await.unwrap();
        }
        client.volume.runtime().sleep(pause_ns).await;
    });
    host.cut_power();
    host.rig.drives[0].checker.borrow_mut().mark_before(u64::MAX);
    commit_pages(&host.rig.cache.borrow().visible, &host.layout)
}

fn rot(host: &Host, offset_bytes: u64) {
    host.rig.cache.borrow_mut().write_around(offset_bytes as usize, &[0x55; 4096], true);
}

#[test]
fn flushed_data_that_rots_is_an_error_once_another_commit_or_a_moment_has_followed() {
    for (pause_ns, nth_newest) in [(0, 1), (110 * MILLISECOND_NS, 0)] {
        for seed in 0..20 {
            let host = Host::new(MIB, MIB, seed);
            rot(&host, commit_four(&host, pause_ns)[nth_newest] - BLOCK_BYTES);
            host.serve(Mode::WriteBack, async move |client| {
                let start = (3 - nth_newest as u64) * 8 * KIB;
                let read = Request::Read { bytes: start..start + BLOCK_BYTES };
                assert!(client.volume.submit(read).await.is_err());
                assert!(client.volume.health().has(Fault::DataLost));
            });
        }
    }
}

#[test]
fn a_commit_page_that_rots_costs_nothing_once_another_or_a_moment_has_followed() {
    for (pause_ns, kept_pages) in [(0, 1), (110 * MILLISECOND_NS, 0)] {
        let host = Host::new(MIB, MIB, 1);
        let pages = commit_four(&host, pause_ns);
        assert_eq!(pages.len(), 3);
        pages[kept_pages..].iter().for_each(|&page| rot(&host, page));
        host.serve(Mode::WriteBack, async |client| {
            Client { is_strict: true, ..client }.read_all().await.unwrap()
        });
    }
}

#[test]
fn a_commit_page_that_cannot_be_read_is_doubt_unless_a_later_one_can() {
    for nth_newest in [0, 1] {
        let host = Host::new(MIB, MIB, 1);
        let page = commit_four(&host, 0)[nth_newest];
        let (bytes, error_number) = (page..page + 512, libc::ENODATA);
        let bad = BadSectors { bytes, fail_reads: true, fail_writes: false, error_number };
        host.rig.cache.borrow_mut().faults.bad_sectors.push(bad);
        if nth_newest == 0 {
            assert!(host.refusal().contains("damaged"), "{}", host.refusal());
            host.rig.cache.borrow_mut().faults.bad_sectors.clear();
        }
        host.serve(Mode::WriteBack, async |client| {
            Client { is_strict: true, ..client }.read_all().await.unwrap()
        });
    }
}

#[test]
fn a_flush_waits_for_no_disk_after_a_stream_a_discard_or_zeroes() {
    let host = Host::new(16 * MIB, 24 * MIB, 1);
    host.serve(Mode::WriteBack, async |client| {
        let (runtime, stats) = (client.volume.runtime(), client.volume.stats());
        // Small writes cannot afford a flush each, so theirs follows when they pause.
        for start in (12 * MIB..16 * MIB).step_by(32 << 10) {
            client.write(start..start + 32 * KIB, false).await.unwrap();
        }
        runtime.sleep(SECOND_NS / 2).await;
        assert_eq!(stats.bypassed_bytes.get(), 3 * MIB);
        let commit_beside_hung_disk = async |work: &dyn Fn() -> Request| {
            let began_ns = runtime.now_ns();
            let hang = Some((Spell::Hang, began_ns..began_ns + 10 * SECOND_NS));
            client.drive.medium.borrow_mut().faults.spell = hang;
            client.volume.submit(work()).await.unwrap();
            client.flush().await.unwrap();
            assert!(runtime.now_ns() < began_ns + SECOND_NS / 10);
            client.drive.medium.borrow_mut().faults.spell = None;
        };
        commit_beside_hung_disk(&|| Request::Flush).await;
        for start in (0..4 * MIB).step_by(MIB as usize) {
            client.write(start..start + MIB, false).await.unwrap();
        }
        assert_eq!(stats.bypassed_bytes.get(), 6 * MIB);
        commit_beside_hung_disk(&|| Request::Flush).await;
        client.zero(20 * MIB..21 * MIB, Zeroing::Discard, false).await.unwrap();
        for how in [Zeroing::Discard, Zeroing::MayFree, Zeroing::KeepAllocated] {
            let bytes = 20 * MIB + 512..21 * MIB - 512;
            commit_beside_hung_disk(&|| Request::Zero { bytes: bytes.clone(), how, fua: true })
                .await;
        }
    });
    host.cut_power();
    host.serve(Mode::WriteBack, async |client| client.read_all().await.unwrap());
}

#[test]
fn a_power_cut_amid_overwrites_in_write_through_mode_leaves_the_cache_warm_and_right() {
    let mut stale_starts = 0;
    for seed in 0..40 {
        let host = Host::new(4 * MIB, 2 * MIB, seed);
        host.serve(Mode::WriteThrough, async |client| {
            client.read_all().await.unwrap();
            client.volume.runtime().sleep(60 * SECOND_NS).await;
            for start in (0..MIB).step_by(64 << 10) {
                client.write(start..start + BLOCK_BYTES, true).await.unwrap();
            }
        });
        host.cut_power();
        // The second start comes before the blocks that differ have been dropped.
        let doubted =
            host.serve(Mode::WriteBack, async |it| it.volume.stats().unverified_bytes.get());
        stale_starts += u32::from(doubted > 0);
        host.serve(Mode::WriteBack, async |client| {
            client.read_all().await.unwrap();
            assert_eq!(client.volume.stats().from_flash_bytes.get(), 2 * MIB - 64 * KIB);
            assert_eq!(client.volume.health().faults().count(), 0);
        });
    }
    assert!(stale_starts > 1, "{stale_starts}");
}
