//! Connects to an export and negotiates. This blocks, so no worker calls it on its own thread.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;
use twox_hash::XxHash3_64;

use super::doubts::server_of;
use super::request::say_goodbye;
use super::secure;
use super::uri::{NbdUri, Server};
use crate::device::channel::violation;
use crate::device::tcp;
use crate::units::{BLOCK_BYTES, MIB, SECTOR_BYTES};

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 64 << 10;
const MAX_REPLIES: u32 = 64;
/// What every server takes, unless it names less.
const MAX_TRANSFER_BYTES: u64 = 32 * MIB;

const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FIXED_NEWSTYLE: u64 = 1;
const OPT_STARTTLS: u32 = 5;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const OPT_SET_META_CONTEXT: u32 = 10;
const ALLOCATION: &[u8] = b"base:allocation";
const REP_ACK: u64 = 1;
const REP_INFO: u64 = 3;
const REP_META_CONTEXT: u64 = 4;
const ERR_TLS_REQD: u64 = 1 << 31 | 5;
const ERR_UNKNOWN: u64 = 1 << 31 | 6;
const INFO_EXPORT: u64 = 0;
const INFO_BLOCK_SIZE: u64 = 3;

pub const IS_READ_ONLY: u16 = 1 << 1;
pub const IS_ROTATIONAL: u16 = 1 << 4;
pub const CAN_FLUSH: u16 = 1 << 2;
pub const CAN_TRIM: u16 = 1 << 5;
pub const CAN_ZERO: u16 = 1 << 6;
pub const CAN_ZERO_FAST: u16 = 1 << 11;

/// What the server says about an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub max_transfer_bytes: u64,
    pub preferred_bytes: u64,
    pub flags: u16,
    pub has_block_status: bool,
}

impl Shape {
    /// What a disk that was opened as `self` can use of an export that has come back as `now`.
    pub(super) fn carried_on(self, now: Self, is_read_only: bool) -> Option<Self> {
        let Self { size_bytes, sector_bytes, .. } = self;
        let max_transfer_bytes = now.max_transfer_bytes / sector_bytes * sector_bytes;
        let can_write = now.flags & IS_READ_ONLY == 0 && self.flags & !now.flags & CAN_FLUSH == 0;
        let fits = now.size_bytes >= size_bytes && now.sector_bytes <= sector_bytes;
        (fits && max_transfer_bytes > 0 && (is_read_only || can_write)).then_some(Self {
            size_bytes: now.size_bytes,
            max_transfer_bytes,
            flags: now.flags,
            has_block_status: now.has_block_status,
            ..self
        })
    }
}

pub(super) struct Negotiated {
    pub socket: OwnedFd,
    pub shape: Shape,
    /// With TLS, the socket does not lead to it.
    pub server: Option<Pid>,
}

pub struct NbdExport {
    pub uri: NbdUri,
    pub shape: Shape,
    pub is_read_only: bool,
    /// For the worker to take.
    pub(super) first_connection: Mutex<Option<Negotiated>>,
    /// NBD has no locks. These names keep out at least the other daemons of this host.
    _locks: Vec<UnixDatagram>,
}

impl Drop for NbdExport {
    fn drop(&mut self) {
        if let Ok(Some(Negotiated { socket, .. })) = self.first_connection.get_mut() {
            say_goodbye(socket);
        }
    }
}

/// The URI as it is given, and with each address that its server goes by.
fn spellings(uri: &NbdUri) -> BTreeSet<String> {
    let servers: Vec<Server> = match &uri.server {
        Server::Unix(path) => path.canonicalize().into_iter().map(Server::Unix).collect(),
        Server::Tcp(host, port) => ((host.as_str(), *port).to_socket_addrs().into_iter().flatten())
            .map(|address| Server::Tcp(address.ip().to_canonical().to_string(), *port))
            .collect(),
    };
    let aliases = servers.into_iter().map(|server| NbdUri { server, ..uri.clone() });
    aliases.chain([uri.clone()]).map(|uri| uri.identity()).collect()
}

