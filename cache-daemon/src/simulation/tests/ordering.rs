//! Rules of order whose breach shows in so short a moment that random cuts seldom meet it.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::join;

use super::Host;
use crate::device::Zeroing;
use crate::device::simulated::{BadSectors, Spell};
use crate::engine::format::layout::Layout;
use crate::engine::settings::Mode::{WriteBack, WriteThrough};
use crate::engine::settings::{Mode, Settings};
use crate::policy::plan::Policy;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::simulation::clients::Client;
use crate::simulation::fuzzing::commit_pages;
use crate::units::{BLOCK_BYTES, KIB, MIB, MILLISECOND_NS, SECOND_NS};

const SEEDS: u64 = 40;

fn bytes_of(blocks: Range<u64>) -> Range<u64> {
    blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES
}

fn host_with_segments_of(slots: u32) -> Host {
    let size_bytes = 8 * u64::from(slots) * BLOCK_BYTES;
    let layout = Layout::with_segments(7, size_bytes, slots, 576);
    Host { layout, ..Host::new(size_bytes, MIB, 1) }
}

/// The next start must be warm, and have all that was flushed.
fn check_next_start(host: &Host) {
    host.serve(WriteBack, async |client| {
        let client = Client { is_strict: true, ..client };
        assert!(client.volume.stats().cached_bytes.get() > 0);
        client.read_all().await.unwrap();
        client.drain().await.unwrap();
        assert_eq!(client.volume.health().faults().count(), 0);
    });
}

/// Has the disk's first 16 blocks cached and runs `prepare`. Then it cuts the power, or kills the
/// daemon, after each step of `work` in turn. The disk is much quicker than the cache, and keeps all
/// that it was given.
fn crash_at_each_step(
    mode: Mode,
    prepare: impl AsyncFn(&Client) + Copy + 'static,
    work: impl AsyncFn(&Client) + Copy + 'static,
) {
    let has_ended_within = |seed: u64, steps: u32| {
        let host = Host::new(MIB, 256 * KIB, seed);
        let disk = &host.rig.drives[0].medium;
        disk.borrow_mut().latency_ns = MILLISECOND_NS / 100;
        host.rig.cache.borrow_mut().latency_ns = 20 * MILLISECOND_NS;
        let (mut executor, steps_left) = (VirtualExecutor::default(), Rc::new(Cell::new(u32::MAX)));
        let (rig, layout, settings) = (host.rig.clone(), host.layout, host.settings(mode));
        let (runtime, countdown) = (executor.runtime(), steps_left.clone());
        let life = async move {
            let disk = rig.start(&runtime, layout, settings, Policy::OnMiss).await.unwrap();
            let client = Client { is_strict: true, ..Client::new(&rig, &disk.volume) };
            client.read(bytes_of(0..16)).await.unwrap();
            runtime.sleep(60 * SECOND_NS).await;
            // The first write to a stamped disk flushes the cache, which would hide a missing flush.
            client.write(bytes_of(50..51), true).await.unwrap();
            client.drain().await.unwrap();
            rig.cache.borrow_mut().persist();
            prepare(&client).await;
            countdown.set(steps);
            work(&client).await;
        };
        let goes_on = || steps_left.replace(steps_left.get().saturating_sub(1)) > 0;
        let has_ended = executor.run_while(life, goes_on).is_some();
        drop(executor);
        disk.borrow_mut().persist();
        disk.borrow_mut().faults.bad_sectors.clear();
        match seed % 4 {
            0 => host.rig.drives[0].checker.borrow_mut().crash(false),
            _ => host.cut_power(),
        }
        check_next_start(&host);
        has_ended
    };
    for seed in 0..SEEDS {
        let steps = (0..1000).find(|&steps| has_ended_within(seed, steps));
        assert!(steps > Some(3), "{steps:?}");
    }
}

/// With dirty data in the log, a clean block that differs from the disk makes a start refuse.
async fn commit_block_20(client: &Client) {
    client.write(bytes_of(20..21), true).await.unwrap();
}

