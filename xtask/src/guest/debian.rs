//! Makes the image of a small Debian system, with systemd and an initramfs of its own.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use support::guest::Kit;

use crate::packages::{as_root, install_missing, package};
use crate::shell::{announce, output_of, run};

pub const PACKAGES: &str = "btrfs-progs busybox cryptsetup e2fsprogs fdisk ifupdown initramfs-tools \
    kmod lvm2 mdadm nbdkit open-iscsi systemd-sysv tgt udev zfs-fuse";
pub const SCRIPT: &str = include_str!("debian.sh");

/// This machine's own sources of Debian's packages.
fn sources() -> Result<Vec<String>> {
    let mut list = Command::new("apt-get");
    list.args(["indextargets", "--format", "deb $(REPO_URI) $(RELEASE) main"]);
    list.args(["Origin: Debian", "Component: main", "Created-By: Packages"]);
    let lines = output_of(&mut list).filter(|it| !it.is_empty());
    Ok(lines.context("apt knows no source of Debian's")?.lines().map(str::to_owned).collect())
}

/// `kernel` is the unpacked kernel package, and `modules` the folder of those that guests use.
pub fn make_image(kit: &Kit, kernel: &Path, modules: &Path, release: &str) -> Result<()> {
    install_missing(&[package("mmdebstrap", "mmdebstrap")])?;
    announce("Making a Debian system for the guest");
    let mut make = as_root("sh");
    make.args(["-ec", SCRIPT, "sh", PACKAGES, release]).args([kernel, modules]);
    run(make.args([kit.debian_image(), kit.debian_initramfs()]).args(sources()?))
}
