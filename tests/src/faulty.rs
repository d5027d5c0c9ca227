//! Block devices that are slow or fail on demand, made of nbdkit's filters. They need root.

use std::fmt;
use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use crate::{Host, NbdDevice, Process, Signal};

/// Shows a file of the host's. It prints as its path.
pub struct FaultyDevice {
    export: NbdDevice,
    nbdkit: Process,
    trigger: PathBuf,
}

impl FaultyDevice {
    /// After `fail`, reads and writes fail.
    pub fn over(host: &Host, file: &str) -> Self {
        Self::start(host, file, &["file", file])
    }

    /// After `fail`, only reads fail.
    pub fn failing_reads(host: &Host, file: &str) -> Self {
        Self::start_failing(host, file, &["file", file], "error-pread")
    }

    /// It runs a script for each request, since the filter for this takes no writes.
    pub fn with_unreadable(host: &Host, file: &str, bytes: Range<u64>) -> Self {
        let is_good = format!("[ $4 -ge {} -o $(($4 + $3)) -le {} ]", bytes.end, bytes.start);
        Self::scripted(host, file, &is_good)
    }

    pub fn slow(host: &Host, file: &str, delay_ms: u32) -> Self {
        let delays = ["read", "write"].map(|op| format!("delay-{op}={delay_ms}ms"));
        Self::start(host, file, &["--filter=delay", "file", file, &delays[0], &delays[1]])
    }

    /// Like a hard disk, it reads one thing at a time.
    pub fn serial(host: &Host, file: &str, delay_ms: u32) -> Self {
        let filters = ["--filter=noparallel", "--filter=delay", "file", file];
        let settings = ["serialize=all-requests", &format!("delay-read={delay_ms}ms")];
        Self::start(host, file, &[&filters[..], &settings].concat())
    }

    /// Its flushes fail too, which no filter can do. It runs a script for each request.
    pub fn removable(host: &Host, file: &str) -> Self {
        Self::scripted(host, file, "true")
    }

    fn scripted(host: &Host, file: &str, may_read: &str) -> Self {
        let plugin = [
            "eval",
            &format!("get_size=stat -c %s {file}"),
            &format!(
                "pread={may_read} && dd if={file} skip=$4 count=$3 bs=1M iflag=skip_bytes,count_bytes"
            ),
            &format!("pwrite=dd of={file} seek=$4 bs=1M oflag=seek_bytes conv=notrunc"),
            &format!("flush=test ! -e {file}.fails"),
        ];
        Self::start(host, file, &plugin)
    }

    fn start(host: &Host, file: &str, plugin: &[&str]) -> Self {
        Self::start_failing(host, file, plugin, "error")
    }

    fn start_failing(host: &Host, file: &str, plugin: &[&str], key: &str) -> Self {
        for stale in ["sock", "pid"] {
            let _ = fs::remove_file(host.path(&format!("{file}.{stale}")));
        }
        let line = format!("nbdkit --exit-with-parent -U {file}.sock -P {file}.pid --filter=error");
        let errors =
            ["=EIO", "-rate=1", &format!("-file={file}.fails")].map(|it| format!("{key}{it}"));
        let mut nbdkit = Process::spawn(host.tool(&line).args(plugin).args(errors)).unwrap();
        nbdkit.wait_until(|_| host.path(&format!("{file}.pid")).exists()).unwrap();
        let export = NbdDevice::attach(host, &format!("{file}.sock"), file);
        Self { export, nbdkit, trigger: host.path(&format!("{file}.fails")) }
    }

    pub fn fail(&self) {
        fs::write(&self.trigger, "").unwrap();
    }

    pub fn repair(&self) {
        fs::remove_file(&self.trigger).unwrap();
    }

    /// Requests wait, and take effect after `resume`.
    pub fn hang(&mut self) {
        self.nbdkit.signal(Signal::SIGSTOP);
    }

    /// Even a look at the file behind the loop device waits.
    pub fn hang_filesystem(&mut self) {
        self.export.server.signal(Signal::SIGSTOP);
    }

    pub fn resume(&mut self) {
        self.export.server.signal(Signal::SIGCONT);
        self.nbdkit.signal(Signal::SIGCONT);
    }
}

impl Drop for FaultyDevice {
    fn drop(&mut self) {
        self.resume();
    }
}

impl fmt::Display for FaultyDevice {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.export.device.fmt(out)
    }
}
