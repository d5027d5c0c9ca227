//! The probe on cached disks: writes that go around the daemon, and measured service times.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use support::nbd::{NO_HOLE, Request, TRIM, WRITE, WRITE_ZEROES};
use support::{
    Cgroup, Daemon, FaultyDevice, Host, KIB, LoopDevice, MIB, Nbd, Process, Run, eventually,
    mentions, needs_root, noise, skip,
};

const CACHE: &str = "--cache cache.img --cache-size 32M --ram 2M --admission on-miss";

fn loop_disk(host: &Host) -> LoopDevice {
    host.write("new", noise(9, 64 * KIB));
    LoopDevice::attach(&host.write("a.img", noise(1, 16 * MIB))).unwrap()
}

fn dd(host: &Host, device: &str, offset_bytes: u64, flags: &str) {
    host.tool(&format!("dd if=new of={device} bs=4k seek={} {flags}", offset_bytes / 4096))
        .succeeds();
}

#[track_caller]
fn shows(daemon: &Daemon, offset_bytes: u64, expected: &[u8]) {
    let mut client = daemon.connect("a");
    assert!(eventually(|| client.read(offset_bytes, expected.len() as u64).unwrap() == expected));
}

#[test]
fn a_write_or_discard_around_the_daemon_shows_through_the_export() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let flags = format!("--disk a={disk} {CACHE} --probe on");
    let daemon = host.start(&flags);
    daemon.warm("a", 16 * MIB);
    dd(&host, &disk.to_string(), MIB, "oflag=direct");
    shows(&daemon, MIB, &noise(9, 64 * KIB));
    mentions(&daemon.log(), &["(dd) writes to the disk around the cache"]);
    assert!(eventually(|| daemon.metric("foreign_writes_total", "disk=a") == 16.0));
    dd(&host, &disk.to_string(), 15 * MIB, "");
    shows(&daemon, 15 * MIB, &noise(9, 64 * KIB));
    host.tool(&format!("blkdiscard -f -o 3M -l 1M {disk}")).succeeds();
    shows(&daemon, 3 * MIB, &[0; 1 << 20]);
    assert!(daemon.flash_hit_ratio("a", 16 * MIB) > 0.7);
}

#[test]
fn the_daemons_own_writes_and_a_neighbours_raise_no_alarm() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let [own, neighbour] =
        [1, 2].map(|nth| disk.add_partition(nth, u64::from(nth) * 4 * MIB, 4 * MIB));
    let daemon = host.start(&format!("--disk a={} {CACHE} --probe on", own.display()));
    daemon.warm("a", 4 * MIB);
    let uri = format!("nbd+unix:///a?socket={}", daemon.socket().display());
    let commands =
        ["write 0 1M", "write -z 1M 64k", "discard 2M 64k", "flush"].map(|it| ["-c", it]);
    host.tool("qemu-io -f raw").args(commands.concat()).arg(uri).succeeds();
    dd(&host, &neighbour.display().to_string(), 0, "oflag=direct");
    dd(&host, &disk.to_string(), 0, "oflag=direct");
    // Events come in order, so once this write through the parent shows, the others have been seen.
    dd(&host, &disk.to_string(), 7 * MIB, "oflag=direct");
    shows(&daemon, 3 * MIB, &noise(9, 64 * KIB));
    assert!(eventually(|| daemon.count("a", "foreign_writes") >= 16));
    assert_eq!(daemon.count("a", "foreign_writes"), 16);
}

#[test]
fn a_buffered_write_raises_the_alarm_while_the_daemon_zeroes_elsewhere() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let daemon = host.start(&format!("--disk a={disk} {CACHE} --probe on"));
    let (mut client, is_done) = (daemon.connect("a"), AtomicBool::new(false));
    let is_counted = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                burst(&mut client, blocks(WRITE_ZEROES, 10));
            }
        });
        let is_counted = eventually(|| {
            dd(&host, &disk.to_string(), 15 * MIB, "");
            daemon.count("a", "foreign_writes") > 0
        });
        is_done.store(true, Relaxed);
        is_counted
    });
    assert!(is_counted);
}

const NO_CGROUP: &str = "it needs the block cgroup controller";

