//! TLS to an export's server. The worker gets a plain socket, as it does for a client with TLS.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::sync_channel;
use std::time::Duration;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::time::{sleep, timeout};
use tokio_rustls::rustls::pki_types::ServerName;

use super::uri::{NbdUri, Security};
use crate::device::{tcp, tls};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Succeeds for a path that needs none.
pub fn check_certificates(path: &Path) -> Result<()> {
    let security = NbdUri::of(path).and_then(|uri| uri.ok()?.security);
    security.map_or(Ok(()), |it| tls::nbd_connector(it.certificates()).map(drop))
}

fn has_hung_up(socket: &OwnedFd) -> bool {
    poll(&mut [PollFd::new(socket.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(1)
}

fn for_tokio(stream: UnixStream) -> io::Result<tokio::net::UnixStream> {
    stream.set_nonblocking(true).and_then(|()| tokio::net::UnixStream::from_std(stream))
}

/// For a server that has agreed to start TLS. The certificates are read anew each time.
pub(super) fn start(
    server: UnixStream,
    security: &Security,
    host: &str,
    patience: Duration,
) -> io::Result<UnixStream> {
    let connector = tls::nbd_connector(security.certificates()).map_err(io::Error::other)?;
    let name = ServerName::try_from(security.hostname.as_deref().unwrap_or(host).to_owned());
    let (name, (plain, relayed)) = (name.map_err(io::Error::other)?, UnixStream::pair()?);
    let ends: [OwnedFd; 2] = [server.try_clone()?.into(), relayed.try_clone()?.into()];
    let (report, reported) = sync_channel::<io::Result<()>>(1);
    tls::threads()?.spawn(async move {
        let shake_hands = async {
            let secure = timeout(patience, connector.connect(name, for_tokio(server)?)).await??;
            io::Result::Ok((secure, for_tokio(relayed)?))
        };
        let (secure, relayed) = match shake_hands.await {
            Ok(streams) => streams,
            Err(error) => return drop(report.send(Err(error))),
        };
        let _ = report.send(Ok(()));
        // What a dead connection has left unsent could undo later writes.
        let given_up = async {
            while tcp::has_vanished(&ends[0]) != Some(true) && !has_hung_up(&ends[1]) {
                sleep(WATCH_INTERVAL).await;
            }
        };
        tokio::select! { biased; _ = tls::relay(secure, relayed) => {}, () = given_up => {} }
    });
    let failed = |error: io::Error| {
        let folder = security.certificates().display();
        io::Error::other(format!("TLS fails: {error}; the certificates are from {folder}"))
    };
    reported.recv().map_err(io::Error::other)?.map_err(failed).map(|()| plain)
}
