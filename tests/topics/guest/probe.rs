//! The probe on another kernel than the host's.

use support::needs_guest;

use super::machine;

#[test]
fn the_same_probe_object_counts_right_and_the_advice_finds_ublk() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let report = guest.json(
        "spawn observe sh -c 'exec ringcache observe /dev/vda --sample 1 --json > /run/report'
        await grep -q observing /share/observe.log
        dd if=/dev/vda of=/dev/null iflag=direct bs=8k count=300
        dd if=/dev/zero of=/dev/vda oflag=direct bs=4k count=100 conv=fsync
        dd if=/dev/vdb of=/dev/null iflag=direct bs=4k count=50
        signal INT observe
        finish observe
        cat /run/report",
    );
    let disk = &report["disks"][0];
    let counts = ["reads", "read_bytes", "writes", "write_bytes"].map(|key| disk[key].as_u64());
    assert_eq!(counts, [300, 300 * 8192, 100, 100 * 4096].map(Some), "{report}");
    assert_eq!([&disk["flushes"], &report["dropped_events"]], [1, 0]);

    let report = guest.json(
        "modprobe ublk_drv
        (echo time_us,op,offset,length; for n in $(seq 20); do echo $n,R,$((n % 2))024000000,4096; done) |
            ringcache analyze - --json --advice --sizes 4M 2> /dev/null",
    );
    assert!(report["advice"]["command"].as_str().unwrap().ends_with("4M --ublk"), "{report}");
    guest.assert_healthy();
}
