//! A cluster's disk as a block device. All roles and etcd run in the one guest.

use support::guest::Machine;
use support::{MIB, needs_guest, noise};

use super::DEVICE;

const ETCD: &str = "--etcd http://127.0.0.1:2379";

#[test]
fn a_filesystem_on_a_gateway_outlives_restarts_of_the_gateway_and_the_home() {
    needs_guest!();
    let machine = Machine::with_disks(&[32 * MIB]);
    machine.scratch.write("noise", noise(1, 2 * MIB));
    let mut guest = machine.boot();
    let member = |role: &str, flags: &str| {
        format!(
            "spawn {role} ringcache {role} {ETCD} --run-dir /run/{role} --state-dir /run/{role}.state \
                --metrics off {flags}
            await grep -q 'INFO ready' /share/{role}.log"
        )
    };
    let home = format!("serve {ETCD} --disk data=/dev/vda --ram 1M --probe off");
    let (node, gateway) = (member("node", "--layer a --ram 8M"), member("gateway", "--ublk"));
    guest.run(&format!(
        "spawn etcd etcd --data-dir /run/etcd --listen-client-urls http://127.0.0.1:2379 \
            --advertise-client-urls http://127.0.0.1:2379 --listen-peer-urls http://127.0.0.1:2380
        await grep -q 'ready to serve client requests' /share/etcd.log
        {home}; {node}; {gateway}
        mkfs.ext4 -q -b4096 {DEVICE}
        mount {DEVICE} /mnt
        cp /share/noise /mnt/first"
    ));
    guest.run(&format!(
        "signal KILL gateway
        finish gateway || true
        spawn copy dd if=/share/noise of=/mnt/second bs=64k oflag=direct
        {gateway}
        finish copy
        stop_daemon
        spawn copy dd if=/share/noise of=/mnt/third bs=64k oflag=direct
        {home}
        finish copy"
    ));
    guest.run(&format!(
        "is_from_the_node() {{
            for name in first second third; do
                dd if=/mnt/$name bs=64k iflag=direct | cmp - /share/noise || exit 1
            done
            grep -q '\"node_bytes\": *[1-9]' <(ringcache status --json --run-dir /run/gateway)
        }}
        await is_from_the_node
        umount /mnt
        signal TERM gateway
        finish gateway
        test ! -e {DEVICE}
        stop_daemon
        e2fsck -fn /dev/vda"
    ));
    // A writer that has closed the home's block device does not keep a gateway out.
    guest.run(&format!(
        "{home} --ublk --one-writer; {}
        dd if=/share/noise of={DEVICE} count=1 oflag=direct conv=notrunc
        nbdcopy /share/noise 'nbd+unix:///data?socket=/run/gateway/nbd.sock'",
        member("gateway", "")
    ));
    guest.assert_healthy();
}
