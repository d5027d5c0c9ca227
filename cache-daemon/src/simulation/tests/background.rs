//! Fill beside writers and bad sectors, the cleaner beside readers, and a disk that is let sleep.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use super::Host;
use crate::device::simulated::BadSectors;
use crate::engine::health::Fault;
use crate::engine::settings::{BackgroundFill, Mode, Settings};
use crate::engine::volume::request::Request;
use crate::policy::plan::{Plan, Policy};
use crate::simulation::clients::Client;
use crate::units::{BLOCK_BYTES, MIB, MILLISECOND_NS, SECOND_NS};

const HOUR_NS: u64 = 3600 * SECOND_NS;

fn block(number: u64) -> Range<u64> {
    number * BLOCK_BYTES..(number + 1) * BLOCK_BYTES
}

fn serve(host: &Host, settings: Settings, work: impl AsyncFnOnce(Client) + 'static) {
    host.serve(settings.mode, async move |client| {
        client.volume.apply(settings);
        work(Client { is_strict: true, ..client }).await
    });
}

fn filling(host: &Host, mode: Mode) -> Settings {
    Settings { background_fill: BackgroundFill::On, ..host.settings(mode) }
}

#[test]
fn a_write_neither_waits_for_fill_nor_leaves_it_a_stale_copy() {
    for seed in 0..20 {
        let host = Host::new(16 * MIB, MIB, seed);
        serve(&host, filling(&host, Mode::WriteAround), async |client| {
            let (runtime, read_bytes) =
                (client.volume.runtime(), || client.drive.medium.borrow().read_bytes);
            client.read(block(0)).await.unwrap();
            client.drive.medium.borrow_mut().latency_ns = 10 * SECOND_NS;
            // Until the fill has its bytes, and its answer is on the way.
            let before_bytes = read_bytes();
            while read_bytes() == before_bytes {
                runtime.sleep(10 * MILLISECOND_NS).await;
            }
            client.drive.medium.borrow_mut().latency_ns = MILLISECOND_NS;
            let began_ns = runtime.now_ns();
            client.write(block(9), false).await.unwrap();
            assert!(runtime.now_ns() - began_ns < SECOND_NS);
            runtime.sleep(HOUR_NS).await;
            client.read_all().await.unwrap();
        });
    }
}

#[test]
fn fill_gives_way_to_a_client_that_commits() {
    let filled_bytes = |fua: bool| {
        let host = Host::new(128 * MIB, 64 * MIB, 1);
        let settings = filling(&host, Mode::WriteBack);
        host.serve(Mode::WriteBack, async move |client| {
            client.volume.apply(settings);
            let runtime = client.volume.runtime();
            client.write(block(0), true).await.unwrap();
            client.read(block(8000)).await.unwrap();
            let end_ns = runtime.now_ns() + SECOND_NS;
            while runtime.now_ns() < end_ns {
                client.write(block(0), fua).await.unwrap();
            }
            client.volume.stats().filled_bytes.get()
        })
    };
    let [committing, writing] = [true, false].map(filled_bytes);
    assert!((MIB..=11 * MIB).contains(&committing) && writing > 22 * MIB, "{committing} {writing}");
}

#[test]
fn a_bad_sector_that_fill_meets_is_tried_once_and_is_no_fault() {
    let host = Host::new(32 * MIB, 8 * MIB, 1);
    serve(&host, filling(&host, Mode::WriteThrough), async |client| {
        let bad = BadSectors {
            bytes: block(600),
            fail_reads: true,
            fail_writes: false,
            error_number: libc::EIO,
        };
        client.drive.medium.borrow_mut().faults.bad_sectors = vec![bad];
        for number in [0, 256, 1024, 1500] {
            client.read(block(number)).await.unwrap();
            client.volume.runtime().sleep(HOUR_NS).await;
        }
        let stats = client.volume.stats();
        assert_eq!([stats.disk_errors.get(), stats.filled_bytes.get()], [1, 2 * MIB - BLOCK_BYTES]);
        assert!(!client.volume.health().has(Fault::DiskFailing));
    });
}

#[test]
fn a_drain_leaves_readers_most_of_the_disk_and_still_ends() {
    // The time of a single drain varies by a factor of three.
    let sums_ns = Rc::new(Cell::new([0, 0]));
    for seed in 0..20 {
        let host = Host::new(32 * MIB, 64 * MIB, seed);
        let sums_ns = sums_ns.clone();
        serve(&host, host.settings(Mode::WriteBack), async move |client| {
            let (runtime, stats) = (client.volume.runtime(), client.volume.stats());
            let drain_ns = async |has_reader: bool| {
                for nth in 0..200 {
                    client.write(block(nth * 40), false).await.unwrap();
                }
                runtime.sleep(2 * SECOND_NS).await;
                let began_ns = runtime.now_ns();
                let read = async {
                    for number in
                        (8192..16_384).take_while(|_| has_reader && stats.dirty_bytes.is_set())
                    {
                        client.read(block(number)).await.unwrap();
                    }
                };
                futures_util::future::join(read, client.drain()).await.1.unwrap();
                runtime.now_ns() - began_ns
            };
            client.drive.medium.borrow_mut().latency_ns = 10 * MILLISECOND_NS;
            let (beside_reader_ns, alone_ns) = (drain_ns(true).await, drain_ns(false).await);
            sums_ns.update(|sums| [sums[0] + beside_reader_ns, sums[1] + alone_ns]);
        });
    }
    let times = sums_ns.get()[0] as f64 / sums_ns.get()[1] as f64;
    assert!((3.0..12.0).contains(&times), "{times}");
}

