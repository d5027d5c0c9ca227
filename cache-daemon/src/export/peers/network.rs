//! Connections to etcd and to peers. A worker gets a plain socket, whether or not there is TLS.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::cluster::etcd::Connect;
use crate::cluster::site::Dial;
use crate::cluster::wire::{Hello, Stream, Verdict, read_greeting, send_greeting};
use crate::config::cluster::{ACCEPT_RISK, ClusterOptions};
use crate::device::handoff::from_elsewhere;
use crate::device::ring_socket::{RingSocket, Socket};
use crate::device::tcp;
use crate::device::tls;
use crate::device::tls::Tls;
use crate::runtime::ring::Ring;
use crate::text::printable;

const DIAL_PATIENCE: Duration = Duration::from_secs(3);

pub struct Network {
    pub tls: Option<Tls>,
    allows_plain: bool,
    /// Where greetings and ciphers run.
    pub threads: Handle,
}

/// A connection that has yet to go to a worker.
pub enum Wire {
    Plain(TcpStream),
    /// With a second descriptor of its TCP socket.
    Secure(Box<dyn Stream>, OwnedFd),
}

impl Wire {
    pub fn stream(&mut self) -> &mut dyn Stream {
        match self {
            Self::Plain(stream) => stream,
            Self::Secure(stream, _) => stream,
        }
    }

    pub fn into_socket(self) -> io::Result<OwnedFd> {
        let socket = match self {
            Self::Plain(stream) => stream.as_fd().try_clone_to_owned()?,
            Self::Secure(stream, tcp_socket) => {
                let (for_worker, relayed) = UnixStream::pair()?;
                let vanished = async move {
                    while tcp::has_vanished(&tcp_socket) != Some(true) {
                        tokio::time::sleep(tcp::CHECK_INTERVAL).await;
                    }
                };
                tokio::spawn(async move {
                    tokio::select! { _ = tls::relay(stream, relayed) => {}, () = vanished => {} }
                });
                for_worker.as_fd().try_clone_to_owned()?
            }
        };
        // The ring waits on a socket only if that blocks.
        fcntl(&socket, FcntlArg::F_SETFL(OFlag::empty()))?;
        Ok(socket)
    }
}

impl Network {
    pub fn new(options: &ClusterOptions) -> Result<Arc<Self>> {
        let tls = options.cluster_certificates.as_deref().map(Tls::load).transpose()?;
        let threads = if tls.is_some() { tls::threads()? } else { Handle::current() };
        Ok(Arc::new(Self { tls, allows_plain: options.allow_unauthenticated_cluster, threads }))
    }

    async fn connect(&self, host: &str, port: u16, tls: Option<&Tls>) -> io::Result<Wire> {
        let addresses: Vec<_> = lookup_host((host, port)).await?.collect();
        // The address may have come from etcd, where no check of the flags has seen it.
        if tls.is_none() && !self.allows_plain && addresses.iter().any(|it| !it.ip().is_loopback())
        {
            let next = format!("give --cluster-certificates, {ACCEPT_RISK}");
            return Err(io::Error::other(format!("it is beyond loopback; {next}")));
        }
        let stream = TcpStream::connect(&addresses[..]).await?;
        tcp::tune(&stream)?;
        Ok(match tls {
            Some(tls) => {
                let tcp_socket = stream.as_fd().try_clone_to_owned()?;
                Wire::Secure(Box::new(tls.connect(host, stream).await?), tcp_socket)
            }
            None => Wire::Plain(stream),
        })
    }

    pub fn to_etcd(self: Arc<Self>) -> Connect {
        Box::new(move |url| {
            let this = self.clone();
            Box::pin(async move {
                let tls = this.tls.as_ref().filter(|_| url.uses_tls);
                Ok(match this.connect(&url.host, url.port, tls).await? {
                    Wire::Plain(stream) => Box::new(stream) as Box<dyn Stream>,
                    Wire::Secure(stream, _) => stream,
                })
            })
        })
    }

    async fn call(&self, address: &str, hello: &Hello) -> io::Result<OwnedFd> {
        let (host, port) = tcp::host_and_port(address, None).ok_or(io::ErrorKind::InvalidInput)?;
        let mut wire = self.connect(host, port, self.tls.as_ref()).await?;
        send_greeting(&mut wire.stream(), hello).await?;
        let verdict: Verdict = read_greeting(&mut wire.stream()).await?;
        verdict.map_err(|why| io::Error::other(format!("it refuses: {}", printable(&why))))?;
        wire.into_socket()
    }

    pub fn to_peers(self: Arc<Self>, ring: Rc<Ring>) -> Dial {
        Box::new(move |address, hello| {
            let (this, ring) = (self.clone(), ring.clone());
            Box::pin(async move {
                let socket = from_elsewhere(ring.clone(), |giver| {
                    this.threads.clone().spawn(async move {
                        let called = timeout(DIAL_PATIENCE, this.call(&address, &hello)).await;
                        giver.give(called.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())));
                    });
                });
                let socket = socket.await?;
                Ok(Box::new(RingSocket::new(ring, socket)) as Box<dyn Socket>)
            })
        })
    }
}
