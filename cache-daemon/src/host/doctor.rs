//! What this host supports, and how to get what it lacks. Looking changes nothing.

use std::fs::read_to_string;
use std::io::ErrorKind;
use std::path::Path;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use serde::Serialize;

use super::probe::{Probe, ProbeError};
use super::programs::find_program;
use super::udev::CONTROL_PATH;
use crate::model::sample::Sampler;
use crate::runtime::ring::run_on_ring;
use crate::units::format_size;

const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";
const CAP_IPC_LOCK: u32 = 14;
const CAP_SYS_ADMIN: u32 = 21;
const CAP_SYS_RESOURCE: u32 = 24;
const AS_ROOT: &str = "run ringcache as root, with sudo or as its systemd service";

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    pub ok: bool,
    /// Without it, no disk can be served at all.
    pub required: bool,
    pub found: String,
    pub needed_for: &'static str,
    pub remedy: Option<String>,
}

impl Check {
    /// One for each problem, which may end in its remedy, or else one that says what is `fine`.
    pub fn each(
        name: &'static str,
        needed_for: &'static str,
        fine: &str,
        problems: Vec<String>,
    ) -> Vec<Self> {
        let split = |problem: &String| {
            let (found, remedy) =
                problem.rsplit_once("; ").unwrap_or((problem, "see ringcache status"));
            lacking(found, remedy)
        };
        let findings =
            problems.iter().map(split).chain(problems.is_empty().then(|| self::fine(fine)));
        let check = |(found, remedy): Finding| Self {
            name,
            ok: remedy.is_none(),
            required: false,
            found,
            needed_for,
            remedy,
        };
        findings.map(check).collect()
    }
}

/// What was found, with a remedy if that is not enough.
type Finding = (String, Option<String>);

fn fine(found: impl Into<String>) -> Finding {
    (found.into(), None)
}

fn lacking(found: impl Into<String>, remedy: impl Into<String>) -> Finding {
    (found.into(), Some(remedy.into()))
}

fn read(path: &str) -> String {
    read_to_string(path).unwrap_or_default().trim().to_owned()
}

fn release() -> String {
    read("/proc/sys/kernel/osrelease")
}

fn module(name: &str) -> Module {
    let list = read(&format!("/lib/modules/{}/modules.dep", release()));
    Module::find(name, Path::new("/sys/module").join(name).exists(), &list)
}

/// Whether root can use `--ublk` here. `ublk_driver` is the outcome of opening that.
pub fn has_ublk(ublk_driver: std::io::Result<()>) -> bool {
    match ublk_driver {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => kernel(&release()).1.is_none(),
        opened => ublk(opened, module("ublk_drv"), &release()).1.is_none(),
    }
}

/// `ublk_driver` is the outcome of opening that.
pub fn examine(ublk_driver: std::io::Result<()>) -> Vec<Check> {
    let (release, capabilities) = (release(), Capabilities::of(&read("/proc/self/status")));
    let ring = run_on_ring(async |_, runtime| runtime.sleep(1000).await);
    let lockable_bytes = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |limits| limits.0);
    let check = |name, needed_for, (found, remedy): Finding| Check {
        name,
        ok: remedy.is_none(),
        required: name == "io_uring",
        found,
        needed_for,
        remedy,
    };
    vec![
        check("kernel", "all features together", kernel(&release)),
        check("io_uring", "serve", io_uring(ring, &read("/proc/sys/kernel/io_uring_disabled"))),
        check("btf", "the probe", btf()),
        check("probe", "observe, --watch and the guard", probe()),
        check("ublk", "--ublk", ublk(ublk_driver, module("ublk_drv"), &release)),
        check(
            "nbd",
            "a block device without ublk",
            nbd(module("nbd"), find_program("nbd-client").is_some()),
        ),
        check("privileges", "block devices and --ublk", privileges(capabilities)),
        check("locked-memory", "--ublk", locked_memory(capabilities, lockable_bytes)),
    ]
}