fn lock(spelling: String) -> io::Result<UnixDatagram> {
    let name = format!("ringcache/{:016x}", XxHash3_64::oneshot(spelling.as_bytes()));
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

impl NbdExport {
    /// Whether a write that has been answered can still be lost.
    pub fn needs_flushes(&self) -> bool {
        self.shape.flags & CAN_FLUSH != 0 && !self.is_read_only
    }

    pub fn open(uri: NbdUri, read_only: bool) -> Result<Self> {
        let locks: io::Result<Vec<UnixDatagram>> = spellings(&uri).into_iter().map(lock).collect();
        let locks = locks.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => {
                anyhow!("{uri} is in use: ringcache serves it already; release it and try again")
            }
            _ => anyhow!("cannot lock {uri}: {error}"),
        })?;
        let first @ Negotiated { shape, .. } = connect(&uri)
            .map_err(|error| anyhow!("cannot open {uri}: {error}; check the URI and its server"))?;
        ensure!(
            shape.sector_bytes <= BLOCK_BYTES,
            "{uri} has sectors of {} bytes; use an export with at most 4096",
            shape.sector_bytes
        );
        let is_read_only = read_only || shape.flags & IS_READ_ONLY != 0;
        let first_connection = Mutex::new(Some(first));
        Ok(Self { uri, shape, is_read_only, first_connection, _locks: locks })
    }
}

pub(super) fn connect(uri: &NbdUri) -> io::Result<Negotiated> {
    let mut stream: UnixStream = match &uri.server {
        Server::Unix(path) => UnixStream::connect(path)?,
        // Only calls that any stream socket takes are made from here on.
        Server::Tcp(host, port) => OwnedFd::from(connect_tcp(host, *port)?).into(),
    };
    let server = server_of(&stream);
    let set_patience = |stream: &UnixStream, patience: Option<Duration>| {
        stream.set_read_timeout(patience).and(stream.set_write_timeout(patience))
    };
    set_patience(&stream, Some(PATIENCE))?;
    let mut open = || {
        greet(&mut stream)?;
        if let Some(security) = &uri.security {
            if !matches!(ask(&mut stream, OPT_STARTTLS, &[])?[..], [(REP_ACK, _)]) {
                return Err(io::Error::other("the server offers no TLS"));
            }
            let host = if let Server::Tcp(host, _) = &uri.server { host } else { "localhost" };
            stream = secure::start(stream.try_clone()?, security, host, PATIENCE)?;
            set_patience(&stream, Some(PATIENCE))?;
        }
        negotiate(&mut stream, &uri.export)
    };
    let shape = open().map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof
        | io::ErrorKind::BrokenPipe
        | io::ErrorKind::ConnectionReset
            if uri.security.is_some() =>
        {
            io::Error::other(
                "the server has hung up, perhaps for lack of a client-cert.pem that it trusts",
            )
        }
        io::ErrorKind::WouldBlock => io::Error::other("the server does not answer"),
        io::ErrorKind::UnexpectedEof => io::Error::other("the server has hung up"),
        _ => error,
    })?;
    set_patience(&stream, None)?;
    Ok(Negotiated { socket: stream.into(), shape, server })
}

fn connect_tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the host has no address"));
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, PATIENCE));
    }
    let stream = outcome?;
    let _ = tcp::tune(&stream);
    // Otherwise the kernel goes on sending a dead connection's writes, which could undo later ones.
    setsockopt(&stream, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 0 })?;
    Ok(stream)
}

fn number(from: &mut impl Read, length_bytes: usize) -> io::Result<u64> {
    let mut bytes: [u8; 8] = [0; 8];
    from.read_exact(&mut bytes[8 - length_bytes..])?;
    Ok(u64::from_be_bytes(bytes))
}

