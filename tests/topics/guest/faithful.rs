//! What the kernel's own clients see of a disk's nature, and what the disk sees of them.

use support::guest::Machine;
use support::{MIB, mentions, needs_guest};

use super::DEVICE;

#[test]
fn discards_preferred_sizes_and_idleness_pass_through() {
    needs_guest!();
    let mut machine = Machine::with_disks(&[128 * MIB, 16 * MIB]);
    let disk = machine.arguments.iter_mut().find(|it| it.contains("drive=disk0")).unwrap();
    disk.push_str(",min_io_size=32768,opt_io_size=262144");
    let mut guest = machine.boot();
    guest.run("serve --ublk --probe on --disk data=/dev/vda --cache /dev/vdb --mode write-back");
    let sizes = guest.run(&format!("/usr/sbin/blockdev --getiomin --getioopt {DEVICE}"));
    assert_eq!(sizes, "32768\n262144");
    let counts = guest.run(&format!(
        "dd if=/dev/urandom of=/tmp/data bs=4k count=1 status=none
        dd if=/tmp/data of={DEVICE} oflag=direct bs=4k seek=256 status=none
        blkdiscard -l 67108864 {DEVICE}
        dd if={DEVICE} iflag=direct bs=4k skip=256 count=1 status=none | cmp - /tmp/data
        disk=($(< /sys/block/vda/stat)) ssd=($(< /sys/block/vdb/stat))
        echo $((disk[6] * 512)) $((disk[13] * 512)) $((ssd[13] * 512))"
    ));
    // Nothing is written to the disk, and it is told of all but the dirty block.
    assert_eq!(counts, format!("0 {} {}", 64 * MIB - 4096, 14 * MIB));
    // This kernel cannot be told to leave a ring's waits out of iowait.
    guest.run("await grep -qx 'procs_blocked 0' /proc/stat; sleep 1");
    assert_eq!(guest.json("ringcache status --json")["disks"][0]["foreign_writes"], 0);
    guest.assert_healthy();
}

#[test]
fn the_nbd_client_command_that_is_printed_works_on_a_disk_with_large_sectors() {
    needs_guest!();
    let mut machine = Machine::with_disks(&[16 * MIB]);
    machine
        .arguments
        .last_mut()
        .unwrap()
        .push_str(",logical_block_size=4096,physical_block_size=4096");
    let mut guest = machine.boot();
    let error = guest.run("find /lib/modules -name ublk_drv.ko -delete; refused ringcache serve --ublk --disk data=/dev/vda");
    mentions(&error, &["-b 4096"]);
    let command = error.split_once("with: ").unwrap().1;
    guest.run(&format!("serve --disk data=/dev/vda; {command}; mkfs.ext4 -q /dev/nbd0; mount /dev/nbd0 /mnt; umount /mnt"));
    assert_eq!(guest.run("cat /sys/block/nbd0/queue/logical_block_size"), "4096");
    guest.assert_healthy();
}
