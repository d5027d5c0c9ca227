//! Takes peers from the listening socket to their disks' workers.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::network::{Network, Wire};
use crate::cluster::membership::MAX_NODES;
use crate::cluster::wire::{Hello, Verdict, read_greeting, send_greeting};
use crate::config::cluster::Role;
use crate::device::tcp;
use crate::export::limits::{Caller, ConnectionLimit, Peer, Permit};
use crate::export::listen::accept;
use crate::export::tls;
use crate::runtime::locked;

const MAX_GREETINGS: u16 = 1024;
const MAX_PEERS: u16 = 4 * MAX_NODES as u16;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// Peers call again and again, and must not fill the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// Gives a greeted peer to a disk's worker.
pub type Handover = Box<dyn FnOnce(OwnedFd, Hello, Permit) + Send>;

pub trait Disks: Send + Sync {
    /// The disk that a peer asks for, or the reason to give it.
    fn find(&self, hello: &Hello) -> Result<Handover, &'static str>;
}

struct Acceptor {
    disks: Arc<dyn Disks>,
    network: Arc<Network>,
    role: Role,
    peers: Arc<ConnectionLimit>,
    last_warning: Mutex<Option<Instant>>,
}

pub async fn serve(
    disks: Arc<dyn Disks>,
    network: Arc<Network>,
    role: Role,
    listener: TcpListener,
) {
    let (greetings, peers) = (ConnectionLimit::new(MAX_GREETINGS), ConnectionLimit::new(MAX_PEERS));
    let acceptor =
        Arc::new(Acceptor { disks, network, role, peers, last_warning: Mutex::default() });
    loop {
        let (stream, address) = accept(|| listener.accept()).await;
        let Ok(socket) = stream.as_fd().try_clone_to_owned() else { continue };
        let caller = Caller { peer: Peer::Host(address.ip()), socket: Arc::new(socket) };
        let (acceptor, in_greeting) = (acceptor.clone(), greetings.push_in(caller.clone()));
        tokio::spawn(async move {
            let greeted = timeout(GREETING_TIMEOUT, acceptor.greet(stream, caller)).await;
            if let Ok(Err(error)) = greeted {
                acceptor.warn(address, &error);
            }
            drop(in_greeting);
        });
    }
}

impl Acceptor {
    fn warn(&self, address: std::net::SocketAddr, error: &io::Error) {
        let mut last = locked(&self.last_warning);
        if error.kind() == io::ErrorKind::InvalidData
            && last.is_none_or(|time| time.elapsed() > WARNING_INTERVAL)
        {
            *last = Some(Instant::now());
            tracing::warn!("peer {} is refused: {error}", address.ip());
        }
    }

    fn admit(&self, hello: &Hello, caller: Caller) -> Result<(Handover, Permit), String> {
        let hand_over = self.disks.find(hello)?;
        match (self.role, hello.role) {
            (_, Role::Gateway) | (Role::Home, Role::Node) => {
                let permit = self.peers.try_enter(caller);
                Ok((hand_over, permit.ok_or("it has too many peers; raise `ulimit -Hn` there")?))
            }
            _ => Err("it is not the disk's home".into()),
        }
    }

    async fn greet(&self, stream: TcpStream, caller: Caller) -> io::Result<()> {
        tcp::tune(&stream)?;
        let explain = |error: io::Error| io::Error::new(error.kind(), tls::explain(&error));
        let mut wire = match &self.network.tls {
            Some(tls) => {
                let tcp_socket = std::os::fd::AsFd::as_fd(&stream).try_clone_to_owned()?;
                Wire::Secure(Box::new(tls.accept(stream).await.map_err(explain)?), tcp_socket)
            }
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
        if let Ok((hand_over, permit)) = admitted {
            hand_over(wire.into_socket()?, hello, permit);
        }
        Ok(())
    }
}
