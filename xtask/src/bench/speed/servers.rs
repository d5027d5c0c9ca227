//! ringcache and its peers, ready for a load.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Result, bail};
use support::{Daemon, Host, MIB, Process, noise};

use super::fio::{self, Target};

pub const DATA_MIB: u64 = 256;
pub const OWN_SOCKET: &str = "run/nbd.sock";
const WARMING_SECONDS: u32 = 120;

/// How a load reaches a server.
pub enum Door {
    Fio(Target),
    Vhost(PathBuf),
}

pub struct Peer {
    pub name: &'static str,
    pub door: Door,
    pub server: Option<Process>,
}

/// A file of noise, which is on storage and in the page cache.
pub fn data_file(host: &Host, name: &str) -> Result<()> {
    Ok(File::open(host.write(name, noise(1, DATA_MIB * MIB)))?.sync_all()?)
}

impl Peer {
    /// `line` is a command of nbdkit or qemu-nbd, less the file and the socket.
    pub fn serve(host: &Host, id: &str, line: &'static str) -> Result<Self> {
        data_file(host, id)?;
        let socket = host.path(&format!("{id}.sock")).display().to_string();
        let (program, options) = line.split_once(' ').unwrap_or((line, ""));
        let own = match program {
            "nbdkit" => format!("--foreground --unix {socket} --pidfile {id}.pid"),
            _ => format!("-t -f raw -x data --socket {socket} --pid-file {id}.pid"),
        };
        let mut server =
            Process::spawn(&mut host.tool(&format!("{program} {own} {options} {id}")))?;
        server.wait_until(|_| host.path(&format!("{id}.pid")).exists())?;
        let target = Target::Nbd(socket);
        fio::finish(fio::start(host, &target, "--rw=read --bs=1m")?)?;
        Ok(Self { name: line, door: Door::Fio(target), server: Some(server) })
    }

    /// qemu-storage-daemon as it comes, and with a thread of its own for the disk, which polls.
    pub fn storage_daemons(host: &Host, is_direct: bool) -> Result<Vec<Self>> {
        let kinds = [
            ("qemu-storage-daemon", "storage", ""),
            ("qemu-storage-daemon with an iothread", "threaded", ",iothread=thread"),
        ];
        let serve = |(name, id, thread): (&'static str, &str, &str)| {
            data_file(host, id)?;
            let direct = if is_direct { "on" } else { "off" };
            let mut server = Process::spawn(&mut host.tool(&format!(
                "qemu-storage-daemon --pidfile {id}.pid --object iothread,id=thread \
                 --blockdev file,node-name=data,filename={id},aio=io_uring,cache.direct={direct} \
                 --export vhost-user-blk,id=data,node-name=data,writable=on,addr.type=unix,\
                 addr.path={id}.sock{thread}"
            )))?;
            server.wait_until(|_| host.path(&format!("{id}.pid")).exists())?;
            let door = Door::Vhost(host.path(&format!("{id}.sock")));
            Ok(Self { name, door, server: Some(server) })
        };
        kinds.into_iter().map(serve).collect()
    }

    pub fn direct(path: &str) -> Self {
        let target = Target::Direct(format!("{path} --readonly --size={DATA_MIB}m"));
        Self { name: "fio on the cache file", door: Door::Fio(target), server: None }
    }
}

/// Runs the job until the daemon has learnt to serve all of it from its cache.
pub fn warm(host: &Host, daemon: &Daemon, job: &str) -> Result<()> {
    for _ in 0..WARMING_SECONDS {
        let before = daemon.count("data", "disk_read_bytes");
        fio::run_for(host, &Target::Nbd(OWN_SOCKET.to_owned()), job, 1)?;
        if daemon.count("data", "disk_read_bytes") == before {
            return Ok(());
        }
    }
    bail!("ringcache still misses after {WARMING_SECONDS} s:\n{}", daemon.status("data"))
}
