//! Listening sockets. They are checked or bound early, and accept only once the disks are ready.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Daemon;
use super::worker::Command;
use crate::export::nbd::handshake::negotiate;

pub const MAX_NBD_CONNECTIONS: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Room for a few large replies, so that the worker need not wake for each part of one.
const SEND_BUFFER_BYTES: usize = 2 << 20;

/// Takes the port without accepting on it.
pub fn reserve_tcp(address: SocketAddr, flag: &str) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let bound = socket.and_then(|it| it.set_reuseaddr(true).and(it.bind(address)).map(|()| it));
    bound
        .map_err(|error| anyhow!("cannot listen on {address}: {error}; choose another with {flag}"))
}

pub fn check_unix(path: &Path) -> Result<()> {
    let shown = path.display();
    ensure!(
        path.as_os_str().len() < 108,
        "{shown} is too long for a socket; keep it under 108 bytes"
    );
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if let Err(error) = nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK) {
        bail!("cannot put a socket at {shown}: {}; check the folder", error.desc());
    }
    match path.symlink_metadata() {
        Ok(found) if !found.file_type().is_socket() => {
            bail!("{shown} exists and is no socket; choose another path")
        }
        Ok(_) if std::os::unix::net::UnixStream::connect(path).is_ok() => {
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

/// Takes over a socket that a dead daemon left. The umask keeps the new one private.
pub fn bind_unix(path: &Path) -> Result<(UnixListener, SocketFile)> {
    check_unix(path)?;
    let _ = std::fs::remove_file(path);
    let listener = UnixListener::bind(path);
    let listener = listener
        .map_err(|error| anyhow!("cannot listen at {}: {error}; check the path", path.display()))?;
    Ok((listener, SocketFile(path.to_owned())))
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

pub async fn serve_nbd_unix(daemon: Arc<Daemon>, listener: UnixListener, slots: Arc<Semaphore>) {
    loop {
        let (stream, _) = accept(|| listener.accept()).await;
        let Ok(permit) = slots.clone().try_acquire_owned() else { continue };
        if setsockopt(&stream.as_fd(), sockopt::SndBufForce, &SEND_BUFFER_BYTES).is_err() {
            let _ = setsockopt(&stream.as_fd(), sockopt::SndBuf, &SEND_BUFFER_BYTES);
        }
        tokio::spawn(hand_over(daemon.clone(), stream, permit, |stream: UnixStream| {
            stream.into_std().and_then(|it| it.set_nonblocking(false).map(|()| it.into()))
        }));
    }
}

pub async fn serve_nbd_tcp(daemon: Arc<Daemon>, listener: TcpListener, slots: Arc<Semaphore>) {
    loop {
        let (stream, _) = accept(|| listener.accept()).await;
        let Ok(permit) = slots.clone().try_acquire_owned() else { continue };
        let _ = (stream.set_nodelay(true), setsockopt(&stream.as_fd(), sockopt::KeepAlive, &true));
        tokio::spawn(hand_over(daemon.clone(), stream, permit, |stream: TcpStream| {
            stream.into_std().and_then(|it| it.set_nonblocking(false).map(|()| it.into()))
        }));
    }
}

/// Only the handshake tells which disk a client wants, and so which worker gets its socket.
async fn hand_over<S: AsyncRead + AsyncWrite + Unpin>(
    daemon: Arc<Daemon>,
    mut stream: S,
    permit: OwnedSemaphorePermit,
    into_fd: fn(S) -> io::Result<OwnedFd>,
) {
    let chosen =
        tokio::time::timeout(HANDSHAKE_TIMEOUT, negotiate(&mut stream, || daemon.exports())).await;
    match chosen.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(Some(export)) => {
            if let (Some(disk), Ok(fd)) = (daemon.served(&export.name), into_fd(stream))
                && disk.export == export
                && disk.is_exported()
            {
                disk.mailbox.send(Command::Connect(fd, permit));
            }
        }
        Ok(None) => {}
        Err(error) => tracing::debug!("an NBD handshake has failed: {error}"),
    }
}
