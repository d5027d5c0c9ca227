//! A virtual machine, for what the host's kernel may lack: ublk, the NBD client, bcache, dm-cache.
//!
//! It sees the host's /usr and the binary under test read-only, and its scratch folder as /share.

mod debian;
mod kit;

use std::fs;
use std::io::{PipeWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

pub use self::debian::DebianMachine;
pub use self::kit::Kit;
use crate::{Process, Run, Scratch, ringcache};

/// How long one script may take before it counts as hung. Emulation on a busy host is slow.
const SCRIPT_PATIENCE: Duration = Duration::from_secs(600);
const LOG_TAIL_LINES: usize = 60;

/// Leaves a test if the guest has not been fetched, and says so. Under CI it fails the test.
#[macro_export]
macro_rules! needs_guest {
    () => {
        if !$crate::guest::Kit::locate().stamp().exists() {
            return $crate::skip("it needs the guest, which `cargo xtask test --guest` fetches");
        }
    };
}

/// Hardware, whose disks keep their contents from one boot to the next.
pub struct Machine {
    pub scratch: Scratch,
    pub memory_mib: u64,
    pub patience: Duration,
    /// More arguments for QEMU, which runs in the scratch folder.
    pub arguments: Vec<String>,
}

impl Machine {
    /// Blank disks of these sizes, as /dev/vda, /dev/vdb and so on.
    pub fn with_disks(sizes_bytes: &[u64]) -> Self {
        Self::new(sizes_bytes, "raw", |scratch, name, size_bytes| {
            scratch.sparse_file(name, size_bytes);
        })
    }

    /// Disks on which a power cut loses each block's first write, unless that was flushed:
    /// QEMU keeps a qcow2 image's map in memory until then.
    pub fn with_volatile_disks(sizes_bytes: &[u64]) -> Self {
        Self::new(sizes_bytes, "qcow2", |scratch, name, size_bytes| {
            let mut create = Command::new("qemu-img");
            create.args(["create", "-fqcow2", "-ocluster_size=4k"]).arg(scratch.path(name));
            create.arg(size_bytes.to_string()).succeeds();
        })
    }

    fn new(sizes_bytes: &[u64], format: &str, create: impl Fn(&Scratch, &str, u64)) -> Self {
        let (scratch, mut arguments) = (Scratch::new(), Vec::new());
        for (index, &size_bytes) in sizes_bytes.iter().enumerate() {
            let name = format!("disk{index}");
            create(&scratch, &name, size_bytes);
            // The guest sees a write cache, and its flushes stop at the host's memory.
            let options = format!("if=none,format={format},cache=unsafe,discard=unmap");
            arguments.push("-drive".to_owned());
            arguments.push(format!("id={name},file={name},{options}"));
            arguments.push("-device".to_owned());
            arguments.push(format!("virtio-blk-pci,drive={name},serial={name}"));
        }
        Self { scratch, memory_mib: 768, patience: SCRIPT_PATIENCE, arguments }
    }

    #[track_caller]
    pub fn boot(&self) -> Guest<'_> {
        self.boot_with(Path::new(ringcache().get_program())).unwrap()
    }

    /// `binary` becomes the guest's `ringcache`.
    pub fn boot_with(&self, binary: &Path) -> Result<Guest<'_>> {
        let (kit, scratch) = (Kit::locate(), &self.scratch);
        let binary = binary.canonicalize().context("cannot find the binary under test")?;
        let (folder, name) = binary.parent().zip(binary.file_name()).context("no binary")?;
        scratch.write("product", name.as_encoded_bytes());
        scratch.write("init.sh", include_str!("init.sh"));
        let mut qemu = kit.qemu(&kit.initramfs(), "");
        for (tag, path) in
            [("usr", Path::new("/usr")), ("tools", &kit.tools()), ("product", folder)]
        {
            share(&mut qemu, tag, path, "on");
        }
        self.start(qemu)
    }

    /// Returns once the guest takes scripts.
    fn start(&self, mut qemu: Command) -> Result<Guest<'_>> {
        let scratch = &self.scratch;
        scratch.write("scripts.sh", include_str!("scripts.sh"));
        scratch.write("functions.sh", include_str!("functions.sh"));
        scratch.write("boot.status", "");
        qemu.current_dir(scratch.root()).args(&self.arguments);
        qemu.args(["-m", &self.memory_mib.to_string()]);
        qemu.args(["-serial", "file:console.log", "-serial", "stdio"]);
        share(&mut qemu, "share", scratch.root(), "off");
        let (reader, port) = std::io::pipe()?;
        let qemu = Process::spawn_reading(&mut qemu, reader)?;
        let mut guest = Guest { machine: self, qemu, port, scripts: 0 };
        guest
            .wait_for("boot")
            .with_context(|| format!("the guest did not boot{}", guest.logs()))?;
        Ok(guest)
    }
}

