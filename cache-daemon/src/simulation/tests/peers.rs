//! A home and its nodes.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use nix::sys::socket::Shutdown;

use super::Host;
use crate::cluster::Part;
use crate::cluster::home::Home;
use crate::cluster::wire::{FRAME_BYTES, Frame, Kind};
use crate::config::cluster::Role;
use crate::device::Io;
use crate::device::buffer::Buffer;
use crate::device::ring_socket::{Piece, Socket};
use crate::device::simulated::Spell;
use crate::engine::settings::Mode::WriteThrough;
use crate::simulation::fuzzing::ScriptedSocket;
use crate::simulation::peer_fuzzing::hello;
use crate::units::{MIB, SECOND_NS};

/// Counts the bytes that are sent to a peer that never hangs up.
struct CountingSocket(ScriptedSocket, Rc<Cell<usize>>);

impl Socket for CountingSocket {
    fn receive(&self, into: Buffer, part: Range<usize>) -> Io<(Buffer, usize)> {
        if self.0.0.borrow().is_empty() { Box::pin(pending()) } else { self.0.receive(into, part) }
    }

    fn send(&self, pieces: Vec<Piece>) -> Io<()> {
        pieces.iter().for_each(|(_, part)| self.1.update(|bytes| bytes + part.len()));
        self.0.send(pieces)
    }

    fn shut_down(&self, how: Shutdown) {
        self.0.shut_down(how);
    }
}

#[test]
fn a_lease_is_renewed_behind_any_amount_of_fills_from_a_hung_disk() {
    const FILLS: u64 = 48;
    let host = Host::new(8 * MIB, FILLS * MIB, 1);
    let disk = host.rig.drives[0].medium.clone();
    host.serve(WriteThrough, async move |client| {
        let (volume, sent_bytes) = (client.volume.clone(), Rc::<Cell<usize>>::default());
        let runtime = volume.runtime().clone();
        disk.borrow_mut().faults.spell = Some((Spell::Hang, 0..runtime.now_ns() + 5 * SECOND_NS));
        let fill = |nth| Frame { bytes: nth * MIB..(nth + 1) * MIB, ..Frame::new(Kind::Read, nth) };
        let frames = (0..FILLS).map(fill).chain([Frame::new(Kind::Renew, FILLS)]);
        let script = ScriptedSocket(RefCell::new(frames.flat_map(|it| it.encode()).collect()));
        let socket = Box::new(CountingSocket(script, sent_bytes.clone()));
        let home = Home::new(runtime.clone(), Arc::default(), 0, 1);
        runtime.spawn(home.serve(volume, socket, hello(Role::Node)));
        runtime.sleep(SECOND_NS / 10).await;
        // The greeting and the lease.
        assert_eq!(sent_bytes.get(), 2 * FRAME_BYTES);
        runtime.sleep(20 * SECOND_NS).await;
        assert_eq!(
            sent_bytes.get(),
            2 * FRAME_BYTES + FILLS as usize * (FRAME_BYTES + MIB as usize)
        );
    });
}
