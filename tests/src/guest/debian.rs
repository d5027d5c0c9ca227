//! A machine that boots Debian from a disk of its own, through its initramfs and systemd.

use std::process::Command;
use std::time::{Duration, Instant};

use super::{Guest, Kit, Machine};
use crate::Run;

/// What the console shows when systemd gives up on something, or has to break a cycle.
const SIGNS_OF_TROUBLE: [&str; 8] = [
    "ordering cycle",
    "Failed unmounting",
    "Failed to stop",
    "timed out. Killing",
    "timed out. Terminating",
    "Timed out waiting for sync",
    "Unable to finalize",
    "emergency mode",
];

pub struct DebianMachine(pub Machine);

impl DebianMachine {
    /// Each disk is `/dev/disk/by-id/virtio-diskN`, from 0, and is volatile.
    pub fn with_disks(sizes_bytes: &[u64]) -> Self {
        let (kit, machine) = (Kit::locate(), Machine::with_volatile_disks(sizes_bytes));
        let mut create = Command::new("qemu-img");
        create.args(["create", "-fqcow2", "-Fraw", "-b"]).arg(kit.debian_image());
        create.arg(machine.scratch.path("root")).succeeds();
        // A script may replace it.
        std::fs::copy(kit.debian_initramfs(), machine.scratch.path("initramfs")).unwrap();
        Self(machine)
    }

    /// Returns once the boot is complete, whether or not all of it has worked.
    #[track_caller]
    pub fn boot(&self) -> Guest<'_> {
        let parameters = "root=/dev/vda rw fsck.repair=preen systemd.show_status=yes systemd.status_unit_format=name";
        let mut qemu = Kit::locate().qemu(&self.0.scratch.path("initramfs"), parameters);
        qemu.args(["-drive", "id=root,file=root,if=none,format=qcow2,cache=unsafe"]);
        qemu.args(["-device", "virtio-blk-pci,drive=root"]);
        let mut guest = self.0.start(qemu).unwrap();
        guest.run("systemctl is-system-running --wait || true");
        guest
    }

    /// Takes a disk out until the result is given to `plug_in`.
    pub fn unplug(&mut self, disk: usize) -> Vec<String> {
        let id = format!("id=disk{disk},");
        let at = self.0.arguments.iter().position(|it| it.starts_with(&id)).unwrap();
        self.0.arguments.drain(at - 1..at + 3).collect()
    }

    /// It comes last, so the kernel gives it another name than before.
    pub fn plug_in(&mut self, disk: Vec<String>) {
        self.0.arguments.extend(disk);
    }
}

impl Guest<'_> {
    /// Shuts a Debian system down, and expects that nothing has had to be given up on.
    #[track_caller]
    pub fn shut_down(self) {
        self.shut_down_in_spite_of(&[]);
    }

    /// The console may show these signs of trouble.
    #[track_caller]
    pub fn shut_down_in_spite_of(mut self, expected: &[&str]) {
        self.send("systemctl --no-block reboot").unwrap();
        let started = Instant::now();
        while self.qemu.is_running() {
            assert!(started.elapsed() < self.machine.patience, "the shutdown hangs{}", self.logs());
            std::thread::sleep(Duration::from_millis(50));
        }
        let console = self.read("console.log");
        assert!(console.contains("reboot: Restarting system"), "no reboot{}", self.logs());
        for sign in SIGNS_OF_TROUBLE.into_iter().filter(|it| !expected.contains(it)) {
            assert!(!console.contains(sign), "{sign:?} on the console:\n{console}");
        }
    }
}
