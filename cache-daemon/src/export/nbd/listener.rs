//! Takes NBD clients from the listening sockets to their disks' workers. Only the handshake tells
//! which disk a client wants.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Gid;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::disk::Negotiated;
use super::handshake::{ExportInfo, Handshake, Stream, find};
use super::request::Dialect;
use crate::device::tls::{self, Tls};
use crate::engine::writers::{Client, Writers};
use crate::export::limits::{Caller, ConnectionLimit, Peer, Permit};
use crate::export::listen::accept;
use crate::export::writers::let_writer_leave;
use crate::host::clients;

const MAX_HANDSHAKES: u16 = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Room for a few large replies, so that the worker need not wake for each part of one.
const SEND_BUFFER_BYTES: usize = 2 << 20;
/// Strangers must not fill the log. Beyond this many warnings, one a second gets through.
const WARNING_BURST: u32 = 20;

struct Chosen {
    export: ExportInfo,
    dialect: Dialect,
    permit: Arc<Permit>,
    visitor: Visitor,
}

/// Who has connected.
pub struct Visitor {
    pub client: Client,
    /// `None` where they do not limit it: for root, the daemon's user, and TCP.
    pub groups: Option<Vec<Gid>>,
}

/// The disks that take new clients.
pub trait Disks: Send + Sync {
    /// As the visitor may use them. `None` once the daemon is stopping.
    fn exports(&self, visitor: &Visitor) -> Option<Vec<ExportInfo>>;

    fn with_one_writer(&self) -> Vec<(String, Writers)>;

    /// Hangs up instead if the export is no longer the one that the client chose.
    fn connect(&self, export: &ExportInfo, visitor: &Visitor, negotiated: Negotiated);
}

pub struct Acceptor {
    disks: Arc<dyn Disks>,
    /// Apart from the clients, so that strangers can take no client's place.
    handshakes: Arc<ConnectionLimit>,
    clients: Arc<ConnectionLimit>,
    recent_warnings: AtomicU32,
}

fn enlarge_send_buffer(socket: &impl AsFd) {
    if setsockopt(socket, sockopt::SndBufForce, &SEND_BUFFER_BYTES).is_err() {
        let _ = setsockopt(socket, sockopt::SndBuf, &SEND_BUFFER_BYTES);
    }
}

/// A host that has vanished loses its idle connections after five minutes.
fn keep_alive(stream: &TcpStream) -> nix::Result<()> {
    setsockopt(stream, sockopt::KeepAlive, &true)?;
    setsockopt(stream, sockopt::TcpKeepIdle, &60)?;
    setsockopt(stream, sockopt::TcpKeepInterval, &30)?;
    setsockopt(stream, sockopt::TcpKeepCount, &8)
}

impl Acceptor {
    pub fn open(disks: Arc<dyn Disks>, clients: Arc<ConnectionLimit>) -> Arc<Self> {
        let (handshakes, recent_warnings) =
            (ConnectionLimit::new(MAX_HANDSHAKES), AtomicU32::new(0));
        let acceptor = Arc::new(Self { disks, handshakes, clients, recent_warnings });
        tokio::spawn(acceptor.clone().watch_for_stalls());
        acceptor
    }

