//! `cargo xtask package`: a Debian package of the release binary and packaging/.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use support::{Process, Scratch, workspace_root};

use crate::packages::{self, Package, package};
use crate::shell::{announce, cargo, release_binary, run};

pub const TOOLS: &[Package] =
    &[package("binutils", "strip"), package("dpkg-dev", "dpkg-shlibdeps")];

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DOCS: &str = "usr/share/doc/ringcache";

/// Each file of packaging/, its folder in the package, and its mode.
const FILES: &[(&str, &str, u32)] = &[
    ("60-ringcache.rules", "usr/lib/udev/rules.d", 0o644),
    ("63-ringcache-raw.rules", "usr/lib/udev/rules.d", 0o644),
    ("debian/postinst", "DEBIAN", 0o755),
    ("debian/postrm", "DEBIAN", 0o755),
    ("debian/prerm", "DEBIAN", 0o755),
    ("debian/triggers", "DEBIAN", 0o644),
    ("gateway.toml", "etc/ringcache", 0o644),
    ("grafana-dashboard.json", "usr/share/ringcache", 0o644),
    ("node.toml", "etc/ringcache", 0o644),
    ("prometheus-alerts.yml", "usr/share/ringcache", 0o644),
    ("ringcache-gateway.service", "usr/lib/systemd/system", 0o644),
    ("ringcache-generator", "usr/lib/systemd/system-generators", 0o755),
    ("ringcache-node.service", "usr/lib/systemd/system", 0o644),
    ("ringcache.service", "usr/lib/systemd/system", 0o644),
    ("ringcache.toml", "etc/ringcache", 0o644),
    ("unmount-on-stop", "usr/lib/ringcache", 0o755),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/ringcache"),
    ("fish", "usr/share/fish/vendor_completions.d/ringcache.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_ringcache"),
];

const DESCRIPTION: &str = "self-tuning RAM and SSD cache for hard disks
 ringcache puts RAM and an SSD in front of hard disks, without reformatting
 them, and serves them as block devices or over NBD. An eBPF probe tells what
 a cache would give before anything is changed.";

#[derive(clap::Args)]
pub struct Args {
    /// Where to put it [default: target/debian]
    #[arg(long, value_name = "DIR")]
    out_dir: Option<PathBuf>,
    /// The package's Maintainer field, as NAME <ADDRESS>
    #[arg(long, default_value = "The ringcache project")]
    maintainer: String,
}

fn output(command: &mut Command) -> Result<String> {
    Process::spawn(command)?.wait().success()
}

/// The package's files, before they are packed.
struct Tree(PathBuf);

impl Tree {
    fn write(&self, name: &str, contents: impl AsRef<[u8]>, mode: u32) -> Result<()> {
        let path = self.0.join(name);
        fs::create_dir_all(path.parent().context("a file has a folder")?)?;
        fs::write(&path, contents)?;
        Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
    }

    fn copy(&self, source: &Path, folder: &str, mode: u32) -> Result<()> {
        let contents = fs::read(source).with_context(|| format!("{}", source.display()))?;
        let name = source.file_name().context("a file has a name")?;
        self.write(&format!("{folder}/{}", name.display()), contents, mode)
    }

    fn shell(&self, script: &str) -> Result<String> {
        Ok(output(Command::new("sh").args(["-ec", script]).current_dir(&self.0))?.trim().to_owned())
    }
}

