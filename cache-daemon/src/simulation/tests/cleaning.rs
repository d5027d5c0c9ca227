//! How dirty data reaches a slow disk, and what writers feel of that.

use std::ops::Range;

use super::Host;
use crate::device::Zeroing;
use crate::device::simulated::BadSectors;
use crate::engine::health::Fault;
use crate::engine::settings::{Mode, Settings};
use crate::policy::plan::Policy;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::simulation::clients::Client;
use crate::units::{BLOCK_BYTES, KIB, MIB, MILLISECOND_NS, SECOND_NS};

fn block(number: u64) -> Range<u64> {
    number * BLOCK_BYTES..(number + 1) * BLOCK_BYTES
}

/// Returns the longest time that one of the writes took.
async fn write_each(client: &Client, blocks: impl Iterator<Item = u64>) -> u64 {
    let (client, mut longest_ns) = (Client { is_strict: true, ..client.clone() }, 0);
    for number in blocks {
        let began_ns = client.volume.runtime().now_ns();
        client.write(block(number), false).await.unwrap();
        longest_ns = longest_ns.max(client.volume.runtime().now_ns() - began_ns);
    }
    longest_ns
}

#[test]
fn dirty_data_at_the_tail_holds_up_no_writer_while_the_disk_hangs() {
    let host = Host::new(8 * MIB, 8 * MIB, 1);
    host.serve(Mode::WriteBack, async |client| {
        write_each(&client, (0..500).map(|nth| 3 * nth)).await;
        client.zero(7 * MIB..8 * MIB, Zeroing::MayFree, false).await.unwrap();
        client.drive.medium.borrow_mut().latency_ns = 10_000 * SECOND_NS;
        // The first lies within the zeroes, which have to move around it.
        let blocks = [1800].into_iter().chain([1; 3000]);
        assert!(write_each(&client, blocks).await < SECOND_NS / 10);
        assert!(client.volume.stats().reinserted_bytes.get() > 2 * 500 * BLOCK_BYTES);
        client.flush().await.unwrap();
    });
    host.cut_power();
    host.rig.drives[0].medium.borrow_mut().latency_ns = MILLISECOND_NS;
    host.serve(Mode::WriteBack, async |client| {
        client.read_all().await.unwrap();
        client.drain().await.unwrap();
    });
}

#[test]
fn writers_slow_down_smoothly_at_the_limit_and_under_a_quota_that_halves() {
    let host = Host::new(16 * MIB, 48 * MIB, 1);
    let (mut executor, settings) = (VirtualExecutor::default(), host.settings(Mode::WriteBack));
    let (runtime, Host { rig, layout }) = (executor.runtime(), host);
    let life = async move {
        let disk = rig.start(&runtime, layout, settings, Policy::OnMiss).await.unwrap();
        let (client, stats) = (Client::new(&rig, &disk.volume), disk.volume.stats());
        let mut random = fastrand::Rng::with_seed(1);
        let mut blocks = std::iter::repeat_with(|| random.u64(..6000) * 2);
        assert!(write_each(&client, blocks.by_ref().take(5000)).await < SECOND_NS / 4);
        let (dirty_bytes, quota_bytes) = (stats.dirty_bytes.get(), stats.quota_bytes.get());
        assert!((quota_bytes * 3 / 8..=quota_bytes / 2).contains(&dirty_bytes), "{dirty_bytes}");
        disk.apply(Settings { quota_segments: layout.segments / 2, ..settings });
        assert!(write_each(&client, blocks.take(3000)).await < SECOND_NS / 4);
        assert!(stats.dirty_bytes.get() <= quota_bytes / 4);
        assert!(stats.held_bytes.get() <= stats.quota_bytes.get());
    };
    executor.run(life).unwrap();
}

