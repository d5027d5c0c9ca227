//! A host with one SSD and six disks, each of which is stacked in another way.

use support::guest::{DebianMachine, Guest};
use support::{mentions, needs_guest};

use super::{INSTALL, boot_with_all_data, json, machine, run, traps};
use crate::recipes::*;

const SSD: usize = 0;
const DATA: usize = 1;

/// The disks hold their data before ringcache is installed.
fn set_up() -> DebianMachine {
    let machine = machine(&[128, 64, 160, 64, 256, 64, 64]);
    let mut guest = machine.boot();
    run(
        &mut guest,
        "encrypt ${DISKS}0 ssd
        make_filesystem ${DISKS}1 data
        printf ',48M\\n,16M\\n,\\n' | sfdisk -q --label gpt ${DISKS}2
        udevadm settle
        make_filesystem ${DISKS}2-part1 photos
        mdadm -q --create /dev/md/array --level 1 --force --raid-devices 1 --metadata 1.2 ${DISKS}2-part2
        mkfs.btrfs -q --mixed -L tree ${DISKS}2-part3
        vgcreate -q pool ${DISKS}3
        lvcreate -q -n home -l 100%FREE pool
        make_filesystem /dev/pool/home home
        vgcreate -q vg ${DISKS}4
        lvcreate -q -n db -L 64M vg
        make_filesystem /dev/vg/db db
        encrypt ${DISKS}5 vault
        make_filesystem /dev/mapper/vault vault
        encrypt ${DISKS}6 mail
        make_filesystem /dev/mapper/mail mail
        udevadm settle
        cryptsetup close vault
        vgchange -q -an pool
        mdadm -q --stop /dev/md/array",
    );
    run(&mut guest, INSTALL);
    run(
        &mut guest,
        &format!(
            "{FSTAB}{MOUNT_UNIT}{LUKS_ABOVE}{LUKS_UNDER}{LVM_ABOVE}
            sed -i \"s|/dev/disk/by-id/nvme-EXAMPLE|${{DISKS}}0|; s|/dev/disk/by-id/ata-EXAMPLE|${{DISKS}}6|\" /etc/crypttab
            more=\"'data=${{DISKS}}1', 'media=${{DISKS}}2', 'pv=${{DISKS}}3', 'db=/dev/vg/db', 'vault=${{DISKS}}5'\"
            sed -i \"s|^disk = .|&$more, |\" $CONFIG
            echo '/dev/ringcache/mail /var/mail ext4 defaults,nofail 0 2' >> /etc/fstab
            echo '/dev/ringcache/db /var/lib/db ext4 defaults,nofail 0 2' >> /etc/fstab
            systemctl --quiet --no-reload enable photos.mount
            install_writer /srv /photos /home /var/lib/db /vault /var/mail
            {FORMAT_ON_LUKS}{AFTER_A_CHANGE}"
        ),
    );
    mentions(&traps(&mut guest), &["update-initramfs -u"]);
    run(
        &mut guest,
        &format!(
            "sed -i s/^update_initramfs=no/update_initramfs=yes/ /etc/initramfs-tools/update-initramfs.conf
            {INITRAMFS}mv initramfs old-initramfs; cp /boot/initrd.img-* initramfs
            sed -i s/^update_initramfs=yes/update_initramfs=no/ /etc/initramfs-tools/update-initramfs.conf"
        ),
    );
    guest.shut_down();
    machine
}

#[track_caller]
fn dirty_bytes(guest: &mut Guest, disk: &str) -> u64 {
    let status = json(guest, &format!("ringcache status --json {disk}"));
    status["disks"][0]["dirty_bytes"].as_u64().unwrap()
}

/// Both recipes give a filesystem with every file that was fsynced before. A bare snapshot does not.
fn take_snapshots(guest: &mut Guest) {
    let check = |name: &str| {
        format!(
            "mount /dev/vg/{name} /mnt
            status=0
            check_files /var/lib/db /mnt < /tmp/before || status=$?
            umount /mnt
            lvremove -qy vg/{name} > /dev/null
            echo $status"
        )
    };
    let note = "await_writes; grep ^/var/lib/db fsynced > /tmp/before";
    let bare = "lvcreate -q --snapshot --size 64M --name bare vg/db > /dev/null";
    assert_eq!(run(guest, &format!("{note}; {bare}; {}", check("bare"))), "1");
    run(
        guest,
        &format!(
            "{note}\n{LVM_SNAPSHOT}e2fsck -E journal_only -p /dev/vg/backup; e2fsck -fn /dev/vg/backup"
        ),
    );
    assert_eq!(run(guest, &check("backup")), "0");
    run(guest, &format!("{note}\n{FROZEN_SNAPSHOT}e2fsck -fn /dev/vg/frozen"));
    assert_eq!(run(guest, &check("frozen")), "0");
    run(guest, "await_writes");
    assert!(dirty_bytes(guest, "db") > 0, "write-back has not come back");
}

fn upgrade(guest: &mut Guest) {
    let process = "systemctl show --property MainPID ringcache writer";
    let before = run(guest, process);
    run(guest, &format!("{UPGRADE}await_writes"));
    let same =
        before.lines().zip(run(guest, process).lines()).map(|it| it.0 == it.1).collect::<Vec<_>>();
    assert_eq!(same, [false, true, true], "the daemon is new, and the writer has gone on");
}