fn start_throttled<'a>(host: &'a Host, group: &Cgroup, flags: &str) -> Daemon<'a> {
    Daemon::start(host, &mut group.wrap(&host.serve(&format!("{flags} {CACHE} --probe on"))))
}

/// Sends 50 at a time, which is more than the limit lets through in one of the kernel's slices.
fn burst(client: &mut Nbd, requests: impl Iterator<Item = Request>) {
    for batch in Vec::from_iter(requests).chunks(50) {
        for &request in batch {
            let length_bytes = if request.command == WRITE { request.length_bytes } else { 0 };
            client.send(request, &noise(2, length_bytes)).unwrap();
        }
        batch.iter().for_each(|_| drop(client.receive().unwrap().1.unwrap()));
    }
}

fn blocks(command: u16, count: u64) -> impl Iterator<Item = Request> {
    (0..count).map(move |nth| Request::new(command, nth * 8 * KIB, 4 * KIB))
}

/// Expects this count of strangers' writes so far. Events come in order, so once one more write
/// shows, all before it have been seen.
#[track_caller]
fn has_counted(host: &Host, daemon: &Daemon, device: &str, count: u64) {
    let (mut client, offset_bytes) = (daemon.connect("a"), 11 * MIB);
    assert!(eventually(|| {
        let before_bytes = daemon.count("a", "disk_read_bytes");
        client.read(offset_bytes, 4 * KIB).unwrap();
        daemon.count("a", "disk_read_bytes") == before_bytes
    }));
    dd(host, device, offset_bytes, "count=1 oflag=direct");
    shows(daemon, offset_bytes, &noise(9, 64 * KIB)[..4096]);
    assert_eq!(daemon.count("a", "foreign_writes") - 1, count);
}

#[test]
fn a_throttled_daemons_own_writes_raise_no_alarm() {
    needs_root!();
    for is_partition in [false, true] {
        let host = Host::new();
        let disk = loop_disk(&host);
        let Some(group) = Cgroup::new() else { return skip(NO_CGROUP) };
        group.limit_writes(&disk, 200);
        let device = match is_partition {
            true => disk.add_partition(1, MIB, 12 * MIB).display().to_string(),
            false => disk.to_string(),
        };
        let daemon = start_throttled(&host, &group, &format!("--disk a={device}"));
        let mut client = daemon.connect("a");
        burst(&mut client, blocks(WRITE, 400));
        // Each of these is several bios, and they are split again.
        let large = (0..2).map(|nth| Request::new(WRITE, (3 + 4 * nth) * MIB, 4 * MIB));
        burst(&mut client, blocks(WRITE, 48).chain(large));
        burst(&mut client, blocks(TRIM, 100).chain(blocks(WRITE_ZEROES, 100)));
        burst(&mut client, blocks(WRITE_ZEROES, 100).map(|it| it.with(NO_HOLE)));
        has_counted(&host, &daemon, &device, 0);
    }
}

#[test]
fn a_throttled_stranger_is_seen_even_in_the_daemons_cgroup() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let (Some(own), Some(other)) = (Cgroup::new(), Cgroup::new()) else { return skip(NO_CGROUP) };
    [&own, &other].iter().for_each(|group| group.limit_writes(&disk, 200));
    let daemon = start_throttled(&host, &own, &format!("--disk a={disk}"));
    let mut client = daemon.connect("a");
    let fio =
        format!("fio --name=a --filename={disk} --direct=1 --rw=write:4k --bs=4k --number_ios=100");
    // With the bios that each makes. The first three write the daemon's own blocks.
    let strangers = [
        (format!("{fio} --ioengine=io_uring --iodepth=50"), 100),
        (format!("{fio} --ioengine=libaio --iodepth=50"), 100),
        (format!("{fio} --ioengine=psync"), 100),
        (format!("blkdiscard -f -o 4M -l 400K --step 4K {disk}"), 100),
        (format!("blkdiscard -f -o 4M -l 400K --step 4K --zeroout {disk}"), 100),
    ];
    let mut count: u64 = 0;
    for group in [&own, &other] {
        for (line, bios) in &strangers {
            let mut stranger = Process::spawn(&mut group.wrap(&host.tool(line))).unwrap();
            while stranger.is_running() {
                burst(&mut client, blocks(WRITE, 25).chain(blocks(TRIM, 25)));
            }
            stranger.wait().success().unwrap();
            count += bios;
        }
    }
    has_counted(&host, &daemon, &disk.to_string(), count);

    // The daemon pushes these out of the page cache, so they wait among its own.
    daemon.warm("a", 16 * MIB);
    host.write("buffered", noise(3, MIB));
    own.wrap(&host.tool(&format!("dd if=buffered of={disk} bs=4k seek=3072"))).succeeds();
    shows(&daemon, 12 * MIB, &noise(3, MIB));
    assert!(daemon.count("a", "foreign_writes") > count + 1);
}