#[test]
fn the_cleaner_writes_across_a_gap_only_if_the_cache_has_all_of_it() {
    Host::new(4 * MIB, MIB, 1).serve(Mode::WriteBack, async |client| {
        client.read(0..256 * KIB).await.unwrap();
        write_each(&client, [0, 4, 12, 60, 66].into_iter()).await;
        client.drain().await.unwrap();
        let stats = client.volume.stats();
        assert_eq!(
            (stats.disk_writes.get(), stats.disk_written_bytes.get()),
            (3, 15 * BLOCK_BYTES)
        );
    });
}

#[test]
fn zeroes_that_the_disk_refuses_cost_only_their_bad_block() {
    let host = Host::new(4 * MIB, 16 * MIB, 1);
    let (bytes, error_number) = (block(1000), libc::ENODATA);
    let bad = BadSectors { bytes, fail_reads: false, fail_writes: true, error_number };
    host.rig.drives[0].medium.borrow_mut().faults.bad_sectors.push(bad);
    host.serve(Mode::WriteBack, async |client| {
        let (volume, stats) = (&client.volume, client.volume.stats());
        client.zero(0..8 * MIB, Zeroing::MayFree, true).await.unwrap();
        write_each(&client, (0..1500).map(|nth| 2 * nth + 1)).await;
        volume.drain(SECOND_NS).await.unwrap_err();
        assert_eq!(volume.health().faults().last(), Some(Fault::DataUnwritable));
        assert_eq!(stats.unwritable_bytes.get(), BLOCK_BYTES);
        assert_eq!(volume.dirty_ranges(9).to_string(), "4096 bytes at byte 4096000");
    });
    host.cut_power();
    host.rig.drives[0].medium.borrow_mut().faults.bad_sectors.clear();
    host.serve(Mode::WriteBack, async |client| {
        assert_eq!(client.volume.stats().dirty_bytes.get(), BLOCK_BYTES);
        Client { is_strict: true, ..client }.drain().await.unwrap();
    });
}

#[test]
fn zeroes_that_the_disk_refuses_widely_hold_up_no_writes_elsewhere() {
    let scattered = (0..100).map(|nth| block(20 * nth)).collect();
    for (bad_places, is_cache_kept) in [(vec![0..8 * MIB; 1], true), (scattered, false)] {
        let host = Host::new(4 * MIB, 16 * MIB, 1);
        let bad = |bytes| BadSectors {
            bytes,
            fail_reads: false,
            fail_writes: true,
            error_number: libc::ENOSPC,
        };
        host.rig.drives[0].medium.borrow_mut().faults.bad_sectors =
            bad_places.into_iter().map(bad).collect();
        host.serve(Mode::WriteBack, async move |client| {
            client.zero(0..8 * MIB, Zeroing::KeepAllocated, true).await.unwrap();
            client.volume.drain(10 * SECOND_NS).await.unwrap_err();
            let client = Client { is_strict: true, ..client };
            write_each(&client, (0..2000).map(|nth| 2048 + nth * 3 % 2048)).await;
            assert_eq!(!client.volume.health().has(Fault::CacheFailed), is_cache_kept);
            client.drive.medium.borrow_mut().faults.bad_sectors.clear();
            client.drain().await.unwrap();
        });
    }
}

#[test]
fn a_stream_into_logged_zeroes_goes_to_the_disk_and_outlives_them() {
    for seed in 0..10 {
        let host = Host::new(4 * MIB, 8 * MIB, seed);
        host.serve(Mode::WriteBack, async |client| {
            client.zero(0..8 * MIB, Zeroing::MayFree, true).await.unwrap();
            for start in (MIB + 512..5 * MIB).step_by(MIB as usize) {
                client.write(start..start + MIB, false).await.unwrap();
            }
            assert_eq!(client.volume.stats().bypassed_bytes.get(), 3 * MIB);
            client.flush().await.unwrap();
        });
        host.cut_power();
        host.serve(Mode::WriteBack, async |client| {
            client.read_all().await.unwrap();
            client.drain().await.unwrap();
        });
    }
}
