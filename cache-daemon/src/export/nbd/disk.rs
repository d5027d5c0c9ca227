//! One disk's NBD connections, on its worker.

use std::cell::RefCell;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use futures_util::future::ready;
use nix::sys::socket::Shutdown;
use slab::Slab;

use super::budget::Budget;
use super::connection::Connection;
use super::request::Dialect;
use super::tracked::Tracked;
use crate::device::ring_socket::RingSocket;
use crate::engine::volume::Volume;
use crate::export::limits::Permit;
use crate::lifecycle::export::{Export, Offer, Step};
use crate::runtime::event::Event;
use crate::runtime::ring::Ring;
use crate::units::SECOND_NS;

/// How long a client that is being disconnected gets to take its last replies.
const LAST_REPLIES_NS: u64 = 2 * SECOND_NS;

#[derive(Default)]
pub struct NbdClients {
    /// Set while new clients are taken.
    volume: RefCell<Option<Rc<Volume>>>,
    connections: RefCell<Slab<Rc<Connection>>>,
    connection_ended: Event,
    budget: Rc<Budget>,
}

impl NbdClients {
    /// Takes a client whose handshake is done.
    pub fn serve(
        self: &Rc<Self>,
        ring: &Rc<Ring>,
        socket: OwnedFd,
        dialect: Dialect,
        permit: Arc<Permit>,
    ) {
        let Some(volume) = self.volume.borrow().clone() else { return };
        let socket = Box::new(Tracked::new(RingSocket::new(ring.clone(), socket), permit));
        let connection = Connection::new(volume.clone(), socket, dialect, self.budget.clone());
        let (this, key) = (self.clone(), self.connections.borrow_mut().insert(connection.clone()));
        volume.set_connections(self.connections());
        volume.runtime().clone().spawn(async move {
            connection.serve().await;
            this.connections.borrow_mut().remove(key);
            volume.set_connections(this.connections());
            this.connection_ended.notify();
        });
    }
}

impl Export for NbdClients {
    fn start<'a>(&'a self, volume: &'a Rc<Volume>, _: &'a Offer) -> Step<'a, Result<()>> {
        self.volume.replace(Some(volume.clone()));
        Box::pin(ready(Ok(())))
    }

    fn connections(&self) -> u64 {
        self.connections.borrow().len() as u64
    }

    fn quiesce(&self) -> Step<'_, ()> {
        Box::pin(async {
            let Some(volume) = self.volume.take() else { return };
            let close_all =
                |how: Shutdown| self.connections.borrow().iter().for_each(|it| it.1.close(how));
            let all_ended = || self.connection_ended.wait_until(|| self.connections() == 0);
            close_all(Shutdown::Read);
            volume.runtime().until(volume.runtime().now_ns() + LAST_REPLIES_NS, all_ended()).await;
            close_all(Shutdown::Both);
            all_ended().await;
        })
    }
}
