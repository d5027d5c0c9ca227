//! A host whose disks come over NBD and iSCSI, from servers on its own loopback, and one on ZFS.

use support::{mentions, needs_guest};

use super::{INSTALL, boot_with_all_data, machine, run, traps};
use crate::recipes::*;

/// The servers stand for other hosts: they are there while the network is.
const SERVERS: &str = "make_filesystem ${DISKS}1 remote
    encrypt ${DISKS}2 vault
    make_filesystem /dev/mapper/vault vault
    udevadm settle
    cryptsetup close vault
    mkdir -p /store
    cp --sparse=always ${DISKS}1 /store/nbd.img
    cp --sparse=always ${DISKS}2 /store/lun.img
    wipefs -qa ${DISKS}1 ${DISKS}2
    echo '127.0.0.1 localhost store.example' > /etc/hosts
    add_to /etc/systemd/system/store.service << END
[Unit]
After=network.target
Before=network-online.target
[Service]
Type=forking
ExecStart=nbdkit -i 127.0.0.1 file /store/nbd.img
[Install]
WantedBy=network-online.target
END
    printf '<target iqn.2024-01.example:lun>\\nbacking-store /store/lun.img\\n</target>\\n' > /etc/tgt/conf.d/lun.conf
    printf '[Unit]\\nBefore=network-online.target\\n[Service]\\nExecStart=\\nExecStart=/usr/sbin/tgtd -f --iscsi portal=127.0.0.1:3260\\n' |
        add_to /etc/systemd/system/tgt.service.d/local.conf
    systemctl --quiet enable --now store tgt iscsid open-iscsi
    iscsiadm --mode discovery --type sendtargets --portal 127.0.0.1
    iscsiadm --mode node --op update --name node.startup --value automatic
    iscsiadm --mode node --login
    await compgen -G '/dev/disk/by-id/wwn-*'";

#[test]
fn networked_disks_come_after_the_network_and_go_before_it() {
    needs_guest!();
    let machine = machine(&[64, 64, 64]);
    let mut guest = machine.boot();
    run(&mut guest, SERVERS);
    run(&mut guest, INSTALL);
    // No line has `_netdev`, and the first has no `nofail` either.
    run(
        &mut guest,
        &format!(
            "{NETWORKED}{LUKS_ABOVE}
            sed -i \"s|/dev/disk/by-id/wwn-0xEXAMPLE|$(echo /dev/disk/by-id/wwn-*)|\" $CONFIG
            sed -i s,/dev/ringcache/vault,/dev/ringcache/lun, /etc/crypttab
            echo \"cache = '${{DISKS}}0'\" | add_to $CONFIG
            echo '/dev/ringcache/remote /srv ext4 defaults 0 2' >> /etc/fstab
            install_writer /srv /vault
            printf '[Unit]\\nRequiresMountsFor=/srv /vault' | add_to /etc/systemd/system/writer.service.d/data.conf
            {AFTER_A_CHANGE}"
        ),
    );
    assert_eq!(traps(&mut guest), "");
    run(
        &mut guest,
        "cp $CONFIG /tmp/config; sed -i '/networked/d; s|nbd://.*export|/store/nbd.img|' $CONFIG",
    );
    mentions(&traps(&mut guest), &["lun could be an iSCSI"]);
    run(&mut guest, "echo 'networked = false' >> $CONFIG");
    mentions(&traps(&mut guest), &["networked = true"]);
    run(&mut guest, &format!("cp /tmp/config $CONFIG\n{DRAIN_AT_STOP}"));
    guest.shut_down();

    // The drain at the stop needs both servers, and fails the service without them.
    boot_with_all_data(&machine).shut_down();
    let console = machine.0.scratch.read_to_string("console.log");
    let stop_of =
        |name: &str| console.lines().position(|it| it.contains("Stopping") && it.contains(name));
    let stopped = console.lines().position(|it| it.contains("Stopped") && it.contains("ringcache"));
    assert!(stopped.is_some() && stopped < stop_of("open-iscsi"), "{console}");
    let mut guest = boot_with_all_data(&machine);
    mentions(&run(&mut guest, "journalctl --boot --unit ringcache"), &["of which 0 B is dirty"]);

    run(
        &mut guest,
        "systemctl stop writer
        systemctl start zfs-fuse
        zpool create tank $(readlink -f ${DISKS}1)
        zfs create tank/images
        truncate -s 16M /tank/images/vm.img
        ringcache attach vm=/tank/images/vm.img
        make_filesystem /dev/ringcache/vm vm
        mount /dev/ringcache/vm /mnt
        write_round 1 /mnt",
    );
    run(
        &mut guest,
        &format!(
            "{ZFS_SNAPSHOT}zfs clone tank/images@backup tank/copy
            cp --sparse=always /tank/copy/vm.img /tmp/vm.img
            mount -o loop /tmp/vm.img /media
            echo /mnt/1 | check_files /mnt /media"
        ),
    );
}
