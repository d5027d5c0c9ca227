//! The daemon ends and starts again, and its block devices stay.

use support::guest::Machine;
use support::{MIB, mentions, needs_guest, noise};

use super::{DEVICE, SERVE, machine};

/// Writes and verifies with new data in each round, until told to stop.
const WORKLOAD: &str = "workload() {
    for ((round = 1; ; round++)); do
        fio --directory=/mnt --size=4m --rw=randwrite --bsrange=4k-64k --randseed=$round \
            --verify=crc32c --verify_fatal=1 --verify_state_save=0 --verify_backlog=64 \
            --name=direct --direct=1 --ioengine=libaio --iodepth=16 --loops=2 \
            --name=buffered --fsync=8 --loops=2 > /dev/null || return
        if [ -e /run/enough ]; then return; fi
    done
}
spawn workload workload";

/// Returns amid the workload's requests.
const AWAIT_TRAFFIC: &str = "writes() { read -a stat < /sys/block/ublkb0/stat; echo ${stat[4]}; }
goal=$(($(writes) + 150))
is_busy_or_failed() { (($(writes) > goal)) || ! is_running workload; }
await is_busy_or_failed
is_running workload";

fn a_busy_filesystem_survives(mode: &str, endings: &[&str]) {
    let machine = machine();
    let mut guest = machine.boot();
    let serve = format!("{SERVE} --ublk --mode {mode} --admission on-write");
    guest.run(&format!("{serve}; mkfs.ext4 -q -b4096 {DEVICE}; mount {DEVICE} /mnt; {WORKLOAD}"));
    for ending in endings {
        guest.run(&format!("{AWAIT_TRAFFIC}; {ending}; {serve}"));
        mentions(&guest.read("daemon.log"), &["served again"]);
    }
    guest.run(
        "touch /run/enough
        finish workload
        sums=$(cksum /mnt/*.0)
        umount /mnt
        ringcache detach data
        e2fsck -fn /dev/vda
        mount /dev/vda /mnt
        test \"$(cksum /mnt/*.0)\" = \"$sums\"",
    );
    guest.assert_healthy();
}

#[test]
fn a_busy_filesystem_survives_kills_and_stops_in_write_back() {
    needs_guest!();
    a_busy_filesystem_survives("write-back", &["kill_daemon", "stop_daemon", "kill_daemon"]);
}

#[test]
fn a_busy_filesystem_survives_kills_and_stops_in_write_through() {
    needs_guest!();
    a_busy_filesystem_survives("write-through", &["stop_daemon", "kill_daemon", "kill_daemon"]);
}

#[test]
fn requests_that_arrive_while_the_daemon_stops_go_to_the_next_one() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let serve = "serve --ublk --ram 1M --disk data=/dev/vda";
    // This reader does not wait for its answers, so it sends all through a stop.
    guest.run(&format!(
        "{serve}
        spawn reader fio --name=reader --filename={DEVICE} --rw=randread --direct=1 \
            --ioengine=libaio --iodepth=48 --rate_iops=100 --time_based --runtime=1h"
    ));
    let await_reads = "reads() { read -a stat < /sys/block/ublkb0/stat; echo ${stat[0]}; }
        goal=$(($(reads) + 400))
        has_read_or_failed() { (($(reads) > goal)) || ! is_running reader; }
        await has_read_or_failed
        is_running reader";
    for _ in 0..8 {
        guest.run(&format!("{await_reads}; stop_daemon; {serve}"));
        mentions(&guest.read("daemon.log"), &["served again"]);
    }
    guest.run(await_reads);
    guest.assert_healthy();
}

#[test]
fn each_device_of_a_dead_daemon_is_taken_over_by_its_own_disk() {
    needs_guest!();
    let machine = Machine::with_disks(&[8 * MIB, 8 * MIB]);
    machine.scratch.write("one", noise(1, MIB));
    machine.scratch.write("two", noise(2, MIB));
    let mut guest = machine.boot();
    let devices = "echo $(readlink /dev/ringcache/*) $(ls /sys/class/ublk-char)";
    let before = guest.run(&format!(
        "serve --ublk --ram 1M --disk one=/dev/vda --disk two=/dev/vdb
        for name in one two; do dd if=/share/$name of=/dev/ringcache/$name oflag=direct bs=1M; done
        {devices}"
    ));
    // More requests than the queue has places wait for the next daemon. Disks are attached side by
    // side, so either may have the first device.
    let after = guest.run(&format!(
        "signal STOP daemon
        spawn reader fio --name=reader --filename=/dev/ringcache/one --rw=randread --direct=1 \
            --ioengine=libaio --iodepth=256 --size=8m --io_size=2m
        device=$(basename $(readlink /dev/ringcache/one))
        is_full() {{ read -a stat < /sys/block/$device/stat; ((stat[8] >= 64)); }}
        await is_full
        kill_daemon
        serve --ublk --ram 1M --disk two=/dev/vdb --disk one=/dev/vda
        finish reader
        for name in one two; do
            dd if=/dev/ringcache/$name iflag=direct bs=1M count=1 | cmp - /share/$name
        done
        {devices}"
    ));
    assert_eq!(after, before);

    // A device that no longer fits its disk is replaced.
    let size = guest.run(
        "stop_daemon
        truncate -s 1M /run/file
        serve --ublk --ram 1M --disk file=/run/file
        kill_daemon
        truncate -s 2M /run/file
        serve --ublk --ram 1M --disk file=/run/file
        echo $(blockdev --getsize64 /dev/ringcache/file) $(ls /sys/class/ublk-char)",
    );
    assert_eq!(size, format!("{} ublkc0", 2 * MIB));
    guest.assert_healthy();
}

#[test]
fn a_device_in_use_fails_rather_than_resume_on_other_data() {
    needs_guest!();
    let machine = Machine::with_disks(&[16 * MIB, 16 * MIB, 16 * MIB]);
    let mut guest = machine.boot();
    let serve = format!("{SERVE} --disk other=/dev/vdc --ublk --mode write-back");
    guest.run(&format!(
        "{serve}
        exec 3< {DEVICE} 4< /dev/ringcache/other
        dd if=/dev/urandom of={DEVICE} bs=4k count=1 oflag=direct
        stop_daemon
        dd if=/dev/urandom of=/dev/vda bs=4k count=1 oflag=direct
        {serve} --discard-dirty data 3<&- 4<&-
        test $(dd bs=4k count=1 iflag=direct <&3 | wc -c || true) = 0
        test $(dd bs=4k count=1 iflag=direct <&4 | wc -c) = 4096
        cmp -n 4096 {DEVICE} /dev/vda
        exec 3< {DEVICE}
        stop_daemon
        blockdev --setro /dev/vdc
        {serve} 3<&- 4<&-
        test $(dd bs=4k count=1 iflag=direct <&3 | wc -c) = 4096
        grep -q 'other: cannot make its block device' /share/daemon.log"
    ));
}
