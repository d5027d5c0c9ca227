//! The kernel needs the daemon to free memory, so the daemon must never wait for that.

use support::guest::Machine;
use support::{MIB, needs_guest};

use super::{DEVICE, SERVE};

#[test]
fn heavy_buffered_writes_with_little_memory_finish() {
    needs_guest!();
    let machine = Machine { memory_mib: 320, ..Machine::with_disks(&[1024 * MIB, 32 * MIB]) };
    let mut guest = machine.boot();
    // With these limits dirty pages fill the memory, and reclaim has to wait for the device.
    let reclaimed_pages = guest.run(&format!(
        "{SERVE} --ublk --mode write-back
        mkfs.ext4 -q -b4096 {DEVICE}
        mount {DEVICE} /mnt
        echo 90 > /proc/sys/vm/dirty_ratio
        echo 80 > /proc/sys/vm/dirty_background_ratio
        for n in 1 2 3; do spawn writer$n dd if=/dev/zero of=/mnt/$n bs=1M count=100; done
        for n in 1 2 3; do finish writer$n; done
        ringcache status > /dev/null
        umount /mnt
        e2fsck -fn {DEVICE} > /dev/null
        stop_daemon
        echo $(($(sed -n 's/^pgsteal_file //p' /proc/vmstat)))"
    ));
    assert!(reclaimed_pages.parse::<u64>().unwrap() > 100 * MIB / 4096, "{reclaimed_pages}");
    assert!(!guest.read("daemon.log").contains("CAP_"), "{}", guest.read("daemon.log"));
    guest.assert_healthy();
}

#[test]
fn a_full_queue_on_slow_devices_fits_in_the_memory_taken_at_the_start() {
    needs_guest!();
    let mut machine = Machine::with_disks(&[512 * MIB, 128 * MIB]);
    for drive in machine.arguments.iter_mut().filter(|it| it.contains("if=none")) {
        drive.push_str(&format!(",throttling.bps-write={}", 20 * MIB));
    }
    let mut guest = machine.boot();
    let heap = "grep -F '[heap]' /proc/$(< /run/daemon.pid)/maps";
    let options = "--ublk --mode write-back --admission on-miss";
    let heap_at_start = guest.run(&format!("{SERVE} {options}\n{heap}"));
    let heap_at_end = guest.run(&format!(
        "fio --filename={DEVICE} --ioengine=libaio --direct=1 --iodepth=64 --stonewall \
            --name=mixed --rw=randrw --bsrange=4k-256k --io_size=96m \
            --name=long --rw=randrw --bs=256k --io_size=192m > /dev/null
        {heap}"
    ));
    assert_eq!(heap_at_end, heap_at_start, "the daemon has asked the kernel for more");
    guest.assert_healthy();
}