/// Returns the kind and the body of each reply, up to an acknowledgement or a refusal.
fn ask(
    stream: &mut (impl Read + Write),
    option: u32,
    data: &[u8],
) -> io::Result<Vec<(u64, Vec<u8>)>> {
    let numbers = [option, data.len() as u32].map(u32::to_be_bytes).concat();
    stream.write_all(&[&b"IHAVEOPT"[..], &numbers, data].concat())?;
    let mut replies: Vec<(u64, Vec<u8>)> = Vec::new();
    for _ in 0..MAX_REPLIES {
        let answered = (number(stream, 8)?, number(stream, 4)?);
        let (kind, length_bytes) = (number(stream, 4)?, number(stream, 4)?);
        if answered != (OPTION_REPLY_MAGIC, option.into()) || length_bytes > MAX_REPLY_BYTES {
            break;
        }
        let mut body: Vec<u8> = vec![0; length_bytes as usize];
        stream.read_exact(&mut body)?;
        replies.push((kind, body));
        if kind != REP_INFO && kind != REP_META_CONTEXT {
            return Ok(replies);
        }
    }
    Err(violation("a malformed answer to an option"))
}

fn with_length(text: &[u8]) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes()[..], text].concat()
}

/// Returns whether the server will tell where the export has holes.
fn ask_for_block_status(stream: &mut (impl Read + Write), export: &str) -> io::Result<bool> {
    if !matches!(ask(stream, OPT_STRUCTURED_REPLY, &[])?[..], [(REP_ACK, _)]) {
        return Ok(false);
    }
    let query =
        [with_length(export.as_bytes()), 1u32.to_be_bytes().into(), with_length(ALLOCATION)];
    let replies = ask(stream, OPT_SET_META_CONTEXT, &query.concat())?;
    Ok(
        matches!(&replies[..], [(REP_META_CONTEXT, body), (REP_ACK, _)] if body.get(4..) == Some(ALLOCATION)),
    )
}

fn greet(stream: &mut (impl Read + Write)) -> io::Result<()> {
    let greeting = [number(stream, 8)?, number(stream, 8)?].map(u64::to_be_bytes).concat();
    if greeting != b"NBDMAGICIHAVEOPT" || number(stream, 2)? & FIXED_NEWSTYLE == 0 {
        return Err(violation("no greeting of fixed newstyle NBD"));
    }
    stream.write_all(&(FIXED_NEWSTYLE as u32).to_be_bytes())
}

fn negotiate(stream: &mut (impl Read + Write), export: &str) -> io::Result<Shape> {
    let has_block_status = ask_for_block_status(stream, export)?;
    let wishes = [1, INFO_BLOCK_SIZE as u16].map(u16::to_be_bytes).concat();

    let (mut described, mut sector_bytes, mut preferred_bytes, mut most_bytes) =
        (None, SECTOR_BYTES, 0, MAX_TRANSFER_BYTES);
    for (kind, body) in ask(stream, OPT_GO, &[with_length(export.as_bytes()), wishes].concat())? {
        let body = &mut &body[..];
        match (kind, described) {
            (REP_INFO, _) => match number(body, 2)? {
                INFO_EXPORT => described = Some((number(body, 8)?, number(body, 2)? as u16)),
                INFO_BLOCK_SIZE => {
                    sector_bytes = number(body, 4)?.max(SECTOR_BYTES);
                    preferred_bytes = number(body, 4)?;
                    most_bytes = number(body, 4)?.min(MAX_TRANSFER_BYTES);
                }
                _ => {}
            },
            (REP_ACK, Some((size_bytes, flags)))
                if sector_bytes.is_power_of_two() && most_bytes >= sector_bytes =>
            {
                let max_transfer_bytes = most_bytes - most_bytes % sector_bytes;
                return Ok(Shape {
                    size_bytes,
                    sector_bytes,
                    max_transfer_bytes,
                    preferred_bytes,
                    flags,
                    has_block_status,
                });
            }
            (REP_ACK, _) => break,
            (ERR_UNKNOWN, _) => return Err(io::Error::other("the server has no such export")),
            (ERR_TLS_REQD, _) => {
                return Err(io::Error::other(
                    "the server requires TLS, for which the URI begins with nbds",
                ));
            }
            _ => {
                let text: String = String::from_utf8_lossy(body).chars().take(200).collect();
                return Err(io::Error::other(format!("the server refuses ({kind:#x}) {text:?}")));
            }
        }
    }
    Err(violation("a malformed description of the export"))
}
