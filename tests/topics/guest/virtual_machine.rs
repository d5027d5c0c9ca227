//! The daemon runs on the host, and the guest has its disk through vhost-user-blk.

use support::guest::Machine;
use support::{Host, MIB, Run, eventually, mentions, needs_guest, noise, workspace_root};

const SERVE: &str = "--disk vm=vm.img --cache cache.img --cache-size 32M --ram 4M --mode write-back \
    --vhost-user-blk --one-writer";
const MEMORY_MIB: u64 = 512;

/// With the arguments that the manual gives.
fn machine(host: &Host) -> Machine {
    let manual = std::fs::read_to_string(workspace_root().join("docs/vm-hosts.md")).unwrap();
    let line =
        manual.split_once("qemu-system-x86_64 -m 4G").unwrap().1.split_once("...").unwrap().0;
    let line = line.replace("/run/ringcache", host.path("run").to_str().unwrap());
    let line = line
        .replace("4G", &format!("{MEMORY_MIB}M"))
        .replace("chardev=vm", "chardev=vm,num-queues=4");
    let arguments = line.split_whitespace().filter(|&it| it != "\\").map(str::to_owned).collect();
    Machine { memory_mib: MEMORY_MIB, arguments, ..Machine::with_disks(&[]) }
}

#[test]
fn ext4_outlives_ten_kills_of_the_daemon_and_a_kill_of_the_guest() {
    needs_guest!();
    let host = Host::new();
    host.sparse_file("vm.img", 192 * MIB);
    let (mut daemon, machine) = (host.start(SERVE), machine(&host));
    machine.scratch.write("noise", noise(1, 4 * MIB));
    let mut guest = machine.boot();
    let facts = "cd /sys/block/vda; echo $(< serial) $(cd queue; cat {logical,physical}_block_size write_cache)";
    assert_eq!(guest.run(facts), "vm 512 4096 write back");
    let twin = self::machine(&host);
    let refusal = twin.boot_with(std::path::Path::new("/usr/bin/true")).err().unwrap();
    mentions(&format!("{refusal:#}"), &["QEMU has ended"]);

    guest.run(
        "mkfs.ext4 -q -b4096 /dev/vda; mount -o discard /dev/vda /mnt
        load() {
            until [ -e /share/enough ]; do
                fio --name=load --filename=/mnt/load --size=24m --rw=randwrite --bsrange=4k-128k \
                    --ioengine=libaio --direct=1 --iodepth=16 --fsync=64 --verify=crc32c \
                    --verify_backlog=64 --verify_fatal=1 --randseed=$RANDOM --unlink=1 || return
            done
        }
        cd /tmp; spawn load load",
    );
    for round in 0..11 {
        let is_busy =
            eventually(|| daemon.count("vm", "writes") > 100 && daemon.count("vm", "reads") > 0);
        assert!(is_busy, "round {round}: {}{}", guest.read("load.log"), guest.read("console.log"));
        if round < 10 {
            daemon.kill()
        } else {
            drop(daemon.stop())
        }
        daemon = host.start(SERVE);
    }
    machine.scratch.write("enough", "");
    guest.run("finish load");
    host.resize("vm.img", 256 * MIB);
    host.control("resize vm").succeeds();
    guest.run(
        "await grep -qx 524288 /sys/block/vda/size
        for how in -f -fz; do blkdiscard $how -o 200M -l 1M /dev/vda; done",
    );
    let counts = ["discard", "write_zeroes", "flush"]
        .map(|op| daemon.metric("requests_total", &format!("disk=vm op={op}")));
    assert!(counts.iter().all(|&it| it > 0.0), "{counts:?}");

    let part = "dd if=/share/noise bs=100k count=3 iflag=skip_bytes skip=$((n * 1001)) status=none";
    guest.run(&format!(
        "writer() {{
            for ((n = 1; ; n++)); do
                {part} of=/mnt/$n conv=fsync || return
                echo $n >> /share/fsynced
            done
        }}
        spawn writer writer"
    ));
    assert!(eventually(|| guest.read("fsynced").lines().count() >= 25));
    guest.assert_healthy();
    drop(guest);
    daemon.kill();

    let daemon = host.start(SERVE);
    assert!(daemon.count("vm", "dirty_bytes") > 0);
    let mut guest = machine.boot();
    guest.run(&format!(
        "mount /dev/vda /mnt
        for n in $(< /share/fsynced); do {part} | cmp - /mnt/$n; done
        umount /mnt
        e2fsck -fn /dev/vda"
    ));
    guest.assert_healthy();

    host.control("drain vm").succeeds();
    daemon.stop();
    host.write_at("vm.img", 0, &[1; 512]);
    let daemon = host.start(SERVE);
    mentions(
        &guest.run("refused dd if=/dev/vda of=/dev/null count=1 iflag=direct"),
        &["Input/output"],
    );
    daemon.shows_fault("vm", "guest-fenced", "may have changed");
}
