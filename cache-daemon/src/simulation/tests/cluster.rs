//! No read through a gateway is stale, whatever becomes of the nodes, the home and their connections.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use futures_util::future::{join, join_all};

use super::members::{Cluster, DISK_BYTES};
use crate::device::simulated::Traces;
use crate::engine::settings::Mode;
use crate::runtime::executor::Runtime;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::simulation::checker::{SECTOR, fill};
use crate::simulation::clients::Client;
use crate::units::{BLOCK_BYTES, MIB, MILLISECOND_NS, SECOND_NS};

const SEEDS: u64 = 90;
const STRIPES: u64 = DISK_BYTES.div_ceil(MIB);

fn run(
    (mode, traces, seed): (Option<Mode>, Traces, u64),
    work: impl AsyncFnOnce(&Rc<Cluster>) + 'static,
) {
    let mut executor = VirtualExecutor::default();
    let (runtime, cluster) =
        (executor.runtime(), Cluster::new(executor.runtime(), mode, traces, seed));
    let own = cluster.clone();
    let main = async move {
        own.start_all().await;
        work(&own).await
    };
    let goes_on = || runtime.now_ns() < 3600 * SECOND_NS && !cluster.has_panicked.get();
    let has_ended = executor.run_while(main, goes_on).is_some();
    assert!(has_ended && !cluster.has_panicked.get(), "seed {seed} has failed or hung");
    cluster.free_memory();
}

fn some_bytes(stripe: u64, blocks: u64, random: &mut Rng) -> Range<u64> {
    let start = stripe * MIB + random.u64(..blocks) * BLOCK_BYTES + random.u64(..2) * 512;
    start..DISK_BYTES.min(start + [512, 4096, 8192][random.usize(..3)])
}

/// The gateway lives for `work`.
async fn with_gateway(cluster: &Rc<Cluster>, work: impl AsyncFnOnce(Client) + 'static) {
    let own = cluster.clone();
    let life = |runtime: Rc<Runtime>| async move { work(own.gateway(&runtime)).await };
    let ended = cluster.runtime.scoped(life).await;
    cluster.has_panicked.update(|was| was || ended.is_none());
}

/// What the runs have reached.
#[derive(Debug, Default)]
struct Tally {
    warm_node_starts: Cell<u64>,
    stale_stripes: Cell<u64>,
    resets: Cell<u64>,
    lease_waits: Cell<u64>,
    fences: Cell<u64>,
}

async fn disrupt(cluster: &Rc<Cluster>, tally: &Tally, random: &mut Rng) {
    let (node, runtime) = (&cluster.nodes[random.usize(..2)], &cluster.runtime);
    let host = match random.u8(..8) {
        0 | 1 => return cluster.network.break_one(),
        2 | 3 => &cluster.home,
        _ => node,
    };
    let (counters, is_clean) = (host.counters.borrow().clone(), random.bool());
    tally.stale_stripes.update(|count| count + counters.stale_stripes.get());
    tally.resets.update(|count| count + counters.resets.get());
    tally.lease_waits.update(|count| count + counters.lease_waits.get());
    host.end(is_clean).await;
    if Rc::ptr_eq(host, node) && random.bool() {
        host.rig.cut_power();
    }
    runtime.sleep(random.u64(..SECOND_NS)).await;
    cluster.start(host);
    if random.u8(..4) > 0 {
        host.until_served().await;
        let is_warm = host.volume().is_some_and(|it| it.stats().cached_bytes.is_set());
        tally.warm_node_starts.update(|count| count + u64::from(is_warm && Rc::ptr_eq(host, node)));
    }
}