fn share(qemu: &mut Command, tag: &str, path: &Path, readonly: &str) {
    let path = path.display().to_string().replace(',', ",,");
    let options = format!("security_model=none,multidevs=remap,readonly={readonly}");
    qemu.arg("-virtfs").arg(format!("local,mount_tag={tag},path={path},{options}"));
}

/// A running machine. Dropping it cuts the power.
pub struct Guest<'a> {
    machine: &'a Machine,
    qemu: Process,
    port: PipeWriter,
    scripts: u32,
}

impl Guest<'_> {
    /// Returns the script's name.
    fn send(&mut self, script: &str) -> Result<String> {
        self.scripts += 1;
        let name = format!("script{}", self.scripts);
        self.machine.scratch.write(&format!("{name}.sh"), script);
        self.machine.scratch.write(&format!("{name}.status"), "");
        writeln!(self.port, "{name}")?;
        Ok(name)
    }

    /// Runs bash as root, with functions.sh, up to the first failure. Returns standard output.
    pub fn try_run(&mut self, script: &str) -> Result<String> {
        let name = self.send(script)?;
        let ended = self.wait_for(&name);
        let [stdout, stderr] = ["out", "err"].map(|end| self.read(&format!("{name}.{end}")));
        match ended {
            Ok(()) => Ok(stdout),
            Err(error) => bail!("{error}:\n{script}\n--- output\n{stdout}{stderr}{}", self.logs()),
        }
    }

    #[track_caller]
    pub fn run(&mut self, script: &str) -> String {
        match self.try_run(script) {
            Ok(stdout) => stdout.trim().to_owned(),
            Err(error) => panic!("{error:#}"),
        }
    }

    #[track_caller]
    pub fn json(&mut self, script: &str) -> Value {
        let stdout = self.run(script);
        serde_json::from_str(&stdout).unwrap_or_else(|_| panic!("this is not JSON:\n{stdout}"))
    }

    /// A file in /share, or nothing.
    pub fn read(&self, name: &str) -> String {
        self.machine.scratch.read_to_string(name)
    }

    /// Expects that no daemon has panicked, and that the kernel has seen no error or bug.
    #[track_caller]
    pub fn assert_healthy(&self) {
        let logs = ["console.log", "earlier-daemons.log", "daemon.log"].map(|name| self.read(name));
        for sign in [" error, dev ", "I/O error", "-fs error", "Call Trace", "panicked", " ERROR "]
        {
            assert!(logs.iter().all(|log| !log.contains(sign)), "{sign:?} in{}", self.logs());
        }
    }

    fn wait_for(&mut self, name: &str) -> Result<()> {
        let started = Instant::now();
        loop {
            if let Some(status) = self.read(&format!("{name}.status")).strip_suffix('\n') {
                ensure!(status == "0", "a script ended with status {status}");
                return Ok(());
            }
            ensure!(self.qemu.is_running(), "QEMU has ended: {}", self.qemu.stderr());
            ensure!(started.elapsed() < self.machine.patience, "the guest hangs");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// The end of each log in the scratch folder.
    fn logs(&self) -> String {
        let entries = fs::read_dir(self.machine.scratch.root()).into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        let tail = |name: String| {
            let log = self.read(&name);
            let lines: Vec<&str> = log.lines().collect();
            format!(
                "\n--- {name}\n{}",
                lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
            )
        };
        names.filter(|name| name.ends_with(".log")).map(tail).collect()
    }
}
