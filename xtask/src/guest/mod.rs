//! Unpacks QEMU, a kernel and the guest's tools under target/guest. None of them is installed.

mod debian;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use support::guest::Kit;

use crate::packages::as_root;
use crate::shell::{announce, output_of, run};

/// It depends on the current kernel. Debian 12's default one has no ublk.
const KERNEL: &str = "linux-image-6.12-amd64";
const PACKAGES: &str = "bcache-tools btrfs-progs busybox-static dmsetup lvm2 nbd-client qemu-system-common \
    qemu-system-data qemu-system-x86 seabios xfsprogs";
const MODULES: &str = "9p 9pnet_virtio algif_skcipher bcache btrfs crc32c_generic dm-cache-smq \
    dm-crypt dm-flakey dm-snapshot dm-thin-pool dm-writecache ecb ext4 fuse iscsi_tcp loop nbd raid0 \
    raid1 scsi_debug sd_mod ublk_drv virtio_blk xfs xts";

/// Mounts the scratch folder, and runs what the tests have put there.
const INIT: &str = "#!/bin/busybox sh
set -e
busybox mkdir /proc /share
busybox mount -t proc proc /proc
busybox modprobe -a 9pnet_virtio 9p
busybox mount -t 9p -o trans=virtio,msize=512000 share /share
exec busybox sh -e /share/init.sh
";

pub fn fetch_if_missing() -> Result<()> {
    let wanted = [KERNEL, PACKAGES, MODULES, INIT, debian::PACKAGES, debian::SCRIPT].join("\n");
    let kit = Kit::locate();
    if fs::read_to_string(kit.stamp()).is_ok_and(|found| found == wanted) {
        return Ok(());
    }
    announce(&format!("Unpacking in {}: {KERNEL} {PACKAGES}", kit.folder.display()));
    fetch(&kit).context(
        "cannot prepare the guest, which needs Debian 12 on x86-64 with its security updates; \
         `cargo xtask test --quick` does without",
    )?;
    Ok(fs::write(kit.stamp(), wanted)?)
}

fn fetch(kit: &Kit) -> Result<()> {
    if kit.folder.exists() {
        fs::remove_dir_all(&kit.folder)?;
    }
    // Old lists name kernels that the mirrors have dropped. One broken source need not stop us.
    let _ = run(as_root("apt-get").args(["-qq", "update"]));
    unpack(&with_missing_dependencies()?, &kit.tools())?;

    let depends = output_of(Command::new("apt-cache").args(["depends", KERNEL]));
    let mut words = depends.iter().flat_map(|text| text.split_whitespace());
    let image = words.find(|word| word.starts_with("linux-image-") && *word != KERNEL);
    let image = image.with_context(|| format!("apt knows no {KERNEL}"))?;
    let (unpacked, release) = (kit.folder.join("kernel"), image.replace("linux-image-", ""));
    unpack(&BTreeSet::from([image.to_owned()]), &unpacked)?;
    fs::rename(unpacked.join(format!("boot/vmlinuz-{release}")), kit.kernel())?;
    let modules = make_initramfs(kit, &unpacked, &release)?;
    debian::make_image(kit, &unpacked, &modules, &release)?;
    Ok(fs::remove_dir_all(unpacked)?)
}

/// What this machine has already is used from there.
fn with_missing_dependencies() -> Result<BTreeSet<String>> {
    let mut simulate = Command::new("apt-get");
    simulate.args(["--simulate", "install", "--no-install-recommends"]);
    let plan = output_of(simulate.args(PACKAGES.split_whitespace()));
    let plan = plan.with_context(|| format!("{simulate:?} failed"))?;
    let missing = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    Ok(missing.chain(PACKAGES.split_whitespace()).map(str::to_owned).collect())
}

fn unpack(packages: &BTreeSet<String>, folder: &Path) -> Result<()> {
    let archives = folder.with_extension("debs");
    fs::create_dir_all(&archives)?;
    let mut download = Command::new("apt-get");
    run(download
        .args(["-qq", "-oAcquire::Retries=3", "download"])
        .args(packages)
        .current_dir(&archives))?;
    for archive in fs::read_dir(&archives)? {
        run(Command::new("dpkg-deb").arg("--extract").arg(archive?.path()).arg(folder))?;
    }
    Ok(fs::remove_dir_all(archives)?)
}

/// BusyBox and the modules. Returns the folder of those.
fn make_initramfs(kit: &Kit, kernel: &Path, release: &str) -> Result<PathBuf> {
    let (root, busybox) = (kernel.join("initramfs"), kit.tools().join("bin/busybox"));
    let modules = root.join("lib/modules").join(release);
    fs::create_dir_all(&modules)?;
    fs::create_dir_all(root.join("bin"))?;
    fs::copy(&busybox, root.join("bin/busybox"))?;
    fs::write(root.join("init"), INIT)?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;

    let mut available: BTreeMap<String, PathBuf> = BTreeMap::new();
    find_modules(&kernel.join("lib/modules"), &mut available)?;
    let mut wanted: Vec<String> = MODULES.split_whitespace().map(str::to_owned).collect();
    while let Some(name) = wanted.pop() {
        // A module without a file is built in, or has been taken already.
        let Some(path) = available.remove(&name) else { continue };
        let module = Command::new(&busybox).arg("xzcat").arg(&path).output()?;
        ensure!(module.status.success(), "cannot decompress {}", path.display());
        let mut fields = module.stdout.split(|&byte| byte == 0);
        let depends = fields.find_map(|field| field.strip_prefix(b"depends=")).unwrap_or_default();
        wanted.extend(String::from_utf8_lossy(depends).split(',').map(str::to_owned));
        fs::write(modules.join(format!("{name}.ko")), module.stdout)?;
    }
    run(Command::new(&busybox).args(["depmod", "-b"]).arg(&root).arg(release))?;
    let pack = r#"find . | "$0" cpio -o -H newc -R 0:0 > "$1""#;
    run(Command::new("sh")
        .args(["-c", pack])
        .arg(&busybox)
        .arg(kit.initramfs())
        .current_dir(root))?;
    Ok(modules)
}

fn find_modules(folder: &Path, found: &mut BTreeMap<String, PathBuf>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            find_modules(&entry.path(), found)?;
        } else if let Some(name) = entry.file_name().to_string_lossy().strip_suffix(".ko.xz") {
            found.insert(name.to_owned(), entry.path());
        }
    }
    Ok(())
}
