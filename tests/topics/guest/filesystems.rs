//! Filesystems on the kernel's NBD client and on ublk, under fio.

use support::guest::Guest;
use support::needs_guest;

use super::{DEVICE, SERVE, machine};

const EXT4: [&str; 2] = ["mkfs.ext4 -q -b4096", "e2fsck -fn"];
const XFS: [&str; 2] = ["mkfs.xfs -q", "xfs_repair -n"];

const FIO: &str = "fio --directory=/mnt --size=10m --rw=randwrite --verify=crc32c --verify_fatal=1 \
    --verify_state_save=0 --name=direct --direct=1 --ioengine=libaio --iodepth=16 --bsrange=512-64k \
    --name=buffered --bsrange=4k-128k --fsync=16";

/// `device` shows the running daemon's disk, until `disconnect` is run.
fn survives_fio(guest: &mut Guest, [mkfs, fsck]: [&str; 2], device: &str, disconnect: &str) {
    guest.run(&format!(
        "{mkfs} {device}
        mount {device} /mnt
        {FIO}
        sums=$(cksum /mnt/*.0)
        umount /mnt
        {fsck} {device}
        mount {device} /mnt
        test \"$(cksum /mnt/*.0)\" = \"$sums\"
        umount /mnt
        echo \"$sums\" > /run/sums"
    ));
    let disk = guest.json("ringcache status --json")["disks"][0].take();
    assert!(disk["flash_read_bytes"].as_u64() > Some(0), "{disk}");
    // Afterwards the disk alone holds it all.
    guest.run(&format!(
        "{disconnect}
        ringcache detach data
        stop_daemon
        {fsck} /dev/vda
        mount /dev/vda /mnt
        cksum /mnt/*.0 | cmp - /run/sums"
    ));
    guest.assert_healthy();
}

#[test]
fn ext4_on_the_kernels_nbd_client_survives_fio_and_fsck() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    guest.run(&format!(
        "{SERVE} --mode write-back
        modprobe nbd nbds_max=1
        nbd-client -unix /run/ringcache/nbd.sock /dev/nbd0 -name data -connections 2 -timeout 600"
    ));
    survives_fio(&mut guest, EXT4, "/dev/nbd0", "nbd-client -d /dev/nbd0");
}

#[test]
fn ext4_on_ublk_survives_fio_and_fsck() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    guest.run(&format!("{SERVE} --ublk --admission on-write"));
    survives_fio(&mut guest, EXT4, DEVICE, "");
}

#[test]
fn xfs_on_ublk_survives_fio_and_fsck() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    guest.run(&format!("{SERVE} --ublk --mode write-back"));
    survives_fio(&mut guest, XFS, DEVICE, "");
}