#[test]
fn through_ten_shutdowns_and_power_cuts_a_service_always_finds_its_data() {
    needs_guest!();
    let machine = set_up();
    for round in 0..10 {
        let mut guest = boot_with_all_data(&machine);
        match round {
            1 => take_snapshots(&mut guest),
            3 => upgrade(&mut guest),
            _ => {}
        }
        assert!(dirty_bytes(&mut guest, "data") > 0);
        guest.assert_healthy();
        if round % 2 == 0 {
            guest.shut_down();
            assert_eq!(
                machine.0.scratch.read_to_string("writer-stops").lines().count(),
                round / 2 + 1
            );
        }
    }
    let mut guest = boot_with_all_data(&machine);
    run(
        &mut guest,
        "systemctl stop writer
        check_files < fsynced
        umount /srv /photos /home /var/lib/db /vault /var/mail
        for label in data photos home db vault mail; do e2fsck -fn /dev/disk/by-label/$label; done",
    );
}

/// Whether udev has left the raw disks to LVM, md, btrfs, or a mount by label or UUID.
const OFFERED: &str =
    "ls /dev/disk/by-label /dev/mapper | grep -Ex 'data|photos|tree|pool-home|vault|db' || true
    grep -o '^md[0-9]*' /proc/mdstat || true
    udevadm info --query property ${DISKS}2-part3 | grep BTRFS || true
    ls /dev/disk/by-uuid | grep -Fx $(blkid -p -o value -s UUID ${DISKS}1) || true";

#[test]
fn without_its_ssd_or_a_disk_it_boots_and_no_incomplete_disk_is_offered() {
    needs_guest!();
    let mut machine = set_up();
    let mut guest = boot_with_all_data(&machine);
    let targets = run(
        &mut guest,
        "readlink -f /dev/disk/by-label/{data,photos,tree,db,mail}; ls /sys/block/md*/slaves",
    );
    assert!(targets.lines().all(|it| it.contains("ublkb")), "{targets}");
    run(&mut guest, "systemctl stop writer");
    assert_eq!(traps(&mut guest), "");
    doctor_finds_each_trap(&mut guest);
    run(
        &mut guest,
        &format!(
            "{NEEDS_ITS_DATA}printf '[Service]\\nExecStart=sleep inf\\n[Install]\\nWantedBy=multi-user.target' | add_to /etc/systemd/system/example.service
            systemctl --quiet --no-reload enable example
            systemctl --quiet --no-reload disable writer
            shorten_timeouts 40"
        ),
    );
    assert!(dirty_bytes(&mut guest, "pv") > 0);
    guest.shut_down();

    let ssd = machine.unplug(SSD);
    let mut guest = machine.boot();
    assert_eq!(run(&mut guest, OFFERED), "");
    run(
        &mut guest,
        "vgchange -ay >&2; test ! -e /dev/pool/home; refused systemctl is-active example",
    );
    mentions(&run(&mut guest, "journalctl --boot --unit ringcache"), &["may hold dirty data"]);
    guest.shut_down();

    machine.plug_in(ssd);
    let data = machine.unplug(DATA);
    // This initramfs knows no cached disks, and assembles what is on them.
    let at = |name: &str| machine.0.scratch.path(name);
    std::fs::copy(at("old-initramfs"), at("initramfs")).unwrap();
    let mut guest = machine.boot();
    let verdict = run(
        &mut guest,
        "grep -Ev '^/(srv|photos|home)' fsynced | check_files; refused ringcache status --check",
    );
    mentions(&verdict, &["data", "missing"]);
    run(
        &mut guest,
        "refused systemctl is-active example
        dmsetup info pool-home; test ! -e /dev/disk/by-label/home; mount /home; refused mountpoint /home
        journalctl --boot --unit ringcache --grep 'disk pv: .* is in use'
        cp /boot/initrd.img-* initramfs",
    );
    guest.shut_down();

    machine.plug_in(data);
    let mut guest = machine.boot();
    run(
        &mut guest,
        &format!(
            "check_files < fsynced; ringcache status --check; systemctl is-active example
            {DRAIN_AT_STOP}systemctl reload ringcache
            write_round 1 /srv /photos /home /var/lib/db /vault /var/mail"
        ),
    );
    guest.shut_down();

    machine.unplug(SSD);
    let mut guest = machine.boot();
    run(&mut guest, "await mountpoint -q /vault; check_files < fsynced");
    assert_eq!(
        json(&mut guest, "ringcache status --json data")["disks"][0]["faults"][0],
        "cache-missing"
    );
    // A process that nothing stops keeps a filesystem busy, and goes on writing.
    run(
        &mut guest,
        "sed -i 's/+ 100/+ 3/' /usr/lib/ringcache/unmount-on-stop
        systemd-run -p DefaultDependencies=no -p WorkingDirectory=/ bash -c 'cd /srv; while :; do date > busy; sync busy; sleep 1; done'",
    );
    guest.shut_down_in_spite_of(&["Failed unmounting"]);
}

fn doctor_finds_each_trap(guest: &mut Guest) {
    run(
        guest,
        "cp -a /etc/fstab /etc/lvm/lvmlocal.conf /tmp
        sed -i 's|^/dev/ringcache/data|LABEL=data|; s|,x-systemd.after=ringcache.service||' /etc/fstab
        sed -i /global_filter/d /etc/lvm/lvmlocal.conf",
    );
    mentions(
        &traps(guest),
        &["/srv comes from /dev/disk/by-label/data", "/home is on a cached disk", "LVM sees"],
    );
    run(
        guest,
        "sed -i 's/use_devicesfile = 0/use_devicesfile = 1/' /etc/lvm/lvmlocal.conf
        mkdir -p /etc/lvm/devices; touch /etc/lvm/devices/system.devices",
    );
    mentions(&traps(guest), &["use_devicesfile = 0"]);
    run(guest, "cp -a /tmp/fstab /etc; cp -a /tmp/lvmlocal.conf /etc/lvm; rm -r /etc/lvm/devices");
}
