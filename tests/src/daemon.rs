//! A running `ringcache serve`, as its clients, its operator and Prometheus see it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::{Host, Nbd, PATIENCE, Process, Run, Signal, eventually, mentions};

/// Killed on drop. Its methods panic on failure.
pub struct Daemon<'a> {
    host: &'a Host,
    pub process: Process,
}

impl<'a> Daemon<'a> {
    #[track_caller]
    pub fn start(host: &'a Host, serve: &mut Command) -> Self {
        let mut process = Process::spawn(serve).unwrap();
        process.wait_for_log("INFO ready").unwrap();
        Self { host, process }
    }

    pub fn log(&self) -> String {
        self.process.stderr()
    }

    /// Where NBD is served unless `--nbd` is given.
    pub fn socket(&self) -> PathBuf {
        self.host.path("run/nbd.sock")
    }

    #[track_caller]
    pub fn connect(&self, disk: &str) -> Nbd {
        Nbd::connect(&self.socket(), disk).expect("the disk is exported")
    }

    /// With `--vhost-user-blk`.
    pub fn vhost_socket(&self, disk: &str) -> PathBuf {
        self.host.path(&format!("run/vhost/{disk}.sock"))
    }

    /// The host and port that it has logged for `http` or `nbd`.
    pub fn address(&self, scheme: &str) -> String {
        let log = self.log();
        let (_, rest) = log.split_once(&format!(" at {scheme}://")).expect("it logs its address");
        rest.split('/').next().unwrap_or_default().to_owned()
    }

    /// A disk's entry in `status --json`, or null.
    #[track_caller]
    pub fn status(&self, disk: &str) -> Value {
        let status = self.host.control("status --json").json();
        let mut disks = status["disks"].as_array().expect("status lists disks").iter();
        disks.find(|entry| entry["name"] == disk).cloned().unwrap_or_default()
    }

    /// A number in a disk's status.
    #[track_caller]
    pub fn count(&self, disk: &str, key: &str) -> u64 {
        self.status(disk)[key].as_u64().expect("status has this number")
    }

    pub fn metrics(&self) -> String {
        http_get(&self.address("http"), "/metrics").expect("metrics are served")
    }

    /// The value of the series with this name, less `ringcache_`, and these `key=value` labels.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &str) -> f64 {
        let page = self.metrics();
        let quoted = |label: &str| label.replace('=', "=\"") + "\"";
        let mut lines = page.lines().filter(|line| {
            line.split(['{', ' ']).next() == Some(&format!("ringcache_{name}"))
                && labels.split_whitespace().all(|label| line.contains(&quoted(label)))
        });
        let value = lines.next().and_then(|line| line.rsplit(' ').next()?.parse().ok());
        value.unwrap_or_else(|| panic!("no {name} with {labels} in:\n{page}"))
    }

    /// Expects a fault in `status` and the metrics, and these words in the log.
    #[track_caller]
    pub fn shows_fault(&self, disk: &str, fault: &str, logged: &str) {
        let is_shown = || self.metric("fault", &format!("disk={disk} fault={fault}")) == 1.0;
        assert!(eventually(is_shown), "{disk} lacks {fault}: {}", self.status(disk));
        let status = self.status(disk);
        let faults = status["faults"].as_array().expect("status lists faults");
        let index = faults.iter().position(|it| it == fault).expect("status has the fault");
        let problem = status["problems"][index].as_str().expect("a fault is explained");
        mentions(&self.host.control("status").succeeds(), &[problem]);
        mentions(&self.log(), &[logged]);
    }

    /// Reads the start of a disk until flash holds it. The policy must admit on a miss.
    #[track_caller]
    pub fn warm(&self, disk: &str, length_bytes: u64) {
        let mut client = self.connect(disk);
        assert!(eventually(|| {
            client.read_all(0..length_bytes).expect("the disk can be read");
            self.count(disk, "cached_bytes") >= length_bytes
        }));
    }

    /// Reads the start of a disk, and returns the share that came from flash.
    #[track_caller]
    pub fn flash_hit_ratio(&self, disk: &str, length_bytes: u64) -> f64 {
        let before_bytes = self.count(disk, "flash_read_bytes");
        self.connect(disk).read_all(0..length_bytes).expect("the disk can be read");
        (self.count(disk, "flash_read_bytes") - before_bytes) as f64 / length_bytes as f64
    }

    /// Expects a clean stop, and returns the log.
    #[track_caller]
    pub fn stop(self) -> String {
        let finished = self.process.stop(Signal::SIGTERM);
        assert!(
            finished.status.success() && !finished.stderr.contains("panicked"),
            "{finished:#?}"
        );
        finished.stderr
    }

    pub fn kill(self) {
        self.process.stop(Signal::SIGKILL);
    }
}

/// The body of the response, if it reports success.
pub fn http_get(address: &str, path: &str) -> Option<String> {
    let (mut stream, mut response) = (TcpStream::connect(address).ok()?, String::new());
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
    stream.read_to_string(&mut response).ok()?;
    let (head, body) = response.split_once("\r\n\r\n")?;
    (head.split(' ').nth(1) == Some("200")).then(|| body.to_owned())
}
