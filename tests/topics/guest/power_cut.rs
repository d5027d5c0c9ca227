//! The guest is killed, on disks that lose what was not flushed, and boots again.

use support::guest::Machine;
use support::{KIB, MIB, eventually, needs_guest, noise};

use super::{DEVICE, DISKS_BYTES, SERVE};

#[test]
fn in_write_back_every_fsynced_file_is_whole() {
    needs_guest!();
    let machine = Machine::with_volatile_disks(&DISKS_BYTES);
    machine.scratch.write("noise", noise(1, 4 * MIB));
    let serve = format!("{SERVE} --ublk --mode write-back");
    let mut guest = machine.boot();
    // Each file is another part of the noise. The host learns of it once it has been fsynced.
    let part = "dd if=/share/noise bs=100k count=3 iflag=skip_bytes skip=$((n * 1001)) status=none";
    guest.run(&format!(
        "{serve}; mkfs.ext4 -q -b4096 {DEVICE}; mount {DEVICE} /mnt
        writer() {{
            for ((n = 1; ; n++)); do
                {part} of=/mnt/$n conv=fsync || return
                echo $n >> /share/fsynced
            done
        }}
        spawn writer writer"
    ));
    let wrote_enough = eventually(|| guest.read("fsynced").lines().count() >= 35);
    guest.assert_healthy();
    assert!(wrote_enough, "{}", guest.read("writer.log"));
    drop(guest);

    let mut guest = machine.boot();
    guest.run(&serve);
    let disk = guest.json("ringcache status --json")["disks"][0].take();
    assert!(disk["dirty_bytes"].as_u64() > Some(0), "the cache recovered nothing: {disk}");
    guest.run(&format!(
        "mount {DEVICE} /mnt
        for n in $(< /share/fsynced); do {part} | cmp - /mnt/$n; done
        umount /mnt
        e2fsck -fn {DEVICE}"
    ));
    guest.assert_healthy();
}

#[test]
fn a_flush_and_fua_each_reach_stable_storage() {
    needs_guest!();
    let machine = Machine::with_volatile_disks(&[16 * MIB; 5]);
    machine.scratch.write("noise", noise(1, 64 * KIB));
    let serve = "serve --ublk --cache /dev/vda --disk flush=/dev/vdb --disk fua=/dev/vdc \
        --disk fua-back=/dev/vdd";
    // Only an asynchronous write with O_DSYNC is sent with FUA and no flush.
    let fua = "--rw=write --bs=64k --size=64k --direct=1 --sync=dsync --ioengine=libaio \
        --buffer_pattern=0x5a";
    machine.scratch.write("pattern", [0x5a; 64 << 10]);
    machine.boot().run(&format!(
        "{serve}
        ringcache set fua-back --mode write-back
        fio {fua} --name=a --filename=/dev/ringcache/fua --name=b --filename=/dev/ringcache/fua-back
        dd if=/share/noise of=/dev/ringcache/flush oflag=direct bs=64k conv=fsync
        dd if=/share/noise of=/dev/vde oflag=direct bs=64k"
    ));
    let mut guest = machine.boot();
    // The last disk shows that the cut does lose a write that has neither.
    guest.run(&format!(
        "{serve}
        cmp -n 64K /share/noise /dev/ringcache/flush
        cmp -n 64K /share/pattern /dev/ringcache/fua
        cmp -n 64K /share/pattern /dev/ringcache/fua-back
        cmp -n 64K /dev/zero /dev/vde"
    ));
    guest.assert_healthy();
}
