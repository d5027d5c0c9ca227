//! Faults that only the kernel's own devices and filesystems have.

use support::guest::Machine;
use support::{MIB, mentions, needs_guest};

use super::{DEVICE, SERVE, machine};

#[test]
fn a_mounted_filesystem_outlives_an_ssd_that_fails_and_returns() {
    needs_guest!();
    let machine = Machine::with_disks(&[64 * MIB, 16 * MIB]);
    let mut guest = machine.boot();
    guest.run(&format!(
        "modprobe dm-flakey
        use_table() {{
            dmsetup reload ssd --table \"0 32768 $1\"
            dmsetup suspend --nolockfs ssd
            dmsetup resume --noudevsync ssd
        }}
        has() {{ ringcache status --json | grep -q \"$1\"; }}
        dmsetup create --noudevsync ssd --table '0 32768 linear /dev/vdb 0'
        dmsetup mknodes
        serve --disk data=/dev/vda --cache /dev/mapper/ssd --ram 0 --ublk --mode write-back
        mkfs.ext4 -q {DEVICE}
        mount {DEVICE} /mnt
        dd if=/dev/urandom of=/run/written bs=64k count=8 status=none
        cp /run/written /mnt/before; sync
        use_table 'flakey /dev/vdb 0 0 180 1 error_writes'
        cp /run/written /mnt/during; sync -f /mnt
        has cache-failed
        use_table 'linear /dev/vdb 0'
        await has '\"serving\"'
        cp /run/written /mnt/after
        umount /mnt
        ringcache detach data
        e2fsck -fn /dev/vda > /dev/null
        mount -o ro /dev/vda /mnt
        for file in before during after; do cmp /run/written /mnt/$file; done"
    ));
}

#[test]
fn a_medium_error_is_not_tried_again_and_costs_its_block() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let errors = guest.run(&format!(
        "modprobe sd_mod
        modprobe scsi_debug dev_size_mb=16 medium_error_start=4344 medium_error_count=1
        await test -b /dev/sda
        serve --disk data=/dev/sda --cache /dev/vdb --ram 0 --ublk --admission prefetch-on-miss
        echo 2 > /sys/bus/pseudo/drivers/scsi_debug/opts
        before=$(< /sys/block/sda/device/ioerr_cnt)
        read_block() {{ dd if={DEVICE} iflag=direct bs=4k count=1 skip=$1 of=/dev/null status=none; }}
        for block in {{512..542}} {{544..575}}; do read_block $block; done
        refused read_block 543 > /dev/null
        echo $(($(< /sys/block/sda/device/ioerr_cnt) - before))"
    ));
    // The prefetch and the block's own read. The kernel may try each once more for its good part.
    assert!((2..=4).contains(&errors.parse::<u32>().unwrap()), "{errors}");
}

#[test]
fn a_cache_file_on_a_full_btrfs_keeps_working() {
    needs_guest!();
    let machine = Machine::with_disks(&[64 * MIB, 128 * MIB]);
    let mut guest = machine.boot();
    let status = guest.json(&format!(
        "modprobe btrfs
        mkfs.btrfs -q /dev/vdb > /dev/null
        mount /dev/vdb /mnt
        serve --disk data=/dev/vda --cache /mnt/cache --cache-size 8M --ram 0 --ublk --mode write-back
        for nth in {{0..29}}; do
            # What an overwrite frees is taken at once too.
            refused dd if=/dev/zero of=/mnt/ballast bs=64k oflag=append conv=notrunc,fsync > /dev/null
            # Larger writes would go past the cache, as a stream.
            for seek in $((5 * nth)) $((5 * nth + 2)); do
                dd if=/dev/zero of={DEVICE} bs=384k seek=$seek count=1 oflag=direct conv=fsync status=none
            done
        done
        ringcache status --json"
    ));
    assert_eq!(status["disks"][0]["cache_errors"], 0);
    assert!(status["disks"][0]["flash_written_bytes"].as_u64().unwrap() > 16 * MIB);
}

#[test]
fn a_long_write_waits_for_a_mapped_device_that_is_throttled() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let status = guest.json(
        "modprobe dm-mod
        dmsetup create a --table '0 65536 linear /dev/vda 0'
        mkdir /sys/fs/cgroup/slow
        echo $(< /sys/block/dm-0/dev) wiops=10 > /sys/fs/cgroup/slow/io.max
        echo $BASHPID > /sys/fs/cgroup/slow/cgroup.procs
        serve --disk a=/dev/dm-0 --cache /dev/vdb --ram 0
        for nth in 0 1 2 3; do echo aio_write -P 7 $((nth * 4))M 4M; done |
            qemu-io -f raw nbd+unix:///a?socket=/run/ringcache/nbd.sock >&2
        cmp -n 16M /dev/vda <(tr '\\0' '\\7' < /dev/zero)
        ringcache status --json",
    );
    assert_eq!(status["disks"][0]["disk_errors"], 0);
}

#[test]
fn a_kill_in_the_midst_of_a_recovery_costs_the_mounted_filesystem_nothing() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    guest.run(&format!(
        "{SERVE} --ublk
        mkfs.ext4 -q {DEVICE}
        mount {DEVICE} /mnt
        kill_daemon
        # Without its channel, the next daemon gets no further than the recovery's start.
        mv /dev/ublkc0 /dev/aside
        spawn daemon ringcache {SERVE} --ublk --state-dir /share/state
        await grep -q 'the cache is warm' /share/daemon.log
        sleep 5
        kill_daemon
        mv /dev/aside /dev/ublkc0
        {SERVE} --ublk
        echo written > /mnt/file
        umount /mnt
        stop_daemon"
    ));
    mentions(&guest.read("daemon.log"), &["is served again"]);
}
