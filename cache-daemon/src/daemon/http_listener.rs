//! Accepts HTTP connections within a bound, so that idle ones cannot take every descriptor.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};

use super::listen::accept;
use super::roster::{Caller, Peer, Roster, Seat};

const MAX_CONNECTIONS: u16 = 64;

pub struct HttpListener {
    listener: TcpListener,
    roster: Arc<Roster>,
}

impl HttpListener {
    pub fn new(listener: TcpListener) -> Self {
        Self { listener, roster: Roster::new(MAX_CONNECTIONS) }
    }
}

impl axum::serve::Listener for HttpListener {
    type Io = Seated;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Seated, SocketAddr) {
        loop {
            let (stream, address) = accept(|| self.listener.accept()).await;
            if let Ok(socket) = stream.as_fd().try_clone_to_owned() {
                let caller = Caller { peer: Peer::Host(address.ip()), socket: Arc::new(socket) };
                return (Seated { stream, _seat: self.roster.push_in(caller) }, address);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

pub struct Seated {
    stream: TcpStream,
    _seat: Seat,
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Seated {
    fn poll_read(mut self: Pin<&mut Self>, task: &mut Context, into: &mut ReadBuf) -> Polled<()> {
        Pin::new(&mut self.stream).poll_read(task, into)
    }
}

impl AsyncWrite for Seated {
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
