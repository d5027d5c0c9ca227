//! The life of a disk's socket, RUN_DIR/vhost/NAME.sock, and of the connections to it.

use std::cell::{Cell, RefCell};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::pin::pin;
use std::rc::Rc;

use anyhow::Result;
use futures_util::future::{Either, ready, select};
use nix::unistd::Gid;
use tokio::sync::oneshot;

use super::guest::{Guest, Site};
use super::protocol::Messages;
use crate::device::ring_socket::wait_until_readable;
use crate::engine::volume::Volume;
use crate::export::listen::{self, SocketFile};
use crate::export::writers::let_writer_leave;
use crate::host::{access, clients};
use crate::lifecycle::export::{Export, Offer, Step};
use crate::lifecycle::identity::Identity;
use crate::lifecycle::ticket::Ticket;
use crate::runtime::ring::Ring;
use crate::units::MILLISECOND_NS;

/// For one disk. Each has a thread.
const MAX_CONNECTIONS: usize = 16;
/// Bounds what a front end that keeps failing costs the worker and the log.
const ACCEPT_PAUSE_NS: u64 = 20 * MILLISECOND_NS;

struct Open {
    site: Rc<Site>,
    /// Ends the wait for connections when dropped.
    stop: oneshot::Sender<()>,
    file: SocketFile,
}

pub struct Guests {
    path: PathBuf,
    group: Option<Gid>,
    identity: Identity,
    /// If not, the disk's home changes its identity whenever clients must not carry on.
    is_at_home: bool,
    ring: Rc<Ring>,
    /// From the first start on.
    site: RefCell<Option<Rc<Site>>>,
    open: RefCell<Option<Open>>,
}

impl Guests {
    pub fn new(
        path: PathBuf,
        group: Option<Gid>,
        identity: Identity,
        is_at_home: bool,
        ring: &Rc<Ring>,
    ) -> Rc<Self> {
        let (ring, site, open) = (ring.clone(), RefCell::default(), RefCell::default());
        Rc::new(Self { path, group, identity, is_at_home, ring, site, open })
    }

    fn all(&self) -> Vec<Rc<Guest>> {
        self.site.borrow().as_ref().map(|site| site.all()).unwrap_or_default()
    }
}

async fn accept_all(site: Rc<Site>, listener: UnixListener) {
    let (listener, volume, has_warned) = (Rc::new(listener), &site.volume, Cell::new(false));
    loop {
        let _ = wait_until_readable(&site.ring, &listener).await;
        match listener.accept() {
            Ok(_) if site.guests.borrow().len() >= MAX_CONNECTIONS => {
                if !has_warned.replace(true) {
                    let name = volume.name();
                    tracing::warn!(
                        "{name}: it has {MAX_CONNECTIONS} guests, and takes no more; stop one"
                    );
                }
            }
            Ok((socket, _)) => {
                if let Err(error) = admit(&site, socket).await {
                    tracing::warn!("{}: cannot take a guest: {error}", volume.name());
                }
            }
            Err(error) => tracing::debug!("cannot accept a connection: {error}"),
        }
        volume.runtime().sleep(ACCEPT_PAUSE_NS).await;
    }
}

async fn admit(site: &Rc<Site>, socket: UnixStream) -> std::io::Result<()> {
    let (volume, own) = (&site.volume, socket.try_clone()?);
    let writers = volume.health().writers.clone();
    let identify = volume.runtime().off_thread(move || {
        let_writer_leave(&writers);
        (clients::process_at(&own), own)
    });
    let (client, own) = identify.await?;
    let (messages, guest) = (Messages::from(socket)?, Guest::new(site, own, client));
    let (key, site) = (site.guests.borrow_mut().insert(Rc::downgrade(&guest)), site.clone());
    volume.count_connections(1);
    volume.runtime().spawn(async move {
        let (messages, requests) = (messages.obey(&site.ring, &guest), guest.take_requests());
        let fault = match select(pin!(messages), pin!(requests)).await {
            Either::Left((fault, _)) => fault,
            Either::Right(_) => Some("its memory has shrunk, or the host has no more of it".into()),
        };
        guest.device.is_abandoned.set(true);
        guest.halt();
        guest.hang_up();
        if let Some(fault) = fault {
            tracing::warn!("{}: {} is cut off, since {fault}", site.volume.name(), guest.client);
        }
        guest.device.idle().await;
        site.guests.borrow_mut().remove(key);
        site.volume.count_connections(-1);
        site.show_fences();
        site.guest_left.notify();
    });
    Ok(())
}

impl Export for Guests {
    fn has_lasting_clients(&self) -> bool {
        true
    }

    fn uses_epoch(&self) -> bool {
        self.is_at_home
    }

    fn has_guests(&self) -> bool {
        true
    }

    fn start<'a>(&'a self, volume: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        Box::pin(async move {
            if self.open.borrow().is_some() {
                return Ok(());
            }
            let (path, group) = (self.path.clone(), self.group);
            let bind = volume.runtime().off_thread(move || {
                access::make_socket_folder(&path, group.is_some())?;
                listen::bind_unix(&path, &Vec::from_iter(group))
            });
            let ((listener, file), (stop, stopped)) = (bind.await??, oneshot::channel::<()>());
            let site = self.site.take().unwrap_or_else(|| {
                Rc::new(Site {
                    ring: self.ring.clone(),
                    volume: volume.clone(),
                    offer: Cell::new((offer.shape, Ticket::new(&self.identity, offer))),
                    guests: RefCell::default(),
                    guest_left: Default::default(),
                })
            });
            let accepting = accept_all(site.clone(), listener);
            volume.runtime().spawn(async move { drop(select(stopped, pin!(accepting)).await) });
            tracing::info!("{}: vhost-user-blk at {}", volume.name(), self.path.display());
            self.site.replace(Some(site.clone()));
            self.open.replace(Some(Open { site, stop, file }));
            Ok(())
        })
    }

    fn grow<'a>(&'a self, _: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        let ticket = Ticket::new(&self.identity, offer);
        self.site.borrow().iter().for_each(|site| site.offer.set((offer.shape, ticket)));
        self.all().iter().for_each(|guest| guest.tell_size());
        Box::pin(ready(Ok(())))
    }

    fn connections(&self) -> u64 {
        self.all().len() as u64
    }

    /// What is still in a guest's queues waits there for the next daemon.
    fn quiesce(&self) -> Step<'_, ()> {
        Box::pin(async {
            if let Some(Open { site, stop, file }) = self.open.take() {
                drop((stop, file));
                for guest in self.all() {
                    guest.halt();
                    site.volume.runtime().spawn(async move {
                        guest.device.idle().await;
                        guest.device.tell_guest();
                        guest.hang_up();
                    });
                }
            }
            let Some(site) = self.site.borrow().clone() else { return };
            site.guest_left.wait_until(|| site.guests.borrow().is_empty()).await;
        })
    }
}
