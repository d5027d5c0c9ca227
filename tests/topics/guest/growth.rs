//! The runbook's steps for a logical volume that grows under a mounted filesystem.

use support::guest::Machine;
use support::{MIB, mentions, needs_guest};

use super::DEVICE;

#[test]
fn a_filesystem_grows_with_its_logical_volume() {
    needs_guest!();
    let machine = Machine::with_disks(&[256 * MIB, 16 * MIB, 24 * MIB]);
    let mut guest = machine.boot();
    let hint = guest.run(&format!(
        "modprobe dm-mod
        mkdir /etc/lvm
        echo 'activation {{ udev_sync = 0 udev_rules = 0 monitoring = 0 }}' > /etc/lvm/lvm.conf
        echo 'devices {{ obtain_device_list_from_udev = 0 }}' >> /etc/lvm/lvm.conf
        lvm vgcreate vg /dev/vda >&2
        lvm lvcreate --zero n --size 64M --name data vg >&2
        serve --disk data=/dev/vg/data --cache /dev/vdb --cache-mirror /dev/vdc --ram 0 --ublk --mode write-back
        mkfs.ext4 -q {DEVICE}
        mount {DEVICE} /mnt
        dd if=/dev/urandom of=/run/written bs=64k count=8 status=none
        cp /run/written /mnt/before; sync
        lvm lvextend --size +128M vg/data >&2
        ringcache resize data"
    ));
    let status = guest.json("ringcache status --json");
    assert!(
        status["disks"][0]["size_bytes"] == 192 * MIB && status["disks"][0]["dirty_bytes"] != 0
    );
    assert_eq!(status["cache"]["warnings"], serde_json::json!([]));
    // Linux grows a device that is in use since 6.16.
    if status["disks"][0]["block_device_bytes"] == 64 * MIB {
        let words = ["stays at 64 MiB of 192 MiB", "unmount it, and run: ringcache resize data"];
        mentions(&hint, &words);
        mentions(&guest.run("ringcache status"), &words);
        guest.run(&format!("umount /mnt; ringcache resize data; mount {DEVICE} /mnt"));
    }
    let size_mib = guest.run(&format!(
        "resize2fs {DEVICE} >&2
        dd if=/dev/zero of=/mnt/large bs=1M count=80 conv=fsync status=none
        cp /run/written /mnt/after
        umount /mnt
        ringcache detach data
        e2fsck -fn /dev/vg/data >&2
        mount -o ro /dev/vg/data /mnt
        for file in before after; do cmp /run/written /mnt/$file; done
        /usr/bin/df --block-size=1M --output=size /mnt | tail -1"
    ));
    assert!(size_mib.parse::<u64>().unwrap() > 160, "{size_mib}");
    guest.assert_healthy();
}
