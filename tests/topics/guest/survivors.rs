//! Block devices that stay in use while their disks grow, change or are served in another way.

use support::guest::Machine;
use support::{MIB, mentions, needs_guest};

use super::DEVICE;

fn machine() -> Machine {
    Machine::with_disks(&[64 * MIB, 16 * MIB, 16 * MIB])
}

#[test]
fn a_volume_that_grows_under_a_mounted_device_is_served_on_at_its_old_size() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let serve = "serve --ublk --ram 1M --disk data=/dev/mapper/volume";
    let cache = "--cache /dev/vdb --mode write-back";
    let grow = |size_mib: u64| {
        format!(
            "dmsetup reload volume --table '0 {} linear /dev/vda 0'; dmsetup resume volume",
            size_mib * 2048
        )
    };
    let sizes = guest.run(&format!(
        "export DM_DISABLE_UDEV=1
        modprobe dm_mod
        dmsetup create volume --uuid LVM-test --table '0 65536 linear /dev/vda 0'
        dmsetup mknodes
        {serve}
        mkfs.ext4 -q -b4096 {DEVICE}
        mount {DEVICE} /mnt
        {}; stop_daemon; {serve} {cache}
        seq 50000 > /mnt/file; sync /mnt/file
        {}; kill_daemon; {serve} {cache}
        seq 50000 > /mnt/other; sync /mnt/other
        blockdev --getsize64 {DEVICE}
        umount /mnt
        stop_daemon; {serve} {cache}
        blockdev --getsize64 {DEVICE}
        mount {DEVICE} /mnt
        seq 50000 | cmp - /mnt/file
        umount /mnt",
        grow(40),
        grow(48),
    ));
    assert_eq!(sizes, format!("{}\n{}", 32 * MIB, 48 * MIB));
    guest.assert_healthy();
}

#[test]
fn a_device_that_nobody_serves_is_a_fault_and_can_be_released() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    for (flags, state, problem) in [
        ("--disk data=/dev/vda", "refused", "--ublk is not given"),
        ("--ublk --disk data=/dev/vda --read-only", "refused", "read-only"),
        ("--ublk --disk data=/dev/vdc", "refused", "shows another disk"),
        ("--ublk --disk other=/dev/vdc", "missing", "nobody serves"),
    ] {
        guest.run(&format!(
            "serve --ublk --ram 1M --disk data=/dev/vda
            spawn holder sh -c 'exec sleep 1000 < {DEVICE}'
            await test -L /proc/$(< /run/holder.pid)/fd/0 -a -b /proc/$(< /run/holder.pid)/fd/0
            stop_daemon
            serve --ram 1M {flags}"
        ));
        let disks = guest.json("ringcache status --json")["disks"].take();
        let disk = disks.as_array().unwrap().iter().find(|disk| disk["name"] == "data").unwrap();
        assert_eq!([&disk["state"], &disk["faults"][0]], [state; 2], "{flags}");
        mentions(&disk["problems"].to_string(), &[problem, "detach --disconnect data"]);
        mentions(&guest.run("refused ringcache detach data"), &["in use", "--disconnect"]);
        guest.run(&format!(
            "ringcache detach data --disconnect
            test ! -e {DEVICE}
            signal KILL holder; finish holder || true
            stop_daemon"
        ));
    }
}

#[test]
fn an_attach_whose_device_cannot_be_made_is_undone_whole() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let refusal = guest.run(&format!(
        "serve --ublk --ram 1M --cache /dev/vdb --mode write-back --disk data=/dev/vda
        dd if=/dev/urandom of=/run/written bs=4k count=9 status=none
        dd if=/run/written of={DEVICE} bs=4k oflag=direct status=none
        stop_daemon
        serve --ublk --ram 1M --cache /dev/vdb --mode write-back --disk other=/dev/vdc
        ln -s /dev/vdc {DEVICE}
        refused ringcache attach data=/dev/vda
        rm {DEVICE}"
    ));
    mentions(&refusal, &["cannot make its block device"]);
    assert_eq!(guest.json("ringcache status --json")["disks"][1]["state"], "missing");
    guest.run(&format!("ringcache attach data=/dev/vda; cmp -n 36864 /run/written {DEVICE}"));
    guest.assert_healthy();
}

#[test]
fn survivors_are_fenced_before_the_evidence_is_erased() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let flags = "--ublk --ram 1M --disk data=/dev/vda --cache /dev/vdb --mode write-back";
    // The daemon is stopped and killed as soon as it has written to the cache.
    guest.run(&format!(
        "serve {flags}
        exec 3< {DEVICE}
        dd if=/dev/urandom of={DEVICE} bs=4k count=1 oflag=direct
        stop_daemon
        dd if=/dev/urandom of=/dev/vda bs=4k count=1 oflag=direct
        writes() {{ read -a stat < /sys/block/vdb/stat; echo ${{stat[6]}}; }}
        before=$(writes)
        spawn daemon ringcache serve --state-dir /share/state {flags} --discard-dirty data 3<&-
        while (($(writes) == before)); do :; done
        signal STOP daemon
        grep -q 'the old {DEVICE} now fails' /share/daemon.log
        kill_daemon
        serve {flags} --discard-dirty data 3<&-
        test $(dd bs=4k count=1 iflag=direct <&3 | wc -c || true) = 0"
    ));
}

#[test]
fn btrfs_snapshots_of_one_file_are_two_disks() {
    needs_guest!();
    let machine = Machine::with_disks(&[128 * MIB, 16 * MIB]);
    let mut guest = machine.boot();
    let cache = "--ublk --ram 1M --cache /dev/vdb --mode write-back --drain-rate 1";
    let refusal = guest.run(&format!(
        "modprobe btrfs
        mkfs.btrfs -q /dev/vda > /dev/null
        mount /dev/vda /mnt
        btrfs -q subvolume create /mnt/one
        truncate -s 4M /mnt/one/a.img
        btrfs -q subvolume snapshot /mnt/one /mnt/two
        serve {cache} --disk data=/mnt/one/a.img
        dd if=/dev/urandom of=/run/written bs=4k count=9 status=none
        dd if=/run/written of={DEVICE} bs=4k oflag=direct status=none
        stop_daemon
        umount /mnt; mount /dev/vda /mnt
        refused ringcache serve --state-dir /share/state {cache} --disk data=/mnt/two/a.img
        serve {cache} --disk twin=/mnt/two/a.img --disk data=/mnt/one/a.img
        cmp -n 36864 /run/written {DEVICE}
        cmp -n 36864 /dev/zero /dev/ringcache/twin"
    ));
    mentions(&refusal, &["another device of this name"]);
}
