//! Takes peers from the listening socket to their disks' workers.

use std::io;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::network::{Network, Wire};
use crate::cluster::member::Member;
use crate::cluster::membership::MAX_NODES;
use crate::cluster::refusals::Cause;
use crate::cluster::wire::{Hello, Verdict, read_greeting, send_greeting};
use crate::config::cluster::Role;
use crate::device::{tcp, tls};
use crate::export::limits::{Caller, ConnectionLimit, Peer, Permit, descriptor_share};
use crate::export::listen::accept;

const MAX_GREETINGS: u16 = 1024;
/// Connections of gateways, and as many of nodes.
const MAX_PEERS: u16 = 8 * MAX_NODES as u16;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

/// Gives a greeted peer to a disk's worker.
pub type Handover = Box<dyn FnOnce(OwnedFd, Hello, Permit) + Send>;

pub trait Disks: Send + Sync {
    /// The disk that a peer asks for, or the reason to give it.
    fn find(&self, hello: &Hello) -> Result<Handover, &'static str>;
}

struct Acceptor {
    disks: Arc<dyn Disks>,
    network: Arc<Network>,
    member: Arc<Member>,
    /// Apart, since a node that is refused costs only hits, and a gateway's clients would wait.
    nodes: Arc<ConnectionLimit>,
    gateways: Arc<ConnectionLimit>,
}

pub async fn serve(
    disks: Arc<dyn Disks>,
    network: Arc<Network>,
    member: Arc<Member>,
    listener: TcpListener,
) {
    let [greetings, gateways] = [MAX_GREETINGS, MAX_PEERS].map(ConnectionLimit::new);
    let nodes = ConnectionLimit::new((descriptor_share() / 2).min(MAX_PEERS.into()) as u16);
    let acceptor = Arc::new(Acceptor { disks, network, member, nodes, gateways });
    loop {
        let (stream, address) = accept(|| listener.accept()).await;
        let socket = stream.as_fd().try_clone_to_owned();
        let (acceptor, greetings, host) = (acceptor.clone(), greetings.clone(), address.ip());
        tokio::spawn(async move {
            let greet = async {
                let caller = Caller { peer: Peer::Host(host), socket: Arc::new(socket?) };
                let _in_greeting = greetings.push_in(caller.clone());
                timeout(GREETING_TIMEOUT, acceptor.greet(stream, caller)).await?
            };
            match greet.await {
                Ok(None) => {}
                Ok(Some((cause, why))) => acceptor.member.refusals.note(cause, host, &why),
                // It has left by itself, as a check of the port does.
                Err(error)
                    if [UnexpectedEof, ConnectionReset, BrokenPipe].contains(&error.kind()) => {}
                Err(error) => {
                    acceptor.member.refusals.note(Cause::Greeting, host, &error.to_string())
                }
            }
        });
    }
}

impl Acceptor {
    fn admit(&self, hello: &Hello, caller: Caller) -> Result<(Handover, Permit), (Cause, String)> {
        let (limit, cause, peers) = match (self.member.duty.role(), hello.role) {
            (_, Role::Gateway) => (&self.gateways, Cause::TooManyGateways, "gateways"),
            (Role::Home, Role::Node) => (&self.nodes, Cause::TooManyNodes, "nodes"),
            _ => return Err((Cause::Disk, "this is not the disk's home".to_owned())),
        };
        let hand_over = self.disks.find(hello).map_err(|why| (Cause::Disk, why.to_owned()))?;
        let is_full = || {
            let (role, most) = (self.member.duty.role(), limit.limit());
            let daemon = if role == Role::Home { "home" } else { "node" };
            let why = format!("the {daemon} is near its limit of {most} connections of {peers}");
            (cause, format!("{why}; raise its `ulimit -Hn`"))
        };
        Ok((hand_over, limit.try_enter(caller).ok_or_else(is_full)?))
    }

    /// Returns why the peer has been refused, if it has.
    async fn greet(
        &self,
        stream: TcpStream,
        caller: Caller,
    ) -> io::Result<Option<(Cause, String)>> {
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
        let verdict: Verdict = admitted.as_ref().map(drop).map_err(|(_, why)| why.clone());
        send_greeting(&mut wire.stream(), &verdict).await?;
        match admitted {
            Ok((hand_over, permit)) => hand_over(wire.into_socket()?, hello, permit),
            Err((cause, why)) => {
                return Ok(Some((cause, format!("{why} (it asks for {})", hello.disk))));
            }
        }
        Ok(None)
    }
}
