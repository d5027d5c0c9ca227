//! Block cgroups of either version, which are removed on drop. They need root.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::{LoopDevice, eventually};

/// Its methods panic on failure. Drop its processes first.
pub struct Cgroup {
    folder: PathBuf,
    is_version_1: bool,
}

impl Cgroup {
    /// None where the block controller is off, which is not for a test to change.
    pub fn new() -> Option<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        let (root, is_version_1) = mounts.lines().find_map(|line| {
            let [_, root, kind, options, ..] = line.split(' ').collect::<Vec<&str>>()[..] else {
                return None;
            };
            let enabled = || fs::read_to_string(format!("{root}/cgroup.subtree_control")).ok();
            match kind {
                "cgroup" => options.split(',').any(|it| it == "blkio").then_some((root, true)),
                "cgroup2" => {
                    enabled()?.split_whitespace().any(|it| it == "io").then_some((root, false))
                }
                _ => None,
            }
        })?;
        let name = format!("ringcache-test-{}-{}", std::process::id(), COUNT.fetch_add(1, Relaxed));
        let folder = PathBuf::from(root).join(name);
        fs::create_dir(&folder).unwrap();
        Some(Self { folder, is_version_1 })
    }

    /// Discards and zeroes count as writes.
    pub fn limit_writes(&self, device: &LoopDevice, per_second: u32) {
        let number = fs::read_to_string(format!("/sys/class/block/{}/dev", device.name())).unwrap();
        let (file, key) = match self.is_version_1 {
            true => ("blkio.throttle.write_iops_device", ""),
            false => ("io.max", "wiops="),
        };
        let rule = format!("{} {key}{per_second}", number.trim());
        fs::write(self.folder.join(file), rule).unwrap();
    }

    /// The same command, in this cgroup from its start.
    pub fn wrap(&self, inner: &Command) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", r#"echo $$ > "$0" && exec "$@""#]);
        command.arg(self.folder.join("cgroup.procs"));
        command.arg(inner.get_program()).args(inner.get_args());
        if let Some(folder) = inner.get_current_dir() {
            command.current_dir(folder);
        }
        command
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if !eventually(|| fs::remove_dir(&self.folder).is_ok()) {
            eprintln!("cannot remove a cgroup; run `rmdir {}`", self.folder.display());
        }
    }
}
