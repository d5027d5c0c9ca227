//! Faults of devices at sizes and moments that the seeded scenarios seldom meet.

use fastrand::Rng;
use futures_util::future::{join, pending, try_join_all};

use super::Host;
use crate::device::Zeroing;
use crate::device::simulated::{BadSectors, Medium, Spell};
use crate::engine::health::Fault;
use crate::engine::settings::{Mode, Settings};
use crate::lifecycle::detach::Leave;
use crate::policy::plan::Policy;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::simulation::clients::Client;
use crate::units::{BLOCK_BYTES, KIB, MIB, MILLISECOND_NS, SECOND_NS};

fn spoil(medium: &mut Medium, bytes: std::ops::Range<u64>, fail_reads: bool) {
    let (fail_writes, error_number) = (!fail_reads, libc::ENODATA);
    medium.faults.bad_sectors.push(BadSectors { bytes, fail_reads, fail_writes, error_number });
}

/// Every other block, so that none has a neighbour and none is part of a stream.
async fn scatter(client: &Client, first_block: u64, count: u64) {
    let client = Client { is_strict: true, ..client.clone() };
    for start in (0..count).map(|nth| (first_block + 2 * nth) * BLOCK_BYTES) {
        client.write(start..start + BLOCK_BYTES, false).await.unwrap();
    }
}

#[test]
fn a_flush_covers_a_block_that_is_written_again_while_the_cache_fails() {
    for seed in 0..40 {
        let host = Host::new(MIB, 64 * KIB, seed);
        host.serve(Mode::WriteBack, async |client| {
            client.write(0..4096, false).await.unwrap();
            client.rig.cache.borrow_mut().faults.flush_error_chance = 1.0;
            let flush = async {
                client.flush().await.unwrap();
                client.drive.medium.borrow_mut().cut_power();
                client.drive.checker.borrow_mut().crash(true);
                assert!(client.drive.is_complete());
            };
            futures_util::future::select(
                Box::pin(flush),
                Box::pin(join(client.write(0..4096, false), pending::<()>())),
            )
            .await;
        });
    }
}

#[test]
fn a_troubled_block_before_zeroes_and_the_blocks_above_them_does_not_jam_a_full_log() {
    for seed in 0..40 {
        let host = Host::new(MIB, 2 * MIB, seed);
        let settings = Settings {
            dirty_percent: 90,
            quota_segments: 5 + seed as u32 % 4,
            ..host.settings(Mode::WriteBack)
        };
        host.serve(Mode::WriteBack, async move |client| {
            let (client, mut random) = (Client { is_strict: true, ..client }, Rng::with_seed(seed));
            client.volume.apply(settings);
            spoil(&mut client.drive.medium.borrow_mut(), 0..BLOCK_BYTES, false);
            client.drive.medium.borrow_mut().latency_ns = 100 * MILLISECOND_NS;
            client.write(0..BLOCK_BYTES, false).await.unwrap();
            for _ in 0..40 {
                client.zero(MIB..2 * MIB, Zeroing::MayFree, false).await.unwrap();
                let starts = (0..8).map(|nth| MIB + nth * 128 * KIB);
                let ranges = starts.map(|start| start..start + random.u64(1..24) * BLOCK_BYTES);
                try_join_all(ranges.map(|bytes| client.write(bytes, false))).await.unwrap();
            }
            assert!(!client.volume.health().has(Fault::CacheFailed));
        });
    }
}

#[test]
fn a_second_of_errors_on_either_device_fails_no_request_and_keeps_the_cache() {
    for (nth, spell) in
        [0, 1].into_iter().flat_map(|it| [(it, Spell::ReadsFail), (it, Spell::WritesFail)])
    {
        Host::new(MIB, MIB, 1).serve(Mode::WriteBack, async move |client| {
            let client = Client { is_strict: true, ..client };
            scatter(&client, 0, 10).await;
            let (now_ns, medium) =
                (client.volume.runtime().now_ns(), client.rig.media().nth(nth).unwrap());
            medium.borrow_mut().faults.spell = Some((spell, now_ns..now_ns + SECOND_NS));
            let work = join(scatter(&client, 1, 10), client.drain());
            let (read, (_, drained)) = join(client.read_all(), work).await;
            read.and(drained).unwrap();
            assert!(medium.borrow().injected.errors.get() > 0);
            assert!(!client.volume.health().has(Fault::CacheFailed));
        });
    }
}

