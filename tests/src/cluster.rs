//! The members of a cluster around a real etcd, all on loopback.

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use serde_json::Value;

pub use crate::etcd::Etcd;
use crate::{Host, Nbd, PATIENCE, Process, Signal, eventually, http_get, noise};

/// The name of the disk that `Cluster` serves.
pub const DISK: &str = "data";

/// A home, a node or a gateway in a folder of its own. Killed on drop. Its methods panic on failure.
pub struct Member {
    process: Option<Process>,
    pub host: Host,
    /// The subcommand and its flags.
    pub line: String,
}

impl Member {
    /// It is not started yet.
    pub fn new(line: &str) -> Self {
        Self { process: None, host: Host::new(), line: line.to_owned() }
    }

    pub fn start(line: &str) -> Self {
        let mut member = Self::new(line);
        member.restart();
        member
    }

    /// A home, not started yet, of `data.img` with these contents.
    pub fn home(etcd_url: &str, contents: &[u8], flags: &str) -> Self {
        let home = Self::new(&format!("serve --etcd {etcd_url} --disk {DISK}=data.img {flags}"));
        home.host.write("data.img", contents);
        home
    }

    pub fn command(&self) -> Command {
        match self.line.strip_prefix("serve ") {
            Some(flags) => self.host.serve(flags),
            None => {
                self.host.control(&format!("{} --state-dir state --metrics 127.0.0.1:0", self.line))
            }
        }
    }

    /// Kills it first, if it is running.
    pub fn restart(&mut self) {
        self.restart_as(self.command());
    }

    pub fn restart_as(&mut self, mut command: Command) {
        self.kill();
        let process = self.process.insert(Process::spawn(&mut command).unwrap());
        process.wait_for_log("INFO ready").unwrap();
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Expects a clean stop.
    pub fn stop(&mut self) {
        let finished = self.process.take().expect("it runs").stop(Signal::SIGTERM);
        assert!(
            finished.status.success() && !finished.stderr.contains("panicked"),
            "{finished:#?}"
        );
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().expect("it runs").signal(signal);
    }

    pub fn log(&self) -> String {
        self.process.as_ref().expect("it runs").stderr()
    }

    /// The rest of the line that has these words.
    pub fn logged_after(&self, words: &str) -> String {
        let log = self.log();
        let rest = log.split_once(words).and_then(|(_, rest)| rest.lines().next());
        rest.unwrap_or_else(|| panic!("{words:?} is not in:\n{log}")).to_owned()
    }

    pub fn peer_address(&self) -> String {
        self.logged_after("peers at ")
    }

    pub fn metrics_address(&self) -> String {
        self.logged_after("metrics at http://").trim_end_matches("/metrics").to_owned()
    }

    pub fn metrics(&self) -> String {
        http_get(&self.metrics_address(), "/metrics").expect("metrics are served")
    }

    /// Waits until the disk is exported.
    pub fn connect(&self) -> Nbd {
        self.connect_to(DISK)
    }

    pub fn connect_to(&self, disk: &str) -> Nbd {
        let mut client: Option<Nbd> = None;
        assert!(eventually(|| {
            client = Nbd::connect(&self.host.path("run/nbd.sock"), disk).ok();
            client.is_some()
        }));
        client.expect("it has connected")
    }

    /// What `status --json` prints. Tests poll it, and a process for each time would double their cost.
    pub fn status(&self) -> Value {
        let mut socket = UnixStream::connect(self.host.path("run/control.sock")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).and(socket.write_all(b"\"status\"\n")).unwrap();
        serde_json::from_reader::<_, Value>(BufReader::new(socket)).unwrap()["Ok"].take()
    }

    /// A counter of the disk in the cluster's part of `status`, or 0 without the disk.
    pub fn count(&self, key: &str) -> u64 {
        let disk = &self.status()["cluster"]["disks"][0];
        if disk.is_null() { 0 } else { disk[key].as_u64().expect("status has this number") }
    }

    /// A counter of the disk outside that part.
    pub fn disk_count(&self, key: &str) -> u64 {
        self.status()["disks"][0][key].as_u64().unwrap_or(0)
    }

    pub fn known_nodes(&self) -> usize {
        self.status()["cluster"]["nodes"].as_array().expect("status lists nodes").len()
    }

    pub fn is_connected(&self) -> bool {
        self.status()["cluster"]["etcd_connected"] == true
    }

    /// Runs `reads`, and returns the share of their bytes that this gateway got from nodes.
    pub fn node_share(&self, reads: impl FnOnce()) -> f64 {
        let counts = || ["node_bytes", "home_bytes"].map(|key| self.count(key) as f64);
        let before = counts();
        reads();
        let after = counts();
        let [nodes, home] = [0, 1].map(|index| after[index] - before[index]);
        nodes / (nodes + home)
    }
}

/// One disk of noise, its home, nodes and gateways.
pub struct Cluster {
    pub gateways: Vec<Member>,
    pub nodes: Vec<Member>,
    pub home: Member,
    pub etcd: Etcd,
}

impl Cluster {
    /// Each node's flags begin with its layer.
    pub fn start(disk_bytes: u64, home_flags: &str, nodes: &[&str], gateways: usize) -> Self {
        let etcd = Etcd::start();
        let mut home = Member::home(&etcd.url, &noise(1, disk_bytes), home_flags);
        home.restart();
        let mut cluster = Self { gateways: Vec::new(), nodes: Vec::new(), home, etcd };
        let url = cluster.etcd.url.clone();
        nodes.iter().for_each(|flags| cluster.add_node(&url, flags));
        let gateway = |_| Member::start(&format!("gateway --etcd {url}"));
        cluster.gateways = (0..gateways).map(gateway).collect();
        cluster.wait_for_leases();
        cluster
    }

    pub fn add_node(&mut self, etcd_url: &str, flags: &str) {
        self.nodes.push(Member::start(&format!("node --etcd {etcd_url} --layer {flags}")));
    }

    pub fn wait_for_leases(&self) {
        for node in &self.nodes {
            assert!(eventually(|| node.count("leased") == 1 && node.is_connected()));
        }
    }
}
