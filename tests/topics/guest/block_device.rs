//! What a ublk device declares and does, and how it comes and goes.

use std::os::unix::fs::MetadataExt;

use support::guest::Machine;
use support::{MIB, mentions, needs_guest, noise};

use super::{DEVICE, SERVE, machine};

#[test]
fn it_has_the_disks_sectors_and_discards_and_zeroes_as_declared() {
    needs_guest!();
    let sizes_bytes = [8 * MIB + 512, 16 * MIB, 8 * MIB];
    let machine = Machine::with_disks(&sizes_bytes);
    machine.scratch.write("noise", noise(1, 4 * MIB));
    let mut guest = machine.boot();
    guest.run(&format!(
        "modprobe loop
        losetup --sector-size 4096 --direct-io=on /dev/loop0 /dev/vdc
        {SERVE} --disk native=/dev/loop0 --ublk --admission on-write"
    ));
    for (name, disk, image, sector, size) in [
        ("data", "vda", "disk0", 512, sizes_bytes[0]),
        ("native", "loop0", "disk2", 4096, sizes_bytes[2]),
    ] {
        let declared = guest.run(&format!(
            "cd /sys/block/$(basename $(readlink /dev/ringcache/{name}))/queue
            echo $(cat ../size logical_block_size physical_block_size write_cache fua \
                discard_granularity discard_max_bytes write_zeroes_max_bytes)"
        ));
        let sectors = size / 512;
        assert_eq!(declared, format!("{sectors} {sector} 4096 write back 1 4096 {0} {0}", 1 << 30));

        // A file gets the same changes. The ranges start and end inside the cache's blocks.
        guest.run(&format!(
            "device=/dev/ringcache/{name}
            rm -f /run/expected
            truncate -s {size} /run/expected
            for target in /run/expected '/dev/ringcache/{name} oflag=direct'; do
                dd if=/share/noise of=$target conv=notrunc bs=1M
                dd if=/share/noise of=$target conv=notrunc bs={sector} count=1 seek={last}
            done
            blkdiscard --zeroout -o {sector} -l 1M $device
            fallocate --punch-hole -o {hole} -l 8K $device
            blkdiscard -o 2M -l 1M $device
            for range in '-o {sector} -l 1M' '-o {hole} -l 8K' '-o 2M -l 1M'; do
                fallocate --punch-hole $range /run/expected
            done
            for source in $device /dev/{disk}; do
                dd if=$source iflag=direct bs=1M | cmp - /run/expected
            done",
            last = size / sector - 1,
            hole = 3 * MIB + 3 * sector,
        ));
        let allocated_bytes = machine.scratch.path(image).metadata().unwrap().blocks() * 512;
        assert!(allocated_bytes < 3 * MIB + MIB / 8, "{name} keeps {allocated_bytes} bytes");
    }
    guest.run("stop_daemon; refused compgen -G '/dev/ublk[bc]*'; test -z \"$(ls /dev/ringcache)\"");
    guest.assert_healthy();
}

#[test]
fn a_device_in_use_is_not_detached_and_outlives_a_stop() {
    needs_guest!();
    let machine = machine();
    machine.scratch.write("noise", noise(2, 2 * MIB));
    let mut guest = machine.boot();
    let serve = format!("{SERVE} --ublk --mode write-back");
    guest.run(&format!("{serve}; mkfs.ext4 -q -b4096 {DEVICE}; modprobe loop"));
    assert_eq!(guest.json("ringcache status --json")["disks"][0]["block_device"], DEVICE);

    let hold = format!(
        "spawn holder sh -c 'exec 3<> {DEVICE}; echo open; exec sleep 1d'
        await grep -q open /share/holder.log"
    );
    for (take, named, release) in [
        (format!("mount {DEVICE} /mnt; cp /share/noise /mnt"), "/mnt", "umount /mnt"),
        (hold, "sleep", "signal KILL holder; finish holder || true"),
        (format!("losetup /dev/loop0 {DEVICE}"), "loop0", "losetup -d /dev/loop0"),
    ] {
        let refusal = guest.run(&format!("{take}; refused ringcache detach data --disconnect"));
        mentions(&refusal, &[DEVICE, "in use", named]);
        mentions(&guest.run("stop_daemon; cat /share/daemon.log"), &["requests wait"]);
        mentions(&guest.run(&format!("{serve}; cat /share/daemon.log")), &["served again"]);
        guest.run(release);
    }
    // udev's look at a device is waited out.
    guest.run(&format!(
        "cp /usr/bin/sleep /run/udev-worker
        spawn udev bash -c 'exec /run/udev-worker 1 3< {DEVICE}'
        has_begun() {{ grep -qs udev /proc/$(< /run/udev.pid)/comm || ! is_running udev; }}
        await has_begun
        ringcache detach data
        refused compgen -G '/dev/ublk[bc]*'
        test ! -L {DEVICE}
        e2fsck -fn /dev/vda
        ringcache attach data=/dev/vda
        mount {DEVICE} /mnt
        cmp /share/noise /mnt/noise"
    ));
    guest.assert_healthy();
}

#[test]
fn a_read_only_disk_gets_a_read_only_device() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let flag = guest.run(&format!(
        "{SERVE} --ublk --read-only
        refused dd if=/dev/zero of={DEVICE} count=1 oflag=direct > /dev/null
        cmp -n 1048576 {DEVICE} /dev/zero
        blockdev --getro {DEVICE}"
    ));
    assert_eq!(flag.trim(), "1");
    guest.assert_healthy();
}

#[test]
fn with_one_writer_the_block_device_and_nbd_take_turns() {
    needs_guest!();
    let machine = machine();
    let serve = format!("{SERVE} --ublk --one-writer");
    machine.boot().run(&format!(
        "head -c 4096 /dev/urandom > /tmp/block
        by_nbd() {{ nbdcopy /tmp/block 'nbd+unix:///data?socket=/run/ringcache/nbd.sock'; }}
        by_device() {{ dd if=/tmp/block of={DEVICE} bs=4k oflag=direct conv=notrunc; }}
        hold() {{
            spawn holder sh -c 'exec 3< {DEVICE}; echo open; exec sleep 9999'
            await grep -q open /share/holder.log
        }}
        let_go() {{ signal KILL holder; finish holder || true; rm /share/holder.log; }}
        {serve}
        hold
        by_nbd; by_device; refused by_nbd
        kill_daemon
        {serve}
        refused by_nbd
        let_go
        by_nbd

        feed() {{ (cat /tmp/block; await test -e /tmp/enough) | nbdcopy --request-size=4096 - \
            'nbd+unix:///data?socket=/run/ringcache/nbd.sock'; }}
        spawn feed feed
        has_writer() {{ grep -q 'writer is process' <(ringcache status data); }}
        await has_writer
        hold
        refused by_device
        touch /tmp/enough; finish feed
        refused by_device
        let_go
        by_device_after_a_pause() {{ sleep 1; by_device; }}
        await by_device_after_a_pause"
    ));
}