pub fn build(args: &Args) -> Result<()> {
    packages::install_missing(TOOLS)?;
    let binary = release_binary()?;
    announce("Packing");
    let scratch = Scratch::try_new()?;
    let tree = Tree(scratch.path("debian/ringcache"));
    add_program(&tree, &binary)?;
    for (name, folder, mode) in FILES {
        tree.copy(&workspace_root().join("packaging").join(name), folder, *mode)?;
    }
    let hook = fs::read(workspace_root().join("packaging/initramfs-hook"))?;
    tree.write("usr/share/initramfs-tools/hooks/ringcache", hook, 0o755)?;
    add_manual(&tree, &workspace_root().join("docs"), DOCS)?;
    tree.write(&format!("{DOCS}/copyright"), copyright()?, 0o644)?;

    // dpkg-shlibdeps wants to be in a source package.
    scratch.write("debian/control", "");
    let libraries = tree.shell("cd ../..; dpkg-shlibdeps -O debian/ringcache/usr/bin/ringcache")?;
    let libraries = libraries.trim_start_matches("shlibs:Depends=");
    let architecture = tree.shell("dpkg --print-architecture")?;
    let size_kib = tree.shell("du -sk --apparent-size --exclude DEBIAN . | cut -f1")?;
    let control = format!(
        "Package: ringcache\nVersion: {VERSION}\nArchitecture: {architecture}\nMaintainer: {}\n\
         Installed-Size: {size_kib}\nDepends: {libraries}\nRecommends: kmod, udev\n\
         Suggests: nbd-client\nSection: admin\nPriority: optional\nDescription: {DESCRIPTION}\n",
        args.maintainer
    );
    tree.write("DEBIAN/control", control, 0o644)?;
    tree.write(
        "DEBIAN/conffiles",
        tree.shell("find etc -type f -printf '/%p\\n' | sort")? + "\n",
        0o644,
    )?;
    let sums = tree.shell("find usr -type f | sort | xargs -d '\n' md5sum")?;
    tree.write("DEBIAN/md5sums", sums + "\n", 0o644)?;
    // Whatever the umask was.
    tree.shell("chmod -R u=rwX,go=rX .")?;

    let folder = args.out_dir.clone().unwrap_or_else(|| workspace_root().join("target/debian"));
    fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let path = folder.join(format!("ringcache_{VERSION}_{architecture}.deb"));
    let options = ["--root-owner-group", "-Zgzip", "-z6", "--build"];
    output(Command::new("dpkg-deb").args(options).arg(&tree.0).arg(&path))?;
    println!("{}", path.display());
    Ok(())
}

/// The binary describes itself, so the pages and completions need no other build.
fn add_program(tree: &Tree, binary: &Path) -> Result<()> {
    fs::create_dir_all(tree.0.join("usr/bin"))?;
    // Symbols stay, so that a backtrace has names.
    let stripped = tree.0.join("usr/bin/ringcache");
    run(Command::new("strip").args(["--strip-debug", "-o"]).arg(stripped).arg(binary))?;
    tree.shell("usr/bin/ringcache generate man usr/share/man/man1; gzip -9n usr/share/man/man1/*")?;
    COMPLETIONS.into_iter().try_for_each(|(shell, name)| {
        let script = tree.shell(&format!("usr/bin/ringcache generate completions {shell}"))?;
        tree.write(name, script + "\n", 0o644)
    })
}

fn add_manual(tree: &Tree, source: &Path, folder: &str) -> Result<()> {
    fs::read_dir(source)?.try_for_each(|entry| match entry? {
        entry if entry.path().is_dir() => {
            add_manual(tree, &entry.path(), &format!("{folder}/{}", entry.file_name().display()))
        }
        entry => tree.copy(&entry.path(), folder, 0o644),
    })
}

fn copyright() -> Result<String> {
    let mut list = cargo("tree --locked --package cache-daemon --edges normal --prefix none");
    let list = output(list.args(["--format", "{p}|{l}"]))?;
    // The workspace's own crates come with their path.
    let crates = list.lines().filter(|line| !line.contains("(/") && !line.contains("(*)"));
    let crates: BTreeSet<String> = crates.map(|line| line.replace('|', ": ") + "\n").collect();
    Ok(format!(
        "ringcache is under the MIT licence below, or under Apache-2.0, at your option. Its probe\n\
         is under the MIT licence or GPL-2.0. See also /usr/share/common-licenses.\n\n{}\n\
         It is built from these crates, each under its own licence:\n\n{}",
        fs::read_to_string(workspace_root().join("LICENSE-MIT"))?,
        String::from_iter(crates)
    ))
}