fn version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(str::parse);
    numbers.next()?.ok().zip(numbers.next()?.ok())
}

fn kernel(release: &str) -> Finding {
    let lost = match version(release) {
        Some(version) if version < (5, 11) => "too old to serve",
        Some(version) if version < (5, 15) => "too old for the probe and ublk",
        Some(version) if version < (6, 5) => "too old for ublk",
        _ => return fine(format!("Linux {release}")),
    };
    let remedy = "install Linux 6.5 or later, such as linux-image-6.12-amd64 on Debian 12";
    lacking(format!("Linux {release} is {lost}"), remedy)
}

fn io_uring(tried: std::io::Result<()>, disabled: &str) -> Finding {
    let Err(error) = tried else { return fine("works") };
    match (error.kind(), disabled) {
        (_, "2") => lacking("turned off", "sysctl kernel.io_uring_disabled=0"),
        (ErrorKind::PermissionDenied, "1") => {
            lacking("kept for root and the sysctl kernel.io_uring_group", AS_ROOT)
        }
        (ErrorKind::PermissionDenied, _) => lacking(
            "forbidden, as in most containers",
            "allow the io_uring calls in the seccomp profile, or run ringcache on the host",
        ),
        (ErrorKind::Unsupported | ErrorKind::InvalidInput, _) => lacking(
            "missing or too old",
            "use Linux 5.11 or later with CONFIG_IO_URING, and no seccomp profile that hides it",
        ),
        _ => lacking(error.to_string(), "raise `ulimit -l` and `ulimit -n`"),
    }
}

fn btf() -> Finding {
    match std::fs::File::open(BTF_PATH) {
        Ok(_) => fine(BTF_PATH),
        Err(error) => lacking(
            format!("{BTF_PATH}: {error}"),
            "use a kernel built with CONFIG_DEBUG_INFO_BTF, as those of Debian and Ubuntu are",
        ),
    }
}

