//! Installs the Debian or Ubuntu packages that a task lacks.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{announce, output_of, run};

/// A package, and a program or absolute path whose presence shows that it is not needed.
#[derive(Clone, Copy)]
pub struct Package {
    pub name: &'static str,
    pub provides: &'static str,
}

pub const fn package(name: &'static str, provides: &'static str) -> Package {
    Package { name, provides }
}

/// Debian's packages start their services unless this script forbids it.
const POLICY: &str = "/usr/sbin/policy-rc.d";

/// Runs `apt-get` with services held back, and undoes that even when interrupted.
/// A policy that the administrator has set stays in force.
const INSTALL: &str = r#"
policy=$1; shift
if [ ! -e "$policy" ]; then
    trap 'rm -f "$policy"' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\nexit 101\n' > "$policy" && chmod +x "$policy" || exit
fi
export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1
apt-get -qq update
apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends --no-remove "$@" > /dev/null
"#;

pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    folders.map(|folder| folder.join(name)).find(|path| path.exists())
}

pub fn install_missing(packages: &[Package]) -> Result<()> {
    let missing = packages.iter().filter(|package| find_program(package.provides).is_none());
    let names: Vec<&str> = missing.map(|package| package.name).collect();
    if names.is_empty() {
        return Ok(());
    }
    let list = names.join(" ");
    ensure!(
        find_program("apt-get").is_some(),
        "tools are missing, and there is no apt-get; install what Debian calls: {list}"
    );
    announce(&format!("Installing with apt-get, without starting services: {list}"));
    let enabled_before = enabled_services();
    run(as_root("sh").args(["-c", INSTALL, "sh", POLICY]).args(&names)).with_context(|| {
        format!("cannot install packages; as root, run `apt-get install {list}`")
    })?;
    // They would otherwise start at the next boot.
    for service in enabled_services() {
        let is_ours = names.iter().any(|name| service == format!("{name}.service"));
        if is_ours && !enabled_before.contains(&service) {
            run(as_root("systemctl").args(["disable", "--quiet", &service]))?;
        }
    }
    Ok(())
}

fn enabled_services() -> Vec<String> {
    if !Path::new("/run/systemd/system").exists() {
        return Vec::new();
    }
    let arguments = ["list-unit-files", "--type=service", "--state=enabled", "--no-legend"];
    let list = output_of(Command::new("systemctl").args(arguments)).unwrap_or_default();
    list.lines().filter_map(|line| line.split(' ').next().map(str::to_owned)).collect()
}

pub fn as_root(program: &str) -> Command {
    if support::is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}
