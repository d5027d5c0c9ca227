//! Serves the metrics and the page, within a bound on connections, so that idle ones cannot take
//! every descriptor.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Router;
use axum::extract::RawQuery;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::Html;
use axum::routing::get;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::snapshot::Source;
use super::{live_page, metrics};
use crate::export::limits::{Caller, ConnectionLimit, Peer, Permit};
use crate::export::listen::accept;

const MAX_CONNECTIONS: u16 = 64;

pub async fn serve(daemon: Arc<dyn Source>, listener: TcpListener) {
    // Pages take turns on a thread of their own, so that they cannot hold up the control plane.
    let (shown, turn) = (daemon.clone(), Arc::new(Mutex::new(())));
    let show = move |RawQuery(query): RawQuery| async move {
        let turn = turn.lock_owned().await;
        let render = move || (live_page::render(&*shown, &query.unwrap_or_default()), turn).0;
        spawn_blocking(render).await.map(Html).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    };
    let scrape = move || async move {
        ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics::render(&daemon.snapshot()))
    };
    let routes = Router::new().route("/", get(show)).route("/metrics", get(scrape));
    let listener = HttpListener { listener, connections: ConnectionLimit::new(MAX_CONNECTIONS) };
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!("metrics are no longer served: {error}");
    }
}

struct HttpListener {
    listener: TcpListener,
    connections: Arc<ConnectionLimit>,
}

impl axum::serve::Listener for HttpListener {
    type Io = Permitted;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Permitted, SocketAddr) {
        loop {
            let (stream, address) = accept(|| self.listener.accept()).await;
            if let Ok(socket) = stream.as_fd().try_clone_to_owned() {
                let caller = Caller { peer: Peer::Host(address.ip()), socket: Arc::new(socket) };
                return (Permitted { stream, _permit: self.connections.push_in(caller) }, address);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

struct Permitted {
    stream: TcpStream,
    _permit: Permit,
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Permitted {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context, into: &mut ReadBuf) -> Polled<()> {
        Pin::new(&mut self.stream).poll_read(task, into)
    }
}

impl AsyncWrite for Permitted {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context, bytes: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.stream).poll_write(task, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context) -> Polled<()> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context) -> Polled<()> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