    async fn watch_for_stalls(self: Arc<Self>) {
        let mut seconds = interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            seconds.tick().await;
            let _ = self.recent_warnings.try_update(Relaxed, Relaxed, |count| count.checked_sub(1));
            for peer in self.clients.cut_stalled() {
                self.warn(peer, "is cut off, as one of too many that have stalled; check it");
            }
        }
    }

    fn warn(&self, peer: Peer, what: &str) {
        let counted = |count: u32| (count < WARNING_BURST).then_some(count + 1);
        if self.recent_warnings.try_update(Relaxed, Relaxed, counted).is_ok() {
            tracing::warn!("NBD client {peer} {what}");
        }
    }

    pub async fn serve_unix(self: Arc<Self>, listener: UnixListener) {
        loop {
            let (stream, _) = accept(|| listener.accept()).await;
            enlarge_send_buffer(&stream);
            let process = stream.peer_cred().ok().and_then(|peer| peer.pid());
            if let Some(arrival) = self.arrive(Peer::Process(process.unwrap_or(0)), &stream) {
                tokio::spawn(note_failure(self.clone().connect(stream, arrival)));
            }
        }
    }

    pub async fn serve_tcp(self: Arc<Self>, listener: TcpListener, tls: Option<Arc<Tls>>) {
        loop {
            let (stream, address) = accept(|| listener.accept()).await;
            let _ = (stream.set_nodelay(true), keep_alive(&stream));
            let Some(arrival) = self.arrive(Peer::Host(address.ip()), &stream) else { continue };
            match tls.clone() {
                Some(tls) => tokio::spawn(note_failure(self.clone().relay(stream, arrival, tls))),
                None => tokio::spawn(note_failure(self.clone().connect(stream, arrival))),
            };
        }
    }

    fn arrive(&self, peer: Peer, stream: &impl AsFd) -> Option<(Caller, Permit)> {
        let caller = Caller { peer, socket: Arc::new(stream.as_fd().try_clone_to_owned().ok()?) };
        Some((caller.clone(), self.handshakes.push_in(caller)))
    }

    async fn identify(&self, Caller { peer, socket }: &Caller) -> io::Result<Visitor> {
        let &Peer::Host(host) = peer else {
            let (client, groups) = (clients::process_at(socket), clients::groups_at(socket));
            return Ok(Visitor { client, groups });
        };
        let stream = std::net::TcpStream::from(socket.try_clone()?);
        let (theirs, ours) = (stream.peer_addr()?, stream.local_addr()?);
        let is_local = host.to_canonical().is_loopback() || host == ours.ip();
        let client = match is_local && !self.disks.with_one_writer().is_empty() {
            true => spawn_blocking(move || clients::process_behind(theirs, ours)).await?,
            false => Client::Host(host),
        };
        Ok(Visitor { client, groups: None })
    }

    /// `named` is the one that the client asks for, where the empty name stands for the only one.
    async fn exports(&self, visitor: &Visitor, named: Option<Vec<u8>>) -> Option<Vec<ExportInfo>> {
        let named = named.zip(self.disks.exports(visitor)).and_then(|(it, all)| find(all, &it));
        let is_named = |name: &String| named.as_ref().is_some_and(|it| it.name == *name);
        let mut disks = self.disks.with_one_writer().into_iter();
        if let Some((_, writers)) = disks.find(|it| is_named(&it.0) && it.1.writer().is_some()) {
            let _ = spawn_blocking(move || let_writer_leave(&writers)).await;
        }
        self.disks.exports(visitor)
    }

    async fn choose(
        &self,
        handshake: Handshake,
        stream: &mut impl Stream,
        caller: &Caller,
    ) -> io::Result<Option<Chosen>> {
        let visitor = self.identify(caller).await?;
        let admit = || {
            let (permit, limit) = (self.clients.try_enter(caller.clone()), self.clients.limit());
            if permit.is_none() {
                let next = "close idle ones, or raise --max-connections and `ulimit -Hn`";
                self.warn(caller.peer, &format!("gets no more of {limit} connections; {next}"));
            }
            permit.map(Arc::new)
        };
        let chosen = handshake.choose(stream, |named| self.exports(&visitor, named), admit).await?;
        Ok(chosen.map(|(export, dialect, permit)| Chosen { export, dialect, permit, visitor }))
    }

    /// The worker gets the client's own socket.
    async fn connect(
        self: Arc<Self>,
        mut stream: impl Stream + AsFd,
        (caller, _in_handshake): (Caller, Permit),
    ) -> io::Result<()> {
        let negotiate = async {
            let handshake = Handshake::greet(&mut stream).await?;
            self.choose(handshake, &mut stream, &caller).await
        };
        let chosen = timeout(HANDSHAKE_TIMEOUT, negotiate).await??;
        chosen.map_or(Ok(()), |chosen| self.hand_over(stream, &chosen))
    }

    /// The worker gets one of a pair of sockets, and so spends no time on ciphers.
    async fn relay(
        self: Arc<Self>,
        mut stream: TcpStream,
        (caller, in_handshake): (Caller, Permit),
        tls: Arc<Tls>,
    ) -> io::Result<()> {
        let negotiate = async {
            let mut handshake = Handshake::greet(&mut stream).await?;
            let starts_tls = handshake.require_tls(&mut stream).await;
            if !matches!(starts_tls, Ok(true)) {
                // Not every client passes the refusal's text on to its user.
                self.warn(caller.peer, "has not started TLS; have it use nbds://");
                return starts_tls.map(|_| None);
            }
            let mut stream = tls.accept(stream).await.inspect_err(|error| {
                self.warn(caller.peer, &format!("is refused: {}", tls::explain(error)));
            })?;
            let chosen = self.choose(handshake, &mut stream, &caller).await?;
            if chosen.is_none() {
                tokio::io::AsyncWriteExt::shutdown(&mut stream).await?;
            }
            io::Result::Ok(chosen.map(|chosen| (stream, chosen)))
        };
        let Some((client, chosen)) = timeout(HANDSHAKE_TIMEOUT, negotiate).await?? else {
            return Ok(());
        };
        drop(in_handshake);
        let (for_worker, worker) = UnixStream::pair()?;
        self.hand_over(for_worker, &chosen)?;
        tls::relay(client, worker).await
    }

    fn hand_over(&self, stream: impl AsFd, chosen: &Chosen) -> io::Result<()> {
        let Chosen { export, dialect, permit, visitor } = chosen;
        let socket = stream.as_fd().try_clone_to_owned()?;
        drop(stream);
        // The ring waits on a socket only if that blocks.
        fcntl(&socket, FcntlArg::F_SETFL(OFlag::empty()))?;
        let (dialect, permit, client) = (*dialect, permit.clone(), visitor.client.clone());
        self.disks.connect(export, visitor, Negotiated { socket, dialect, permit, client });
        Ok(())
    }
}

async fn note_failure(connection: impl Future<Output = io::Result<()>>) {
    if let Err(error) = connection.await {
        tracing::debug!("an NBD handshake or relay has failed: {error}");
    }
}