/// It watches no device, and leaves the kernel at once.
fn probe() -> Finding {
    match Probe::load(Sampler::ALL) {
        Ok(_) => fine("loads"),
        Err(ProbeError::NotPermitted) => {
            lacking("not permitted", "run ringcache as root, or with CAP_BPF and CAP_PERFMON")
        }
        Err(ProbeError::NoBtf { .. }) => lacking("cannot load without BTF", "see btf"),
        Err(error) => {
            let text = error.to_string();
            let (found, remedy) = text.rsplit_once("; ").unwrap_or((&text, "see dmesg"));
            lacking(found, remedy)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Module {
    Loaded,
    Installed,
    Missing,
}

impl Module {
    /// `list` is the kernel's `modules.dep`.
    fn find(name: &str, is_loaded: bool, list: &str) -> Self {
        let file = format!("/{name}.ko");
        let mut paths = list.lines().filter_map(|line| line.split(':').next());
        match paths.any(|path| path.contains(&file)) {
            _ if is_loaded => Self::Loaded,
            true => Self::Installed,
            false => Self::Missing,
        }
    }
}

fn ublk(opened: std::io::Result<()>, module: Module, release: &str) -> Finding {
    let Err(error) = opened else { return fine(CONTROL_PATH) };
    let other_kernel = "use Linux 6.5 or later with CONFIG_BLK_DEV_UBLK (on Ubuntu it may be in \
                        linux-modules-extra), or use NBD";
    match (error.kind(), module) {
        (ErrorKind::PermissionDenied, _) => lacking(format!("{CONTROL_PATH}: {error}"), AS_ROOT),
        (ErrorKind::NotFound, Module::Missing) => lacking("no ublk_drv module", other_kernel),
        (ErrorKind::NotFound, _) if version(release).is_some_and(|it| it < (6, 5)) => {
            lacking("its driver is older than that of Linux 6.5", other_kernel)
        }
        (ErrorKind::NotFound, Module::Installed) => fine("ublk_drv is there, and serve loads it"),
        (ErrorKind::NotFound, Module::Loaded) => {
            lacking(format!("no {CONTROL_PATH}"), "run ringcache with the host's /dev")
        }
        _ => lacking(error.to_string(), other_kernel),
    }
}

fn nbd(module: Module, has_client: bool) -> Finding {
    match (module, has_client) {
        (Module::Missing, _) => lacking(
            "no nbd module",
            "use a kernel with CONFIG_BLK_DEV_NBD; QEMU and libnbd need none",
        ),
        (_, false) => lacking("no nbd-client", "apt install nbd-client"),
        (Module::Installed, _) => lacking("the nbd module is not loaded", "modprobe nbd"),
        (Module::Loaded, _) => fine("the nbd module and nbd-client"),
    }
}

#[derive(Clone, Copy)]
struct Capabilities(u64);

impl Capabilities {
    fn of(process_status: &str) -> Self {
        let mask = process_status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        Self(mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0))
    }

    fn has(self, capability: u32) -> bool {
        self.0 >> capability & 1 == 1
    }
}

fn privileges(capabilities: Capabilities) -> Finding {
    if !capabilities.has(CAP_SYS_ADMIN) {
        lacking("no CAP_SYS_ADMIN, so only files and devices of this user's", AS_ROOT)
    } else if !capabilities.has(CAP_SYS_RESOURCE) {
        lacking(
            "no CAP_SYS_RESOURCE, so --ublk can deadlock when memory runs out",
            "give the container or service that capability",
        )
    } else {
        fine("CAP_SYS_ADMIN and CAP_SYS_RESOURCE")
    }
}

fn locked_memory(capabilities: Capabilities, limit_bytes: u64) -> Finding {
    if capabilities.has(CAP_IPC_LOCK) || limit_bytes == RLIM_INFINITY {
        return fine("no limit");
    }
    let remedy = "run ringcache with CAP_IPC_LOCK, as root has, or after `ulimit -l unlimited`";
    lacking(format!("at most {}", format_size(limit_bytes)), remedy)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remedy(finding: Finding) -> String {
        finding.1.unwrap_or_default()
    }

    #[test]
    fn a_kernel_is_judged_by_its_numbers() {
        for (release, verdict) in [
            ("5.10.0-28-amd64", "too old to serve"),
            ("5.14.0", "too old for the probe"),
            ("6.1.0-18-amd64", "too old for ublk"),
        ] {
            assert!(kernel(release).0.contains(verdict), "{release}");
        }
        for release in ["6.5-rc1", "6.12.9+bpo-amd64", "10.0.1"] {
            assert_eq!(kernel(release).1, None, "{release}");
        }
    }

    #[test]
    fn each_cause_has_its_own_remedy() {
        let denied = || Err(ErrorKind::PermissionDenied.into());
        assert!(remedy(io_uring(denied(), "2")).contains("io_uring_disabled=0"));
        assert_eq!(remedy(io_uring(denied(), "1")), AS_ROOT);
        assert!(remedy(io_uring(denied(), "0")).contains("seccomp"));
        let absent = |module, release| ublk(Err(ErrorKind::NotFound.into()), module, release);
        assert_eq!(absent(Module::Installed, "6.12.0").1, None);
        assert!(remedy(absent(Module::Installed, "6.2.0")).contains("6.5"));
        assert!(remedy(absent(Module::Missing, "6.12.0")).contains("CONFIG_BLK_DEV_UBLK"));
        assert!(remedy(absent(Module::Loaded, "6.12.0")).contains("/dev"));
        assert_eq!(remedy(nbd(Module::Installed, true)), "modprobe nbd");
    }

    #[test]
    fn a_module_is_found_by_its_own_file() {
        let list = "kernel/block/rnbd.ko: kernel/nbd.ko\nkernel/block/ublk_drv.ko.xz:\n";
        assert_eq!(Module::find("ublk_drv", false, list), Module::Installed);
        assert_eq!(Module::find("nbd", false, list), Module::Missing);
    }
}
