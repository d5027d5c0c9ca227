//! What lies under the filesystem. Each is an NBD server, reached by FUSE and a loop device.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;
use support::{
    BRIDGE_CONNECTIONS, Daemon, DiskTotals, HardDisk, Host, MIB, Mount, NbdDevice, Process, Run,
};

use super::Arguments;
use super::image::Image;
use crate::shell::announce;

pub const EXPORT: &str = "data";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Setup {
    /// The modelled hard disk alone
    Disk,
    PassThrough,
    WriteThrough,
    WriteAround,
    WriteBack,
    /// Write-back, with a second cache file on the same storage
    Mirrored,
    /// The SSD alone, by qemu-nbd
    Ssd,
}

impl fmt::Display for Setup {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.to_possible_value().expect("none is skipped").get_name())
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Bridge {
    /// No request waits for a read or a write, as with the kernel's NBD client
    Own,
    /// A request waits for whatever is in flight on its connection
    Nbdfuse,
}

impl Bridge {
    fn attach(self, host: &Host, socket: &str) -> NbdDevice {
        match self {
            Self::Own => {
                // Unlike the program's path, this outlasts a rebuild.
                let mut xtask = Command::new("/proc/self/exe");
                xtask.arg("bridge");
                NbdDevice::attach_by(xtask, host, socket, EXPORT)
            }
            Self::Nbdfuse => NbdDevice::attach(host, socket, EXPORT),
        }
    }
}

/// The files that outlast a turn. Both are written in full, like a device, or each flush of a
/// first write would also commit the journal of the filesystem that holds them.
pub struct Storage<'a> {
    pub host: Host,
    arguments: &'a Arguments,
    disk_bytes: u64,
}

/// A mounted filesystem, with nothing in any cache. The fields drop in order.
pub struct Stack<'a> {
    pub folder: PathBuf,
    _mount: Mount,
    pub device: NbdDevice,
    pub daemon: Option<Daemon<'a>>,
    pub disk: Option<HardDisk>,
    _qemu_nbd: Option<Process>,
    _leftovers: Leftovers<'a>,
}

/// Removes on drop what a turn has made.
struct Leftovers<'a>(&'a Storage<'a>);

impl Drop for Leftovers<'_> {
    fn drop(&mut self) {
        let cache = if self.0.arguments.new_cache_file { "cache.img mirror.img" } else { "" };
        let line = format!("rm -rf disk.img run state ssd.pid ssd.sock {cache}");
        let _ = self.0.host.tool(&line).status();
    }
}

impl<'a> Storage<'a> {
    pub fn prepare(arguments: &'a Arguments, setups: &[Setup], disk_bytes: u64) -> Result<Self> {
        let host = Host::new();
        let fill = |name: &str, size_mib: u64| {
            announce(&format!("Writing {size_mib} MiB to {}", host.path(name).display()));
            let line = format!("dd if=/dev/zero of={name} bs=1M count={size_mib} oflag=direct");
            crate::shell::run(host.tool(&line).args(["conv=fsync", "status=none"]))
        };
        let has_cache = setups.iter().any(|setup| !matches!(setup, Setup::Disk | Setup::Ssd));
        if has_cache && !arguments.new_cache_file {
            fill("cache.img", arguments.flash_mib)?;
        }
        if setups.contains(&Setup::Mirrored) && !arguments.new_cache_file {
            fill("mirror.img", arguments.flash_mib)?;
        }
        if setups.contains(&Setup::Ssd) {
            fill("ssd.img", disk_bytes / MIB)?;
        }
        Ok(Self { host, arguments, disk_bytes })
    }

    pub fn start(&self, setup: Setup, image: &Image) -> Result<Stack<'_>> {
        let (host, leftovers) = (&self.host, Leftovers(self));
        let (mut disk, mut daemon, mut qemu_nbd) = (None, None, None);
        let socket = if setup == Setup::Ssd {
            image.copy_over(&host.path("ssd.img"))?;
            qemu_nbd = Some(self.start_qemu_nbd()?);
            "ssd.sock"
        } else {
            image.copy_over(&host.sparse_file("disk.img", self.disk_bytes))?;
            let disk = disk.insert(HardDisk::serve(host, "disk.img", "disk.sock"));
            daemon = (setup != Setup::Disk).then(|| self.start_daemon(setup, disk));
            if daemon.is_some() { "run/nbd.sock" } else { "disk.sock" }
        };
        let device = self.arguments.bridge.attach(host, socket);
        Ok(Stack {
            folder: host.path("mnt"),
            _mount: Mount::existing(host, device.device.path(), "mnt"),
            device,
            daemon,
            disk,
            _qemu_nbd: qemu_nbd,
            _leftovers: leftovers,
        })
    }

    /// It must admit all of a bridge's connections: one too many would wait for ever.
    fn start_qemu_nbd(&self) -> Result<Process> {
        let host = &self.host;
        let mut command = host.tool(&format!(
            "qemu-nbd --cache=none --shared={BRIDGE_CONNECTIONS} -t -f raw -x {EXPORT} \
             --pid-file ssd.pid ssd.img"
        ));
        let mut server = Process::spawn(command.arg("--socket").arg(host.path("ssd.sock")))?;
        server.wait_until(|_| host.path("ssd.pid").exists())?;
        Ok(server)
    }

    fn start_daemon(&self, setup: Setup, disk: &HardDisk) -> Daemon<'_> {
        let Arguments { flash_mib, new_cache_file, serve, .. } = self.arguments;
        let (mode, files): (String, &[&str]) = match setup {
            Setup::Mirrored => {
                ("write-back --cache-mirror mirror.img".into(), &["cache.img", "mirror.img"])
            }
            _ => (setup.to_string(), &["cache.img"]),
        };
        for file in files.iter().filter(|_| !new_cache_file) {
            self.host.ringcache(&format!("format --discard-dirty {file}")).succeeds();
        }
        self.host.start(&format!(
            "--disk {EXPORT}={} --cache cache.img --cache-size {flash_mib}M --mode {mode} {}",
            disk.uri(),
            serve.join(" ")
        ))
    }
}

impl Stack<'_> {
    /// What the devices have done since the start, for the log of turns.
    pub fn activity(&self) -> String {
        let mut text = String::new();
        if let Some(disk) = &self.disk {
            let DiskTotals { reads, writes, seeks, flushes, busy } = disk.totals();
            text += &format!(
                "; disk: {reads} reads, {writes} writes, {seeks} seeks, {flushes} flushes, \
                 busy for {busy:.1?}"
            );
        }
        if let Some(daemon) = &self.daemon {
            let written_mib = daemon.count(EXPORT, "flash_written_bytes") / MIB;
            text += &format!("; flash: {written_mib} MiB written");
        }
        text
    }
}