#[test]
fn what_was_read_before_everything_is_dropped_is_not_admitted_afterwards() {
    let host = Host::new(16 * MIB, MIB, 1);
    serve(&host, host.settings(Mode::WriteThrough), async |client| {
        let runtime = client.volume.runtime();
        client.drive.medium.borrow_mut().latency_ns = 10 * SECOND_NS;
        let drop_all = async {
            runtime.sleep(1).await;
            client.volume.invalidate_all().await.unwrap();
        };
        futures_util::future::join(client.read(block(0)), drop_all).await.0.unwrap();
        runtime.sleep(HOUR_NS).await;
        assert_eq!(client.volume.stats().cached_bytes.get(), 0);
    });
}

#[test]
fn a_read_after_everything_is_dropped_shares_no_earlier_miss() {
    for seed in 0..10 {
        let host = Host::new(16 * MIB, MIB, seed);
        serve(&host, host.settings(Mode::WriteThrough), async |client| {
            let (volume, medium) = (&client.volume, &client.drive.medium);
            let read = || volume.submit(Request::Read { bytes: block(0) });
            medium.borrow_mut().latency_ns = 10 * SECOND_NS;
            let before_bytes = medium.borrow().read_bytes;
            let read_after_change = async {
                while medium.borrow().read_bytes == before_bytes {
                    volume.runtime().sleep(10 * MILLISECOND_NS).await;
                }
                medium.borrow_mut().write_around(0, &[7; 4096], true);
                volume.invalidate_all().await.unwrap();
                assert!(read().await.unwrap().data() == [7; 4096]);
            };
            futures_util::future::join(read(), read_after_change).await.0.unwrap();
        });
    }
}

#[test]
fn a_stale_block_does_not_return_to_ram_with_a_read_that_waits_for_the_cache() {
    let host = Host::new(16 * MIB, MIB, 1);
    let settings = Settings { ram_bytes: MIB, ..host.settings(Mode::WriteBack) };
    serve(&host, host.settings(Mode::WriteBack), async move |client| {
        let (volume, runtime) = (&client.volume, client.volume.runtime());
        let read = |bytes: Range<u64>| volume.submit(Request::Read { bytes });
        // Block 1 is dirty and on flash alone, and block 0 is in RAM alone.
        volume.set_plan(Plan::fixed(Policy::Never).into());
        for number in (1..200).step_by(2) {
            client.write(block(number), true).await.unwrap();
        }
        volume.apply(settings);
        read(block(0)).await.unwrap();
        runtime.sleep(SECOND_NS).await;
        client.drive.medium.borrow_mut().write_around(0, &[7; 4096], true);
        client.rig.cache.borrow_mut().latency_ns = SECOND_NS;
        let drop_all = async {
            runtime.sleep(1).await;
            volume.invalidate_all().await.unwrap();
        };
        futures_util::future::join(read(0..2 * BLOCK_BYTES), drop_all).await.0.unwrap();
        assert!(read(block(0)).await.unwrap().data() == [7; 4096]);
    });
}

#[test]
fn a_drain_at_a_low_rate_keeps_that_rate_beside_a_reader_and_lets_warming_by() {
    let host = Host::new(32 * MIB, 16 * MIB, 1);
    let drain_bytes_per_second = Some(BLOCK_BYTES);
    let settings = Settings { drain_bytes_per_second, ..host.settings(Mode::WriteBack) };
    serve(&host, settings, async |client| {
        let (runtime, stats) = (client.volume.runtime(), client.volume.stats());
        for nth in 0..100 {
            client.write(block(nth * 20), false).await.unwrap();
        }
        let began_ns = runtime.now_ns();
        let others = async {
            runtime.sleep(SECOND_NS).await;
            client.volume.warm(8 * MIB..12 * MIB).await.unwrap();
            assert!(runtime.now_ns() - began_ns < 5 * SECOND_NS);
            for number in (3072..4096).take_while(|_| stats.dirty_bytes.is_set()) {
                client.read(block(number)).await.unwrap();
                runtime.sleep(SECOND_NS / 2).await;
            }
        };
        futures_util::future::join(client.drain(), others).await.0.unwrap();
        let seconds = (runtime.now_ns() - began_ns) / SECOND_NS;
        assert!((95..110).contains(&seconds), "{seconds}");
    });
}

/// The hours in which the disk did anything, while a block is written every 25 s for a day.
fn waking_hours(sleeping_dirty_ns: Option<u64>, read_hour: Option<u64>) -> Vec<u64> {
    let host = Host::new(64 * MIB, 32 * MIB, 1);
    let settings = Settings { sleeping_dirty_ns, ..filling(&host, Mode::WriteBack) };
    host.serve(Mode::WriteBack, async move |client| {
        client.volume.apply(settings);
        let (runtime, mut hours) = (client.volume.runtime(), Vec::new());
        let operations = || client.drive.medium.borrow().operations;
        for hour in 0..24 {
            let before = operations();
            if read_hour == Some(hour) {
                client.read(block(8000)).await.unwrap();
            }
            for nth in hour * 144..(hour + 1) * 144 {
                runtime.sleep_until(nth * 25 * SECOND_NS).await;
                client.write(block(nth * 2), true).await.unwrap();
            }
            hours.extend(Some(hour).filter(|_| operations() > before));
        }
        hours
    })
}

#[test]
fn a_disk_that_is_let_sleep_wakes_only_for_a_client_or_for_old_dirty_data() {
    assert_eq!(waking_hours(None, None).len(), 24);
    assert_eq!(waking_hours(Some(10 * HOUR_NS), None), [0, 10, 20]);
    assert_eq!(waking_hours(Some(10 * HOUR_NS), Some(7)), [0, 7, 17]);
}