/// Gateways read and the home's own client writes, amid disruptions that lose no write.
async fn round(cluster: &Rc<Cluster>, tally: &Tally, random: &mut Rng) {
    let (is_over, blocks) = (Rc::new(Cell::new(false)), [2, 6, 16, 64][random.usize(..4)]);
    let reader = |_| {
        let (mut random, is_over) = (random.fork(), is_over.clone());
        with_gateway(cluster, async move |client| {
            while !is_over.get() {
                let stripe = random.u64(..STRIPES);
                let blocks = blocks.min((DISK_BYTES - stripe * MIB) / BLOCK_BYTES);
                client.read(some_bytes(stripe, blocks, &mut random)).await.unwrap();
                client.volume.runtime().sleep(random.u64(..40 * MILLISECOND_NS)).await;
            }
        })
    };
    let readers = join_all(Vec::from_iter((0..2).map(reader)));
    let (mut writes, most_pause_ns) =
        (random.fork(), [SECOND_NS / 20, SECOND_NS][random.usize(..2)]);
    let writer = async {
        while !is_over.get() {
            cluster.runtime.sleep(writes.u64(..most_pause_ns)).await;
            let bytes = some_bytes(writes.u64(..STRIPES), blocks.min(16), &mut writes);
            cluster.home.write(bytes, writes.bool()).await;
        }
    };
    let disruptions = async {
        for _ in 0..5 {
            let most_ns = if random.u8(..16) == 0 { 15 * SECOND_NS } else { 2 * SECOND_NS };
            cluster.runtime.sleep(random.u64(..most_ns)).await;
            disrupt(cluster, tally, random).await;
        }
        cluster.runtime.sleep(SECOND_NS).await;
        is_over.set(true);
    };
    join(readers, join(writer, disruptions)).await;
}

/// Somebody else changes a sector while the home is down.
fn change_disk(cluster: &Cluster, offset_bytes: u64) {
    let (mut checker, mut data) = (cluster.drive().checker.borrow_mut(), [0; SECTOR]);
    let bytes = offset_bytes..offset_bytes + 512;
    let value = checker.start_write(&bytes, false);
    fill(&mut data, 0, offset_bytes / 512, value);
    cluster.drive().medium.borrow_mut().write_around(offset_bytes as usize, &data, true);
    checker.end_write(&bytes, value, true, Some(0));
}

/// Returns whether gateways are fenced.
async fn start_home(cluster: &Rc<Cluster>) -> bool {
    let disk_id = cluster.disk_id.get();
    cluster.start(&cluster.home);
    cluster.home.until_served().await;
    for node in cluster.nodes.iter().filter(|_| cluster.disk_id.get() != disk_id) {
        node.end(true).await;
        cluster.start(node);
    }
    cluster.disk_id.get() != disk_id
}

#[test]
fn no_read_is_stale_while_members_stop_crash_and_return_warm() {
    let tally = Rc::<Tally>::default();
    for seed in 0..SEEDS {
        let mode = [None, Some(Mode::WriteThrough), Some(Mode::WriteBack)][seed as usize % 3];
        let traces = [Traces::FileTimes, Traces::Counters, Traces::None][seed as usize / 3 % 3];
        let tally = tally.clone();
        run((mode, traces, seed), async move |cluster| {
            let (mut random, first_id) = (Rng::with_seed(!seed), Cell::new(cluster.disk_id.get()));
            cluster.network.stalls.set(random.bool());
            for _ in 0..3 {
                round(cluster, &tally, &mut random).await;
                cluster.home.until_served().await;
                assert_eq!(cluster.disk_id.get(), first_id.get(), "a fence without a change");
                cluster.home.end(random.bool()).await;
                if random.u8(..4) == 0 {
                    cluster.home.rig.cut_power();
                }
                let is_changed = cluster.home.mode() != Mode::WriteBack && random.bool();
                if is_changed {
                    change_disk(cluster, 2 * MIB + BLOCK_BYTES);
                }
                let is_fenced = start_home(cluster).await;
                assert!(is_changed || !is_fenced, "a fence without a change");
                tally.fences.update(|count| count + u64::from(is_fenced));
                first_id.set(cluster.disk_id.get());
            }
        });
    }
    let Tally { warm_node_starts, stale_stripes, resets, lease_waits, fences } = &*tally;
    let counts = [warm_node_starts, stale_stripes, resets, lease_waits, fences];
    assert!(counts.iter().all(|count| count.get() > 10), "{tally:?}");
}

/// Reads a few blocks of each stripe until nodes have them, and returns what they have fetched.
async fn fetched_bytes(cluster: &Rc<Cluster>) -> u64 {
    let fill_bytes = || cluster.home.counters.borrow().fill_bytes.get();
    let before_bytes = fill_bytes();
    let read = async |client: Client| {
        for step in 0..800 {
            let start = step / 2 % STRIPES * MIB + step / 2 / STRIPES % 4 * BLOCK_BYTES;
            client.read(start..start + BLOCK_BYTES).await.unwrap();
            client.volume.runtime().sleep(5 * MILLISECOND_NS).await;
        }
    };
    with_gateway(cluster, read).await;
    fill_bytes() - before_bytes
}

