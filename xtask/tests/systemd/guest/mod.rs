//! Each test has a machine of its own, with the package installed.

mod local;
mod networked;

use std::process::Command;

use serde_json::Value;
use support::guest::{DebianMachine, Guest};
use support::{BINARY_VARIABLE, MIB, Run, ringcache};

/// The package of the binary under test is in /share.
fn machine(sizes_mib: &[u64]) -> DebianMachine {
    let machine = DebianMachine::with_disks(&Vec::from_iter(sizes_mib.iter().map(|it| it * MIB)));
    let mut xtask = Command::new(env!("CARGO_BIN_EXE_xtask"));
    xtask.args(["package", "--out-dir"]).arg(machine.0.scratch.root());
    xtask.env(BINARY_VARIABLE, ringcache().get_program()).succeeds();
    machine.0.scratch.write("host.sh", include_str!("host.sh"));
    machine
}

/// Each refresh of the initramfs takes long under emulation, so only a recipe makes one.
const INSTALL: &str =
    "sed -i s/^update_initramfs=yes/update_initramfs=no/ /etc/initramfs-tools/update-initramfs.conf
    dpkg --install /share/ringcache_*.deb
    printf 'ublk = true\\nmode = \"write-back\"\\nram = \"4M\"\\n' > $CONFIG";

#[track_caller]
fn run(guest: &mut Guest, script: &str) -> String {
    let logs = "journalctl --boot --no-pager --output short-monotonic > /share/journal.log";
    guest.run(&format!(". /share/host.sh; cd /share; trap '[ $? = 0 ] || {logs}' EXIT\n{script}"))
}

#[track_caller]
fn json(guest: &mut Guest, script: &str) -> Value {
    serde_json::from_str(&run(guest, script)).unwrap()
}

/// What `doctor` has against the host's set-up.
#[track_caller]
fn traps(guest: &mut Guest) -> String {
    let report = json(guest, "ringcache doctor --json");
    let checks = report["checks"].as_array().unwrap().iter();
    let is_setup = |it: &&Value| {
        ["configuration", "fstab", "udev", "lvm"].iter().any(|name| it["name"] == *name)
    };
    let failed = checks.filter(is_setup).filter(|it| it["ok"] == false);
    failed.map(|it| format!("{}; {}\n", it["found"], it["remedy"])).collect()
}

/// Expects a boot in which no unit has failed, and no service has found its folder empty.
/// The files that were fsynced since the last boot are whole.
#[track_caller]
fn boot_with_all_data(machine: &DebianMachine) -> Guest<'_> {
    let mut guest = machine.boot();
    run(
        &mut guest,
        "if journalctl --boot --grep 'ordering cycle' --quiet; then false; fi
        systemctl --failed >&2
        systemctl --quiet is-system-running
        touch checked
        tail -n +$(($(wc -l < checked) + 1)) fsynced | tee -a checked | check_files
        await_writes",
    );
    assert_eq!(guest.read("empty-mount-points"), "");
    guest
}
