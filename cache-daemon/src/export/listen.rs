//! Listening sockets. They are checked or bound early, and accept only once the disks are ready.

use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Gid;
use tokio::net::TcpSocket;

use crate::host::{access, systemd};

/// Takes the port without accepting on it.
pub fn reserve_tcp(address: SocketAddr, flag: &str) -> Result<TcpSocket> {
    let reserve = || -> io::Result<TcpSocket> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        match socket.bind(address) {
            // At boot the disks come before the network.
            Err(error)
                if error.kind() == io::ErrorKind::AddrNotAvailable && systemd::is_present() =>
            {
                setsockopt(&socket, sockopt::IpFreebind, &true)?;
                socket.bind(address)?;
                tracing::warn!("{address} is served once this host has that address");
            }
            bound => bound?,
        }
        Ok(socket)
    };
    reserve()
        .map_err(|error| anyhow!("cannot listen on {address}: {error}; choose another with {flag}"))
}

pub fn check_length(path: &Path) -> Result<()> {
    ensure!(
        path.as_os_str().len() < 108,
        "{} is too long for a socket; keep it under 108 bytes",
        path.display()
    );
    Ok(())
}

pub fn check_unix(path: &Path) -> Result<()> {
    check_length(path)?;
    let shown = path.display();
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if let Err(error) = nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK) {
        bail!("cannot put a socket at {shown}: {}; check the folder", error.desc());
    }
    match path.symlink_metadata() {
        Ok(found) if !found.file_type().is_socket() => {
            bail!("{shown} exists and is no socket; choose another path")
        }
        Ok(_) if UnixStream::connect(path).is_ok() => {
            bail!("another server listens at {shown}; stop it, or choose another path")
        }
        _ => Ok(()),
    }
}

/// Removes a socket's file when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

/// Takes over a socket that a dead daemon left. The umask keeps the new one from all but `groups`.
pub fn bind_unix(path: &Path, groups: &[Gid]) -> Result<(UnixListener, SocketFile)> {
    check_unix(path)?;
    let _ = std::fs::remove_file(path);
    let listener = UnixListener::bind(path);
    let listener = listener
        .map_err(|error| anyhow!("cannot listen at {}: {error}; check the path", path.display()))?;
    let file = SocketFile(path.to_owned());
    listener.set_nonblocking(true)?;
    access::grant(path, groups).map(|()| (listener, file))
}

/// A failed accept, such as for lack of descriptors, passes.
pub async fn accept<T, F: Future<Output = io::Result<T>>>(attempt: impl Fn() -> F) -> T {
    loop {
        match attempt().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::debug!("cannot accept a connection: {error}"),
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
