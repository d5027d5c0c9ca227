//! A real etcd on loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;

use serde_json::{Value, json};

use crate::{Host, PATIENCE, Process};

const READY: &str = "ready to serve client requests";

/// One member. Killed on drop. Its methods panic on failure.
pub struct Etcd {
    process: Option<Process>,
    host: Host,
    /// For clients.
    pub address: String,
    pub url: String,
    /// For `call`, which has no TLS.
    plain_address: String,
    peer_url: String,
    line: String,
}

impl Etcd {
    pub fn start() -> Self {
        let mut etcd = Self::new(&Self::own_host(), "http", "");
        etcd.restart();
        etcd
    }

    /// `folder` is as for `--cluster-certificates`, with a certificate for `host`.
    pub fn start_secure(host: &str, folder: &Path) -> Self {
        let folder = folder.display();
        let flags = format!(
            "--client-cert-auth --trusted-ca-file {folder}/ca-cert.pem \
             --cert-file {folder}/server-cert.pem --key-file {folder}/server-key.pem"
        );
        let mut etcd = Self::new(host, "https", &flags);
        etcd.restart();
        etcd
    }

    /// With `--config-file`, and these lines more in that.
    pub fn restart_with_file(&mut self, more: &str) {
        let Self { url, peer_url, .. } = self;
        let file = format!(
            "name: default\ndata-dir: data\nlisten-client-urls: {url}\nadvertise-client-urls: {url}\n\
             listen-peer-urls: {peer_url}\ninitial-advertise-peer-urls: {peer_url}\n\
             initial-cluster: default={peer_url}\nheartbeat-interval: 20\nelection-timeout: 200\n{more}"
        );
        self.host.write("etcd.yml", file);
        self.line = "etcd --config-file etcd.yml".to_owned();
        self.restart();
    }

    pub fn start_three() -> [Self; 3] {
        let mut members = [(); 3].map(|()| Self::new(&Self::own_host(), "http", ""));
        let peers =
            members.each_ref().map(|it| format!("{}={}", it.address, it.peer_url)).join(",");
        for member in &mut members {
            member.line += &format!(
                " --name {} --initial-cluster {peers} --heartbeat-interval 50 --election-timeout 500",
                member.address
            );
            member.spawn();
        }
        members
            .iter_mut()
            .flat_map(|it| &mut it.process)
            .for_each(|it| it.wait_for_log(READY).unwrap());
        members
    }

    /// An address of loopback at which nothing else takes its ports while it is stopped.
    pub fn own_host() -> String {
        format!("127.{}.{}.{}", fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255))
    }

    fn new(host: &str, scheme: &str, flags: &str) -> Self {
        let ports = [(); 3].map(|()| TcpListener::bind((host, 0)).unwrap());
        let [address, plain_address, peer] =
            ports.map(|port| port.local_addr().unwrap().to_string());
        let (url, peer_url) = (format!("{scheme}://{address}"), format!("http://{peer}"));
        let line = format!(
            "etcd --data-dir data --listen-client-urls {url},http://{plain_address} \
             --advertise-client-urls {url} --listen-peer-urls {peer_url} \
             --initial-advertise-peer-urls {peer_url} --initial-cluster default={peer_url} \
             --heartbeat-interval 20 --election-timeout 200 --bcrypt-cost 4 {flags}"
        );
        Self { process: None, host: Host::new(), address, url, plain_address, peer_url, line }
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.host.path("data")).unwrap();
    }

    fn spawn(&mut self) -> &mut Process {
        self.kill();
        self.process.insert(Process::spawn(&mut self.host.tool(&self.line)).unwrap())
    }

    pub fn restart(&mut self) {
        self.spawn().wait_for_log(READY).unwrap();
    }

    /// A call to its JSON gateway.
    pub fn call(&self, path: &str, body: Value) -> Value {
        let (mut stream, body) =
            (TcpStream::connect(&self.plain_address).unwrap(), body.to_string());
        let request =
            format!("POST /v3/{path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let mut answer = String::new();
        stream.set_read_timeout(Some(PATIENCE)).and(stream.write_all(request.as_bytes())).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.0 200"), "{answer}");
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    pub fn is_leader(&self) -> bool {
        let status = self.call("maintenance/status", json!({}));
        status["leader"] == status["header"]["member_id"]
    }

    /// It rises with each transaction that changes something.
    pub fn revision(&self) -> u64 {
        let status = self.call("maintenance/status", json!({}));
        status["header"]["revision"].as_str().unwrap().parse().unwrap()
    }

    /// The user `cache` may then use the prefix /ringcache/, and `guest` nothing.
    pub fn enable_accounts(&self, password: &str) {
        for name in ["root", "cache", "guest"] {
            self.call("auth/user/add", json!({"name": name, "password": password}));
            self.call("auth/role/add", json!({"name": name}));
            self.call("auth/user/grant", json!({"user": name, "role": name}));
        }
        // These are /ringcache/ and /ringcache0 in Base64.
        let prefix = json!({"permType": "READWRITE", "key": "L3JpbmdjYWNoZS8=", "range_end": "L3JpbmdjYWNoZTA="});
        self.call("auth/role/grant", json!({"name": "cache", "perm": prefix}));
        self.call("auth/enable", json!({}));
    }
}
