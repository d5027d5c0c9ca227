//! All the addresses of a daemon: reserved before anything is written, and opened last.

use std::path::{PathBuf, absolute};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use tokio::net::{TcpSocket, UnixListener};
use tokio::runtime::Handle;

use super::control;
use super::daemon::Daemon;
use crate::config::cluster::Role;
use crate::config::serve::{Config, NbdAddress};
use crate::device::tls::{self, Tls};
use crate::export::limits::ConnectionLimit;
use crate::export::listen::{self, SocketFile};
use crate::export::nbd::listener::Acceptor;
use crate::host::folders::RunDir;
use crate::telemetry::http;

pub const BACKLOG: u32 = 1024;

pub struct Sockets {
    nbd_paths: Vec<PathBuf>,
    nbd_ports: Vec<TcpSocket>,
    metrics: Option<TcpSocket>,
    pub(super) tls: Option<Arc<Tls>>,
    pub(super) clients: Arc<ConnectionLimit>,
}

impl Sockets {
    pub fn reserve(config: &Config, run_dir: &RunDir) -> Result<Self> {
        let metrics =
            config.metrics_address().map(|it| listen::reserve_tcp(it, "--metrics")).transpose()?;
        let tls = config.tls_certificates.as_deref().map(Tls::load).transpose()?.map(Arc::new);
        let clients = ConnectionLimit::new(config.max_connections());
        let mut sockets =
            Self { nbd_paths: Vec::new(), nbd_ports: Vec::new(), metrics, tls, clients };
        for address in &config.nbd {
            match &address.0 {
                NbdAddress::Unix(path) => sockets.nbd_paths.push(path.clone()),
                NbdAddress::Tcp(address) => {
                    sockets.nbd_ports.push(listen::reserve_tcp(*address, "--nbd")?)
                }
            }
        }
        if config.nbd.is_empty() && config.duty.role() != Role::Node {
            sockets.nbd_paths.push(run_dir.0.join("nbd.sock"));
        }
        let control = run_dir.control_socket();
        listen::check_unix(&control)?;
        for path in &sockets.nbd_paths {
            let is_control = absolute(path)? == absolute(&control)?;
            ensure!(!is_control, "{} is the control socket; choose another --nbd", path.display());
            listen::check_unix(path)?;
        }
        Ok(sockets)
    }

    /// NBD comes last, so that a client that sees it can rely on the others.
    pub(super) fn listen(self, daemon: &Arc<Daemon>, run_dir: &RunDir) -> Result<Vec<SocketFile>> {
        let cannot_listen =
            |error: std::io::Error| anyhow!("cannot listen: {error}; choose another port");
        if let Some(socket) = self.metrics {
            let listener = socket.listen(BACKLOG).map_err(cannot_listen)?;
            tracing::info!("metrics at http://{}/metrics", listener.local_addr()?);
            tokio::spawn(http::serve(daemon.clone(), listener));
        }
        let (listener, control_file) = listen::bind_unix(&run_dir.control_socket(), &[])?;
        tokio::spawn(control::serve(daemon.clone(), UnixListener::from_std(listener)?));
        let mut files: Vec<SocketFile> = vec![control_file];
        let acceptor = Acceptor::open(daemon.clone(), self.clients);
        let threads = if self.tls.is_some() { tls::threads()? } else { Handle::current() };
        for socket in self.nbd_ports {
            let _registers_with = threads.enter();
            let listener = socket.listen(BACKLOG).map_err(cannot_listen)?;
            let scheme = if self.tls.is_some() { "nbds" } else { "nbd" };
            tracing::info!("NBD at {scheme}://{}/NAME", listener.local_addr()?);
            threads.spawn(acceptor.clone().serve_tcp(listener, self.tls.clone()));
        }
        for path in self.nbd_paths {
            let (listener, file) = listen::bind_unix(&path, &[])?;
            daemon.admittance.add_nbd_socket(path.clone())?;
            tracing::info!("NBD at nbd+unix:///NAME?socket={}", path.display());
            tokio::spawn(acceptor.clone().serve_unix(UnixListener::from_std(listener)?));
            files.push(file);
        }
        Ok(files)
    }
}
