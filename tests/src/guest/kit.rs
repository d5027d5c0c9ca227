//! Where `cargo xtask` unpacks what a guest needs.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::workspace_root;

pub struct Kit {
    pub folder: PathBuf,
}

impl Kit {
    pub fn locate() -> Self {
        Self { folder: workspace_root().join("target/guest") }
    }

    /// Written last, so that it marks a whole kit.
    pub fn stamp(&self) -> PathBuf {
        self.folder.join("stamp")
    }

    pub fn kernel(&self) -> PathBuf {
        self.folder.join("vmlinuz")
    }

    pub fn initramfs(&self) -> PathBuf {
        self.folder.join("initramfs.cpio")
    }

    /// The root filesystem of a Debian system.
    pub fn debian_image(&self) -> PathBuf {
        self.folder.join("debian.img")
    }

    pub fn debian_initramfs(&self) -> PathBuf {
        self.folder.join("debian-initramfs.gz")
    }

    /// The files of Debian's packages, for the host and the guest alike.
    pub fn tools(&self) -> PathBuf {
        self.folder.join("tools")
    }

    /// Emulated, so that it behaves the same everywhere and needs no privilege. It has no network.
    /// With a second processor, QEMU can miss the kernel patching its own code, which crashes it.
    pub(super) fn qemu(&self, initramfs: &Path, parameters: &str) -> Command {
        let tools = self.tools();
        let libraries = ["usr/lib", "lib"].map(|it| tools.join(it).join("x86_64-linux-gnu"));
        let mut qemu = Command::new(tools.join("usr/bin/qemu-system-x86_64"));
        qemu.env("QEMU_MODULE_DIR", libraries[0].join("qemu"));
        qemu.env("LD_LIBRARY_PATH", std::env::join_paths(libraries).expect("paths have no colon"));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            qemu.arg("-L").arg(tools.join(firmware));
        }
        let machine =
            "-accel tcg -M q35 -cpu Nehalem -nodefaults -nic none -display none -no-reboot";
        qemu.args(machine.split(' ')).arg("-kernel").arg(self.kernel());
        qemu.arg("-initrd").arg(initramfs);
        // The timer's check fails at random on a busy host. With random addresses, QEMU would
        // translate each program's code anew at every run.
        let common = "console=ttyS0 loglevel=5 panic=-1 mitigations=off no_timer_check norandmaps \
                      init_on_alloc=0 cryptomgr.notests";
        qemu.args(["-append", &format!("{common} {parameters}")]);
        qemu
    }
}
