//! The probe on another kernel than the host's.

use support::needs_guest;

use super::machine;

#[test]
fn the_same_probe_object_loads_and_counts_right() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let report = guest.json(
        "spawn observe sh -c 'exec ringcache observe /dev/vda --sample 1 --json --advice --sizes 4M > /run/report'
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
    assert!(report["advice"]["command"].as_str().is_none_or(|it| it.ends_with(" --ublk")));
    guest.assert_healthy();
}
