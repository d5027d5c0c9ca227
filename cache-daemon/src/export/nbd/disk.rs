//! One disk's NBD connections, on its worker.

use std::cell::RefCell;
use std::os::fd::OwnedFd;
use std::rc::{Rc, Weak};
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
use crate::engine::writers::Client;
use crate::export::limits::Permit;
use crate::lifecycle::export::{Export, Offer, Step};
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::runtime::ring::Ring;
use crate::units::{MILLISECOND_NS, SECOND_NS};

/// How long a client that is being disconnected gets to take its last replies.
const LAST_REPLIES_NS: u64 = 2 * SECOND_NS;

/// A client that is told to leave gets this long, after its last request, to flush and do so.
const LEAVING_NS: u64 = 500 * MILLISECOND_NS;
const LONGEST_LEAVING_NS: u64 = 5 * SECOND_NS;

/// A connection whose handshake is done.
pub struct Negotiated {
    pub socket: OwnedFd,
    pub dialect: Dialect,
    pub permit: Arc<Permit>,
    pub client: Client,
}

#[derive(Default)]
pub struct NbdClients {
    /// Set while new clients are taken.
    volume: RefCell<Option<Rc<Volume>>>,
    connections: RefCell<Slab<Rc<Connection>>>,
    connection_ended: Event,
    budget: Rc<Budget>,
}

impl NbdClients {
    pub fn serve(self: &Rc<Self>, ring: &Rc<Ring>, negotiated: Negotiated) {
        let Negotiated { socket, dialect, permit, client } = negotiated;
        let Some(volume) = self.volume.borrow().clone() else { return };
        let watched = permit.clone();
        let seat = volume.health().writers.seat(client, Box::new(move || watched.has_hung_up()));
        let socket = Box::new(Tracked::new(RingSocket::new(ring.clone(), socket), permit));
        let connection =
            Connection::new(volume.clone(), socket, dialect, self.budget.clone(), seat);
        let (this, key) = (self.clone(), self.connections.borrow_mut().insert(connection.clone()));
        volume.count_connections(1);
        volume.runtime().clone().spawn(async move {
            connection.serve().await;
            this.connections.borrow_mut().remove(key);
            volume.count_connections(-1);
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
            if let Some(volume) = self.volume.take() {
                let leaving =
                    self.connections.borrow().iter().map(|it| Rc::downgrade(it.1)).collect();
                // A detach that is called off drops this step, and its clients must still go.
                volume.runtime().spawn(see_off(volume.runtime().clone(), leaving));
            }
            self.connection_ended.wait_until(|| self.connections() == 0).await;
        })
    }
}

async fn see_off(runtime: Rc<Runtime>, leaving: Vec<Weak<Connection>>) {
    let each =
        |act: &dyn Fn(&Connection)| leaving.iter().flat_map(Weak::upgrade).for_each(|it| act(&it));
    each(&Connection::dismiss);
    let (began_ns, mut busy_ns) = (runtime.now_ns(), runtime.now_ns());
    while runtime.now_ns() < (busy_ns + LEAVING_NS).min(began_ns + LONGEST_LEAVING_NS) {
        runtime.sleep(LEAVING_NS / 50).await;
        if leaving.iter().flat_map(Weak::upgrade).any(|it| !it.is_idle()) {
            busy_ns = runtime.now_ns();
        }
    }
    each(&|it| it.close(Shutdown::Read));
    runtime.sleep(LAST_REPLIES_NS).await;
    each(&|it| it.close(Shutdown::Both));
}