fn refuse_writes(client: &Client, blocks: Range<u64>) {
    let (bytes, error_number) = (bytes_of(blocks), libc::ENODATA);
    let bad = BadSectors { bytes, fail_reads: false, fail_writes: true, error_number };
    client.drive.medium.borrow_mut().faults.bad_sectors.push(bad);
}

async fn wait_for_the_cleaner(client: &Client) {
    let cleaned_bytes = client.volume.stats().cleaned_bytes.get();
    while client.volume.stats().cleaned_bytes.get() == cleaned_bytes {
        client.volume.runtime().sleep(10 * MILLISECOND_NS).await;
    }
}

fn settings() -> Settings {
    Host::new(MIB, MIB, 0).settings(WriteBack)
}

async fn write_through(client: &Client, settings: Settings, block: u64) {
    client.volume.apply(Settings { mode: WriteThrough, ..settings });
    client.write(bytes_of(block..block + 1), true).await.unwrap();
}

#[test]
fn a_torn_commit_page_adds_nothing_to_a_later_session() {
    let host = host_with_segments_of(64);
    host.serve(WriteBack, async |client| {
        client.write(bytes_of(0..1), true).await.unwrap();
        client.write(bytes_of(1..41), false).await.unwrap();
    });
    let page = commit_pages(&host.rig.cache.borrow().visible, &host.layout)[0];
    host.rig.cache.borrow_mut().write_around(page as usize, &[0; 512], true);
    host.cut_power();
    // With its page this fills the summary's first sector, so the torn page's second would follow.
    host.serve(WriteBack, async |client| client.write(bytes_of(7..41), true).await.unwrap());
    host.cut_power();
    check_next_start(&host);
}

#[test]
fn commits_are_found_on_both_sides_of_the_end_of_a_summarys_page() {
    for count in [143, 144, 145, 146, 200] {
        let host = host_with_segments_of(512);
        host.serve(WriteBack, async move |client| {
            for block in 0..count {
                client.write(bytes_of(block..block + 1), true).await.unwrap();
            }
        });
        host.cut_power();
        check_next_start(&host);
    }
}

#[test]
fn a_stamp_does_not_overtake_the_drops_before_it() {
    let work = async |client: &Client| {
        client.write(bytes_of(3..4), true).await.unwrap();
        client.volume.runtime().sleep(6 * SECOND_NS).await;
    };
    crash_at_each_step(WriteThrough, async |_| {}, work);
}

#[test]
fn beside_dirty_data_a_write_to_the_disk_does_not_overtake_its_drop() {
    let discard =
        async |it: &Client| it.zero(bytes_of(3..4), Zeroing::Discard, true).await.unwrap();
    crash_at_each_step(WriteBack, commit_block_20, discard);
}

#[test]
fn a_write_to_the_disk_does_not_overtake_the_drop_of_a_block_that_the_mark_has_not_passed() {
    let clean_behind_bad_block = async |client: &Client| {
        refuse_writes(client, 20..21);
        commit_block_20(client).await;
        client.write(bytes_of(30..31), true).await.unwrap();
        client.volume.drain(SECOND_NS).await.unwrap_err();
    };
    let write = async |client: &Client| write_through(client, settings(), 30).await;
    crash_at_each_step(WriteBack, clean_behind_bad_block, write);
}

#[test]
fn the_cleaner_does_not_overtake_the_log_with_a_block() {
    let work = async |client: &Client| {
        client.write(bytes_of(3..4), false).await.unwrap();
        client.drain().await.unwrap();
    };
    crash_at_each_step(WriteBack, commit_block_20, work);
}

#[test]
fn the_cleaner_does_not_overtake_the_log_with_zeroes() {
    let work = async |client: &Client| {
        client.zero(bytes_of(3..4), Zeroing::MayFree, false).await.unwrap();
        client.drain().await.unwrap();
    };
    crash_at_each_step(WriteBack, commit_block_20, work);
}