#[test]
fn nodes_fetch_again_only_what_was_written_or_cannot_be_shown_unchanged() {
    for (seed, mode) in (0..).zip([None, Some(Mode::WriteThrough), Some(Mode::WriteBack)]) {
        run((mode, Traces::Counters, seed), async |cluster| {
            let all_bytes = fetched_bytes(cluster).await;
            assert_eq!(all_bytes, 2 * STRIPES * 4 * BLOCK_BYTES);
            cluster.runtime.sleep(60 * SECOND_NS).await;
            assert_eq!(cluster.network.connections(), 0);
            assert_eq!(fetched_bytes(cluster).await, 0);

            cluster.nodes[0].end(true).await;
            cluster.nodes[1].end(false).await;
            cluster.nodes[1].rig.cut_power();
            cluster.home.write(MIB..MIB + 512, false).await;
            cluster.home.end(true).await;
            cluster.start_all().await;
            // The power cut may also take the last blocks that were admitted.
            let more_bytes = fetched_bytes(cluster).await.checked_sub(all_bytes / STRIPES);
            assert!(more_bytes.is_some_and(|it| it < all_bytes / 10), "{more_bytes:?}");

            // A kill loses the history, and a reboot the proof.
            for is_clean in [false, true] {
                cluster.home.end(is_clean).await;
                is_clean.then(|| cluster.home.rig.cut_power());
                assert!(!start_home(cluster).await);
                assert_eq!(fetched_bytes(cluster).await, all_bytes);
            }
        });
    }
}

#[test]
fn a_gateway_that_stays_closes_the_connections_that_it_does_not_use() {
    run((None, Traces::None, 1), async |cluster| {
        let network = cluster.network.clone();
        let read_and_rest = async move |client: Client| {
            client.read_all().await.unwrap();
            // To each node, and from each to the home.
            assert!(network.connections() >= 4);
            client.volume.runtime().sleep(65 * SECOND_NS).await;
            assert_eq!(network.connections(), 0);
        };
        with_gateway(cluster, read_and_rest).await;
    });
}

#[test]
fn a_node_whose_last_reply_was_late_halfway_is_tried_again() {
    run((None, Traces::None, 1), async |cluster| {
        fetched_bytes(cluster).await;
        let own = cluster.clone();
        let read_past_a_stall = async move |client: Client| {
            let stats = || own.nodes.iter().map(|node| node.volume().unwrap().stats().clone());
            let reads = || stats().map(|it| it.from_flash_bytes.get() + it.from_ram_bytes.get());
            let read_a_while = async |seconds: u64| {
                for _ in 0..10 * seconds {
                    client.read(0..BLOCK_BYTES).await.unwrap();
                    client.volume.runtime().sleep(SECOND_NS / 10).await;
                }
            };
            read_a_while(2).await;
            own.network.stalls_next_data.set(true);
            read_a_while(12).await;
            let before = Vec::from_iter(reads());
            read_a_while(5).await;
            assert!(reads().zip(before).all(|(now, before)| now > before));
        };
        with_gateway(cluster, read_past_a_stall).await;
    });
}

#[test]
fn a_change_while_the_home_is_down_fences_gateways_with_or_without_a_cache() {
    // After a stop, a kill of an idle home, and a reboot.
    let cases = [(true, false, 2 * MIB), (false, false, 2 * MIB), (true, true, 1024)];
    for (mode, (is_clean, reboots, offset_bytes)) in
        [None, Some(Mode::WriteThrough)].into_iter().flat_map(|mode| cases.map(|it| (mode, it)))
    {
        run((mode, Traces::Counters, 1), async move |cluster| {
            for is_changed in [false, true] {
                cluster.home.write(0..512, true).await;
                cluster.runtime.sleep(6 * SECOND_NS).await;
                cluster.home.end(is_clean).await;
                is_changed.then(|| change_disk(cluster, offset_bytes));
                reboots.then(|| cluster.home.rig.cut_power());
                assert_eq!(start_home(cluster).await, is_changed, "{mode:?} {is_clean} {reboots}");
            }
        });
    }
}