#[test]
fn dirty_data_under_a_strangers_write_is_kept_and_raises_an_alarm() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let daemon =
        host.start(&format!("--disk a={disk} {CACHE} --probe on --mode write-back --drain-rate 1"));
    daemon.warm("a", MIB);
    daemon.connect("a").write(0, &[7; 4096]).unwrap();
    dd(&host, &disk.to_string(), 0, "oflag=direct");
    shows(&daemon, 0, &[&[7; 4096], &noise(9, 64 * KIB)[4096..]].concat());
    daemon.shows_fault("a", "write-conflict", "may hold dirty data");
}

#[test]
fn when_events_are_lost_all_clean_data_goes() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let mut daemon = host.start(&format!("--disk a={disk} {CACHE} --probe on"));
    daemon.warm("a", 16 * MIB);
    daemon.process.signal(support::Signal::SIGSTOP);
    host.tool(&format!("dd if=/dev/zero of={disk} bs=512 count=24576 oflag=direct")).succeeds();
    dd(&host, &disk.to_string(), 15 * MIB, "oflag=direct");
    daemon.process.signal(support::Signal::SIGCONT);
    shows(&daemon, 15 * MIB, &noise(9, 64 * KIB));
    assert!(daemon.metric("probe_dropped_events_total", "") > 0.0);
    mentions(&daemon.log(), &["all its clean data"]);
}

#[test]
fn a_slow_disks_positioning_time_is_measured_and_priced() {
    needs_root!();
    for probe in ["on", "off"] {
        let host = Host::new();
        host.sparse_file("a.img", 256 * MIB);
        let disk = FaultyDevice::slow(&host, "a.img", 20);
        let daemon =
            host.start(&format!("--disk a={disk} --cache c.img --cache-size 16M --probe {probe}"));
        let (mut client, mut offsets) =
            (daemon.connect("a"), (0..).map(|nth| nth * 101 % 256 * MIB + nth * 4096));
        // Load can only lengthen a read, so there is no upper bound.
        let is_slow = |seconds: &serde_json::Value| seconds.as_f64().is_some_and(|it| it > 0.015);
        assert!(eventually(|| {
            offsets.by_ref().take(20).for_each(|offset| drop(client.read(offset, 4096)));
            is_slow(&daemon.status("a")["tuning"]["positioning_seconds"])
        }));
        assert!(daemon.metric("disk_positioning_seconds", "disk=a") > 0.015);
        assert_eq!(daemon.status("a")["guarded"], probe == "on");
    }
}

#[test]
fn a_pinned_category_keeps_its_policy() {
    let host = Host::new();
    host.sparse_file("a.img", 16 * MIB);
    host.write("pins.toml", "pin = ['large=never']");
    let daemon = host.start(&format!("--disk a=a.img {CACHE} --config pins.toml"));
    let mut client = daemon.connect("a");
    client.read(0, MIB).and(client.read(2 * MIB, 4096)).unwrap();
    assert!(eventually(|| daemon.count("a", "cached_bytes") > 0));
    assert_eq!(daemon.count("a", "cached_bytes"), 4096);
}

