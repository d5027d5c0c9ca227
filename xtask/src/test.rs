//! `cargo xtask test`: everything that CI checks.

use std::process::Command;

use anyhow::{Context, Result};
use support::{BINARY_VARIABLE, build_ringcache};

use crate::packages::{self, Package, package};
use crate::shell::{self, announce, cargo, output_of};
use crate::{guest, probe};

/// The real clients and tools that the tests drive.
const TOOLS: &[Package] = &[
    package("bsdutils", "script"),
    package("chromium", "chromium"),
    package("e2fsprogs", "e2fsck"),
    package("etcd-server", "etcd"),
    package("fio", "fio"),
    package("fuse3", "fusermount3"),
    package("iproute2", "ip"),
    package("libnbd-bin", "nbdfuse"),
    package("libvirt-clients", "virt-xml-validate"),
    package("libxml2-utils", "xmllint"),
    package("mount", "losetup"),
    package("nbdkit", "nbdkit"),
    package("openssl", "openssl"),
    package("prometheus", "prometheus"),
    package("qemu-utils", "qemu-io"),
    package("systemd", "systemd-analyze"),
    package("udev", "udevadm"),
    package("util-linux", "addpart"),
    package("xz-utils", "xz"),
];

/// The names of the tests that boot a guest begin with this.
const GUEST_TESTS: &str = "guest::";
/// These mostly wait for leases, so they run apart, and more at a time than there are cores.
const CLUSTER_TESTS: &str = "cluster::";
const CLUSTER_THREADS: &str = "6";

#[derive(clap::Args)]
pub struct Selection {
    /// Run only the tests whose names contain this, and no lints
    #[arg(conflicts_with = "guest")]
    filter: Option<String>,
    /// Run only the tests that boot a virtual machine, and no lints
    #[arg(long, conflicts_with = "quick")]
    guest: bool,
    /// Leave out the tests that boot a virtual machine
    #[arg(long)]
    quick: bool,
}

pub fn run(selection: &Selection) -> Result<()> {
    let filter = if selection.guest { Some(GUEST_TESTS) } else { selection.filter.as_deref() };
    packages::install_missing(TOOLS)?;
    packages::install_missing(crate::package::TOOLS)?;
    // Newer releases have split it from `prometheus`.
    packages::install_missing(&[package("promtool", "promtool")])?;
    if !selection.quick {
        guest::fetch_if_missing()?;
    }
    if support::under_ci() {
        probe::ensure_fresh()?;
    } else {
        probe::build_if_stale()?;
    }
    if filter.is_none() {
        lint()?;
    }
    announce("Building the tests");
    let binary = build_ringcache(&["--locked", "--workspace", "--all-targets"])?;
    announce("Running the tests");
    let run_tests = |arguments: &[&str]| {
        let mut tests = cargo("test --locked --workspace --no-fail-fast --");
        tests.args(arguments).env(BINARY_VARIABLE, &binary);
        if selection.quick {
            tests.args(["--skip", GUEST_TESTS]);
        }
        shell::run(&mut tests)
    };
    std::thread::scope(|scope| {
        let release = filter.is_none().then(|| scope.spawn(check_release_build));
        let tested = match filter {
            Some(filter) => run_tests(&[filter]),
            None => run_tests(&[CLUSTER_TESTS, "--test-threads", CLUSTER_THREADS])
                .and(run_tests(&["--skip", CLUSTER_TESTS])),
        };
        tested.and(release.map_or(Ok(()), |it| it.join().expect("it only runs cargo")))
    })
}

/// Some errors appear only when optimising, and this is the build that users install. It gets the
/// time that the tests spend waiting.
fn check_release_build() -> Result<()> {
    let mut build = Command::new("nice");
    build.args(["-n", "19", env!("CARGO"), "build", "--locked", "--release", "--quiet"]);
    shell::run(build.current_dir(support::workspace_root())).context("the release build fails")
}

fn lint() -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if output_of(cargo(subcommand).arg("--version")).is_none() {
            announce(&format!("Installing with rustup: {component}"));
            shell::run(Command::new("rustup").args(["component", "add", component]))?;
        }
    }
    announce("Checking the format");
    shell::run(&mut cargo("fmt --all --check")).context("run `cargo fmt --all`")?;
    // With all features this checks the probe too, for the host, which needs no BPF linker.
    announce("Running clippy");
    shell::run(&mut cargo(
        "clippy --locked --workspace --all-targets --all-features -- -D warnings",
    ))
}