#[test]
fn a_blip_late_in_a_long_drain_makes_a_detach_discard_nothing() {
    let host = Host::new(16 * MIB, 8 * MIB, 1);
    let (mut executor, settings) = (VirtualExecutor::default(), host.settings(Mode::WriteBack));
    let (runtime, Host { rig, layout }) = (executor.runtime(), host);
    let life = async move {
        let disk = rig.start(&runtime, layout, settings, Policy::OnMiss).await.unwrap();
        scatter(&Client::new(&rig, &disk.volume), 0, 1000).await;
        let blip_ns = runtime.now_ns() + 10 * SECOND_NS;
        rig.drives[0].medium.borrow_mut().latency_ns = 50 * MILLISECOND_NS;
        rig.drives[0].medium.borrow_mut().faults.spell =
            Some((Spell::AllFail, blip_ns..blip_ns + 4 * SECOND_NS));
        let leave = Leave { disconnect: true, discard_dirty: true };
        assert_eq!(disk.detach(leave, pending()).await.unwrap().discarded_bytes, 0);
        assert!(rig.drives[0].is_complete() && rig.injected_faults() > 0);
    };
    executor.run(life).unwrap();
}

#[test]
fn an_unreadable_dirty_block_costs_nothing_else_under_scattered_writes() {
    let host = Host::new(16 * MIB, 32 * MIB, 1);
    let data_start = host.layout.slot_offset(0) as usize;
    host.serve(Mode::WriteBack, async move |client| {
        client.write(0..4096, true).await.unwrap();
        let mut cache = client.rig.cache.borrow_mut();
        let slot = cache.visible[data_start..].iter().position(|&byte| byte != 0).unwrap() / 4096;
        let start = (data_start + slot * 4096) as u64;
        spoil(&mut cache, start..start + 512, true);
    });
    host.serve(Mode::WriteBack, async |client| {
        for _ in 0..3 {
            scatter(&client, 2, 4000).await;
        }
        client.flush().await.unwrap();
        assert_eq!(client.volume.health().faults().collect::<Vec<_>>(), [Fault::DataUnreadable]);
    });
    host.cut_power();
    host.rig.cache.borrow_mut().faults.bad_sectors.clear();
    host.serve(Mode::WriteBack, async |client| {
        Client { is_strict: true, ..client }.read_all().await.unwrap()
    });
}

#[test]
fn more_refused_blocks_than_are_listed_hold_up_no_other_and_wear_no_flash() {
    let host = Host::new(32 * MIB, 16 * MIB, 1);
    spoil(&mut host.rig.drives[0].medium.borrow_mut(), 0..8 * MIB, false);
    host.serve(Mode::WriteBack, async |client| {
        let (volume, stats) = (&client.volume, client.volume.stats());
        scatter(&client, 0, 1024).await;
        let before_bytes = stats.flash_written_bytes.get();
        for nth in 0..10 {
            scatter(&client, 3000 + 2 * nth, 1).await;
            volume.drain(SECOND_NS).await.unwrap_err();
            assert_eq!(stats.dirty_bytes.get(), 4 * MIB);
        }
        assert!(stats.flash_written_bytes.get() - before_bytes < MIB);
        client.drive.medium.borrow_mut().faults.bad_sectors.clear();
        Client { is_strict: true, ..client.clone() }.drain().await.unwrap();
    });
}

#[test]
fn a_cache_returns_within_seconds_of_a_short_outage_that_a_drain_has_met() {
    Host::new(MIB, MIB, 1).serve(Mode::WriteBack, async |client| {
        scatter(&client, 0, 10).await;
        let (runtime, health) = (client.volume.runtime(), client.volume.health());
        client.rig.cache.borrow_mut().is_dead = true;
        client.volume.drain(5 * SECOND_NS).await.unwrap_err();
        assert!(health.has(Fault::CacheFailed));
        client.rig.cache.borrow_mut().is_dead = false;
        runtime.sleep(10 * SECOND_NS).await;
        assert_eq!(health.faults().count(), 0);
    });
}
