//! Connections between the daemons of one simulation.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::rc::{Rc, Weak};

use fastrand::Rng;
use nix::sys::socket::Shutdown;

use crate::cluster::Part;
use crate::cluster::site::Dial;
use crate::cluster::wire::FRAME_BYTES;
use crate::device::Io;
use crate::device::buffer::Buffer;
use crate::device::ring_socket::{Piece, Socket};
use crate::engine::volume::Volume;
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::units::{MILLISECOND_NS, SECOND_NS};

#[derive(Default)]
struct Connection {
    /// What has arrived at each end.
    inboxes: [RefCell<VecDeque<u8>>; 2],
    is_closed: Cell<bool>,
    changed: Event,
}

impl Connection {
    fn close(&self) {
        self.is_closed.set(true);
        self.changed.notify();
    }
}

struct End {
    connection: Rc<Connection>,
    side: usize,
    runtime: Rc<Runtime>,
    network: Rc<Network>,
}

impl Drop for End {
    fn drop(&mut self) {
        self.connection.close();
    }
}

impl Socket for End {
    fn receive(&self, mut into: Buffer, part: Range<usize>) -> Io<(Buffer, usize)> {
        let (connection, side) = (self.connection.clone(), self.side);
        Box::pin(async move {
            let Connection { inboxes, is_closed, changed } = &*connection;
            changed.wait_until(|| is_closed.get() || !inboxes[side].borrow().is_empty()).await;
            let count = io::Read::read(&mut *inboxes[side].borrow_mut(), into.part_mut(part))?;
            Ok((into, count))
        })
    }

    fn send(&self, pieces: Vec<Piece>) -> Io<()> {
        let (connection, side, runtime) =
            (self.connection.clone(), self.side, self.runtime.clone());
        let bytes =
            Vec::from_iter(pieces.iter().map(|(buffer, part)| buffer.part(part.clone()))).concat();
        let stalls = bytes.len() > 512 && self.network.stalls_next_data.take();
        let delay_ns = self.network.delay_ns();
        Box::pin(async move {
            let (start, rest) = bytes.split_at(if stalls { FRAME_BYTES } else { bytes.len() });
            for (part, delay_ns) in
                [(start, delay_ns), (rest, SECOND_NS)].iter().filter(|it| !it.0.is_empty())
            {
                runtime.sleep(*delay_ns).await;
                if connection.is_closed.get() {
                    return Err(io::ErrorKind::BrokenPipe.into());
                }
                connection.inboxes[1 - side].borrow_mut().extend(*part);
                connection.changed.notify();
            }
            Ok(())
        })
    }

    fn shut_down(&self, _: Shutdown) {
        self.connection.close();
    }
}

pub struct Listener {
    pub disk_id: u64,
    pub part: Rc<dyn Part>,
    pub volume: Rc<Volume>,
}

pub struct Network {
    /// By their addresses.
    pub listeners: RefCell<BTreeMap<String, Listener>>,
    connections: RefCell<Vec<Weak<Connection>>>,
    /// Some messages take longer than a lease.
    pub stalls: Cell<bool>,
    /// The next message that has data stops for a second after its header.
    pub stalls_next_data: Cell<bool>,
    random: RefCell<Rng>,
}

impl Network {
    pub fn new(seed: u64) -> Rc<Self> {
        let (listeners, connections, stalls, stalls_next_data) = Default::default();
        Rc::new(Self {
            listeners,
            connections,
            stalls,
            stalls_next_data,
            random: Rng::with_seed(seed).into(),
        })
    }

    fn delay_ns(&self) -> u64 {
        let random = &mut self.random.borrow_mut();
        let most_ms = if self.stalls.get() && random.u16(..300) == 0 { 2000 } else { 1 };
        random.u64(..most_ms * MILLISECOND_NS)
    }

    fn open(&self) -> Vec<Rc<Connection>> {
        let mut all = self.connections.borrow_mut();
        all.retain(|it| it.upgrade().is_some_and(|it| !it.is_closed.get()));
        all.iter().filter_map(Weak::upgrade).collect()
    }

    pub fn connections(&self) -> usize {
        self.open().len()
    }

    /// What is on its way is lost.
    pub fn break_one(&self) {
        let open = self.open();
        self.random.borrow_mut().choice(open).iter().for_each(|it| it.close());
    }

    pub fn dial(self: &Rc<Self>, runtime: &Rc<Runtime>) -> Dial {
        let (network, runtime) = (self.clone(), runtime.clone());
        Box::new(move |address, hello| {
            let (network, runtime) = (network.clone(), runtime.clone());
            Box::pin(async move {
                runtime.sleep(network.delay_ns()).await;
                let listeners = network.listeners.borrow();
                let found = listeners.get(&address).filter(|it| it.disk_id == hello.disk_id);
                let Listener { part, volume, .. } =
                    found.ok_or(io::ErrorKind::ConnectionRefused)?;
                let connection = Rc::<Connection>::default();
                network.connections.borrow_mut().push(Rc::downgrade(&connection));
                let end = |side: usize, runtime: &Rc<Runtime>| -> Box<dyn Socket> {
                    let (connection, network) = (connection.clone(), network.clone());
                    Box::new(End { connection, side, runtime: runtime.clone(), network })
                };
                let served = part.clone().serve(volume.clone(), end(1, volume.runtime()), hello);
                volume.runtime().spawn(served);
                Ok(end(0, &runtime))
            })
        })
    }
}
