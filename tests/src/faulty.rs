//! Block devices that are slow or fail on demand, made of nbdkit's filters. They need root.

use std::fmt;
use std::fs;
use std::path::PathBuf;

use crate::{Host, NbdDevice, Process};

/// Shows a file of the host's. It prints as its path.
pub struct FaultyDevice {
    export: NbdDevice,
    _nbdkit: Process,
    trigger: PathBuf,
}

impl FaultyDevice {
    /// After `fail`, reads and writes fail.
    pub fn over(host: &Host, file: &str) -> Self {
        Self::start(host, file, &["file", file])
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
        let plugin = [
            "eval",
            &format!("get_size=stat -c %s {file}"),
            &format!("pread=dd if={file} skip=$4 count=$3 bs=1M iflag=skip_bytes,count_bytes"),
            &format!("pwrite=dd of={file} seek=$4 bs=1M oflag=seek_bytes conv=notrunc"),
            &format!("flush=test ! -e {file}.fails"),
        ];
        Self::start(host, file, &plugin)
    }

    fn start(host: &Host, file: &str, plugin: &[&str]) -> Self {
        let line = format!("nbdkit --exit-with-parent -U {file}.sock -P {file}.pid --filter=error");
        let errors = ["error=EIO", "error-rate=1", &format!("error-file={file}.fails")];
        let mut nbdkit = Process::spawn(host.tool(&line).args(plugin).args(errors)).unwrap();
        nbdkit.wait_until(|_| host.path(&format!("{file}.pid")).exists()).unwrap();
        let export = NbdDevice::attach(host, &format!("{file}.sock"), file);
        Self { export, _nbdkit: nbdkit, trigger: host.path(&format!("{file}.fails")) }
    }

    pub fn fail(&self) {
        fs::write(&self.trigger, "").unwrap();
    }

    pub fn repair(&self) {
        fs::remove_file(&self.trigger).unwrap();
    }
}

impl fmt::Display for FaultyDevice {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.export.device.fmt(out)
    }
}
