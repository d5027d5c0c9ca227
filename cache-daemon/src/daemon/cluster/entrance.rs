//! Takes peers from the listening socket to their disks' workers.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::Cluster;
use super::network::Wire;
use crate::cluster::membership::MAX_NODES;
use crate::cluster::wire::{Hello, Role, Verdict, read_greeting, send_greeting};
use crate::daemon::listen::accept;
use crate::daemon::roster::{Caller, Peer, Roster, Seat};
use crate::daemon::worker::Command;
use crate::daemon::{Daemon, Served, locked, tls};
use crate::device::tcp;

const MAX_GREETINGS: u16 = 1024;
const MAX_PEERS: u16 = 4 * MAX_NODES as u16;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// Peers call again and again, and must not fill the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

struct Entrance {
    daemon: Arc<Daemon>,
    cluster: Arc<Cluster>,
    peers: Arc<Roster>,
    last_warning: Mutex<Option<Instant>>,
}

pub(super) async fn serve(daemon: Arc<Daemon>, cluster: Arc<Cluster>, listener: TcpListener) {
    let (greetings, peers) = (Roster::new(MAX_GREETINGS), Roster::new(MAX_PEERS));
    let entrance = Arc::new(Entrance { daemon, cluster, peers, last_warning: Mutex::default() });
    loop {
        let (stream, address) = accept(|| listener.accept()).await;
        let Ok(socket) = stream.as_fd().try_clone_to_owned() else { continue };
        let caller = Caller { peer: Peer::Host(address.ip()), socket: Arc::new(socket) };
        let (entrance, in_greeting) = (entrance.clone(), greetings.push_in(caller.clone()));
        tokio::spawn(async move {
            let greeted = timeout(GREETING_TIMEOUT, entrance.greet(stream, caller)).await;
            if let Ok(Err(error)) = greeted {
                entrance.warn(address, &error);
            }
            drop(in_greeting);
        });
    }
}

impl Entrance {
    fn warn(&self, address: std::net::SocketAddr, error: &io::Error) {
        let mut last = locked(&self.last_warning);
        if error.kind() == io::ErrorKind::InvalidData
            && last.is_none_or(|time| time.elapsed() > WARNING_INTERVAL)
        {
            *last = Some(Instant::now());
            tracing::warn!("peer {} is refused: {error}", address.ip());
        }
    }

    fn admit(&self, hello: &Hello, caller: Caller) -> Result<(Arc<Served>, Seat), String> {
        let is_it =
            |disk: &Arc<Served>| disk.peering.as_ref().is_some_and(|it| it.id == hello.disk_id);
        let disk = self.daemon.served(&hello.disk).filter(is_it).filter(|disk| disk.is_exported());
        let disk = disk.ok_or("it does not serve that disk")?;
        match (self.cluster.duty.role(), hello.role) {
            _ if self.daemon.stopping.load(Relaxed) => Err("it is stopping".into()),
            (_, Role::Gateway) | (Role::Home, Role::Node) => {
                let seat = self.peers.try_enter(caller);
                Ok((disk, seat.ok_or("it has too many peers; raise `ulimit -Hn` there")?))
            }
            _ => Err("it is not the disk's home".into()),
        }
    }

    async fn greet(&self, stream: TcpStream, caller: Caller) -> io::Result<()> {
        tcp::tune(&stream)?;
        let explain = |error: io::Error| io::Error::new(error.kind(), tls::explain(&error));
        let mut wire = match &self.cluster.network.tls {
            Some(tls) => Wire::Secure(Box::new(tls.accept(stream).await.map_err(explain)?)),
            None => Wire::Plain(stream),
        };
        let hello: Hello = match read_greeting(&mut wire.stream()).await {
            Ok(hello) => hello,
            Err(error) => {
                // This tells a peer of another version which one is spoken here.
                let _ = send_greeting(&mut wire.stream(), &Verdict::Err(error.to_string())).await;
                return Err(error);
            }
        };
        let admitted = self.admit(&hello, caller);
        let verdict: Verdict = admitted.as_ref().map(drop).map_err(String::clone);
        send_greeting(&mut wire.stream(), &verdict).await?;
        if let Ok((disk, seat)) = admitted {
            disk.mailbox.send(Command::Peer(wire.into_socket()?, hello, seat));
        }
        Ok(())
    }
}