#[test]
fn a_write_just_before_a_stop_leaves_nothing_stale() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let flags = format!("--disk a={disk} {CACHE} --probe on");
    for (offset_bytes, dd_flags) in [(5 * MIB, "oflag=direct"), (7 * MIB, "")] {
        let daemon = host.start(&flags);
        daemon.warm("a", 8 * MIB);
        dd(&host, &disk.to_string(), offset_bytes, dd_flags);
        daemon.stop();
        assert!(
            host.start(&flags).connect("a").read(offset_bytes, 64 * KIB) == Ok(noise(9, 64 * KIB))
        );
    }
}

#[test]
fn a_log_that_dirty_data_has_filled_up_serves_no_stale_block_and_still_stops() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let flags = format!(
        "--disk a={disk} --cache cache.img --cache-size 4M --ram 0 --admission on-miss --probe on"
    );
    let held_dirty = format!("{flags} --mode write-back --drain-rate 1");
    host.start(&held_dirty).connect("a").write(15 * MIB, &[7; 4096]).unwrap();
    let daemon = host.start(&format!("{flags} --read-only"));
    daemon.warm("a", MIB);
    daemon.connect("a").read_all(0..14 * MIB).unwrap();
    dd(&host, &disk.to_string(), 0, "oflag=direct");
    shows(&daemon, 0, &noise(9, 64 * KIB));
    shows(&daemon, 15 * MIB, &[7; 4096]);
    daemon.stop();
    let daemon = host.start(&format!("{flags} --keep-dirty a"));
    assert!(daemon.connect("a").read(0, 64 * KIB) == Ok(noise(9, 64 * KIB)));
    shows(&daemon, 15 * MIB, &[7; 4096]);
}

mod guest {
    use support::guest::Machine;
    use support::{MIB, eventually, needs_guest};

    /// The mapped device splits requests, and cannot zero, so the kernel writes zeroes for it.
    #[test]
    fn throttled_writes_are_told_apart_in_cgroup_version_2_and_on_a_mapped_device() {
        needs_guest!();
        let mut machine = Machine::with_disks(&[16 * MIB, 12 * MIB]);
        let first = machine.arguments.iter_mut().find(|it| it.starts_with("virtio-blk-pci"));
        first.unwrap().push_str(",write-zeroes=off");
        let mut guest = machine.boot();
        guest.run(
            "modprobe dm-mod
            printf '0 4100 linear /dev/vda 0\\n4100 20476 linear /dev/vda 8192\\n' | dmsetup create a
            test $(< /sys/block/dm-0/queue/write_zeroes_max_bytes) = 0
            test $(< /sys/block/vdb/queue/write_zeroes_max_bytes) != 0
            mkdir /sys/fs/cgroup/slow
            for disk in dm-0 vdb; do
                echo $(< /sys/block/$disk/dev) wiops=10 > /sys/fs/cgroup/slow/io.max
            done
            echo $BASHPID > /sys/fs/cgroup/slow/cgroup.procs
            serve --disk dm-0=/dev/dm-0 --disk vdb=/dev/vdb --ram 2M --probe on",
        );
        for (index, disk) in ["dm-0", "vdb"].into_iter().enumerate() {
            guest.run(&format!(
                "echo $BASHPID > /sys/fs/cgroup/slow/cgroup.procs
                client() {{ qemu-io -f raw nbd+unix:///{disk}?socket=/run/ringcache/nbd.sock \"$@\"; }}
                {{
                    for nth in {{1..10}}; do
                        for how in '' -z '-z -u'; do echo aio_write $how $((nth * 64))k 4k; done
                    done
                    printf '%s\\n' 'aio_write 2M 8k' 'aio_write -z 5M 3M' aio_flush 'read 9M 40k'
                }} | client >&2
                tr '\\0' '\\7' < <(head -c 40k /dev/zero) > /tmp/new
                dd if=/tmp/new of=/dev/{disk} bs=4k seek=2304 oflag=direct
                await client -c 'read -P 7 9M 40k' >&2"
            ));
            // A read may show the stranger's ten writes before the guard's next round counts them.
            let mut count = || {
                let status = guest.json("sleep 1; ringcache status --json");
                status["disks"][index]["foreign_writes"].as_u64().unwrap()
            };
            assert!(eventually(|| count() >= 10));
            assert_eq!(count(), 10, "{disk}");
        }
        guest.assert_healthy();
    }
}
