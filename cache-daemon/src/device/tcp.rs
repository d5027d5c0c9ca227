//! Settings for connections on which requests wait.

use std::os::fd::AsFd;

use nix::sys::socket::{setsockopt, sockopt};

/// Sends at once, and ends the connection half a minute after its other host has vanished.
pub fn tune(stream: &impl AsFd) -> nix::Result<()> {
    setsockopt(stream, sockopt::TcpNoDelay, &true)?;
    setsockopt(stream, sockopt::KeepAlive, &true)?;
    setsockopt(stream, sockopt::TcpKeepIdle, &5)?;
    setsockopt(stream, sockopt::TcpKeepInterval, &5)?;
    setsockopt(stream, sockopt::TcpUserTimeout, &30_000)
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