#[test]
fn the_cleaner_leaves_out_a_gap_that_is_written_after_it_has_planned() {
    let start_cleaning = async |client: &Client| {
        client.read(bytes_of(60..63)).await.unwrap();
        for block in (20..38).step_by(2).chain([60, 62]) {
            client.write(bytes_of(block..block + 1), true).await.unwrap();
        }
        wait_for_the_cleaner(client).await;
    };
    let work = async |client: &Client| {
        client.write(bytes_of(61..62), false).await.unwrap();
        client.volume.runtime().sleep(SECOND_NS).await;
    };
    crash_at_each_step(WriteBack, start_cleaning, work);
}

#[test]
fn a_write_to_the_disk_does_not_overtake_the_end_of_the_zeroes_beneath_it() {
    let zero = async |it: &Client| it.zero(bytes_of(20..24), Zeroing::MayFree, true).await.unwrap();
    let write = async |client: &Client| write_through(client, settings(), 21).await;
    crash_at_each_step(WriteBack, zero, write);
}

#[test]
fn a_write_to_the_disk_does_not_overtake_the_mark_that_ends_zeroes_in_a_full_log() {
    let tight = || Settings { quota_segments: 4, dirty_percent: 100, ..settings() };
    let fill_the_log = async move |client: &Client| {
        let runtime = client.volume.runtime();
        client.volume.apply(tight());
        runtime.sleep(SECOND_NS).await;
        let hang = runtime.now_ns()..runtime.now_ns() + 3 * SECOND_NS;
        client.drive.medium.borrow_mut().faults.spell = Some((Spell::Hang, hang));
        client.zero(bytes_of(60..64), Zeroing::MayFree, true).await.unwrap();
        let writer = client.clone();
        runtime.spawn(async move { writer.write(bytes_of(0..60), false).await.unwrap() });
        runtime.sleep(2 * SECOND_NS).await;
    };
    let write = async move |client: &Client| write_through(client, tight(), 61).await;
    crash_at_each_step(WriteBack, fill_the_log, write);
}

#[test]
fn the_cleaner_does_not_rely_on_a_commit_page_alone() {
    let clean_past_rotten_page = async |client: &Client| {
        commit_block_20(client).await;
        client.volume.runtime().sleep(SECOND_NS).await;
        client.write(bytes_of(3..4), false).await.unwrap();
        let layout = Host::new(MIB, MIB, 0).layout;
        let page = commit_pages(&client.rig.cache.borrow().visible, &layout)[0];
        client.rig.cache.borrow_mut().write_around(page as usize, &[0x55; 4096], true);
        client.volume.apply(Settings { mode: WriteThrough, ..settings() });
        wait_for_the_cleaner(client).await;
    };
    let pause = async |client: &Client| client.volume.runtime().sleep(SECOND_NS).await;
    crash_at_each_step(WriteBack, clean_past_rotten_page, pause);
}

#[test]
fn zeroes_at_the_tail_do_not_end_before_the_blocks_above_them_are_durable() {
    let tight = || Settings { quota_segments: 5, dirty_percent: 100, ..settings() };
    let bring_to_the_tail = async move |client: &Client| {
        client.volume.apply(tight());
        client.volume.runtime().sleep(SECOND_NS).await;
        refuse_writes(client, 60..64);
        client.zero(bytes_of(60..64), Zeroing::MayFree, true).await.unwrap();
        // The write after these needs the zeroes' segment.
        for _ in 0..23 {
            client.write(bytes_of(1..2), true).await.unwrap();
        }
    };
    let write_and_clean = async move |client: &Client| {
        let clean = async {
            client.volume.runtime().sleep(MILLISECOND_NS).await;
            client.volume.apply(Settings { mode: WriteThrough, ..tight() });
            client.volume.runtime().sleep(150 * MILLISECOND_NS).await;
        };
        join(client.write(bytes_of(60..64), false), clean).await.0.unwrap();
    };
    crash_at_each_step(WriteBack, bring_to_the_tail, write_and_clean);
}
