//! Settings for connections on which requests wait.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};

/// How often `has_vanished` is to be asked.
pub const CHECK_INTERVAL: Duration = Duration::from_secs(5);
const SILENCE_MS: u32 = 30_000;

/// Sends at once, and ends an idle connection half a minute after its other host has vanished.
///
/// `TCP_USER_TIMEOUT` would do that for a busy one, but it also ends one whose reader only stalls.
pub fn tune(stream: &impl AsFd) -> nix::Result<()> {
    setsockopt(stream, sockopt::TcpNoDelay, &true)?;
    setsockopt(stream, sockopt::KeepAlive, &true)?;
    setsockopt(stream, sockopt::TcpKeepIdle, &5)?;
    setsockopt(stream, sockopt::TcpKeepInterval, &5)?;
    setsockopt(stream, sockopt::TcpKeepCount, &5)
}

/// Whether the other host has left data or probes unacknowledged for half a minute. One whose
/// reader stalls answers each probe. `None` if this is not TCP.
pub fn has_vanished(stream: &impl AsFd) -> Option<bool> {
    // SAFETY: all zeroes is a valid `tcp_info`.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let (fd, mut length) = (stream.as_fd().as_raw_fd(), size_of_val(&info) as libc::socklen_t);
    // SAFETY: the call writes at most `length` bytes, to the variable given.
    let code = unsafe {
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut length)
    };
    let is_unanswered = info.tcpi_retransmits.max(info.tcpi_probes) > 1;
    (code == 0).then_some(is_unanswered && info.tcpi_last_ack_recv > SILENCE_MS)
}

/// Splits `HOST:PORT`, where the host may be an IPv6 address in brackets.
pub fn host_and_port(text: &str, default_port: Option<u16>) -> Option<(&str, u16)> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok()?),
        None => (text, default_port?),
    };
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(inner) => inner.parse::<std::net::Ipv6Addr>().ok().map(|_| (inner, port)),
        None => {
            let is_plain = host.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it));
            (is_plain && (1..=253).contains(&host.len())).then_some((host, port))
        }
    }
}

/// The reverse of `host_and_port`.
pub fn address(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
