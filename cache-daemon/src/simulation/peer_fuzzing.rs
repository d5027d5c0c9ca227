//! What the fuzz target of the peer protocol runs: each role, with the input as its peer.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::{join, ready};
use nix::sys::socket::Shutdown;

use super::fuzzing::{DISK_BYTES, SETTINGS, ScriptedSocket, blank_rig, layout, run};
use crate::cluster::Part;
use crate::cluster::gateway::Gateway;
use crate::cluster::home::Home;
use crate::cluster::membership::{Listing, Membership};
use crate::cluster::node::Node;
use crate::cluster::site::{Dial, Site};
use crate::cluster::wire::{Hello, REVISION, Verdict, read_greeting};
use crate::config::cluster::Role;
use crate::device::buffer::Buffer;
use crate::device::ring_socket::{Piece, Socket};
use crate::device::{Device, Io};
use crate::engine::volume::request::Request;
use crate::engine::volume::{Volume, VolumeSetup};
use crate::policy::plan::{Plan, Policy};
use crate::runtime::executor::Runtime;
use crate::units::MILLISECOND_NS;

/// Lets other tasks run between its pieces, so that replies can meet their requests.
struct SlowSocket(Rc<ScriptedSocket>, Rc<Runtime>);

impl Socket for SlowSocket {
    fn receive(&self, into: Buffer, part: Range<usize>) -> Io<(Buffer, usize)> {
        let (script, runtime) = (self.0.clone(), self.1.clone());
        let most_bytes =
            if part.start == 0 && into.length_bytes() > 8192 { 32 } else { part.len() };
        Box::pin(async move {
            runtime.sleep(MILLISECOND_NS).await;
            script.receive(into, part.start..part.start + most_bytes).await
        })
    }

    fn send(&self, pieces: Vec<Piece>) -> Io<()> {
        self.0.send(pieces)
    }

    fn shut_down(&self, how: Shutdown) {
        self.0.shut_down(how);
    }
}

fn socket(runtime: &Rc<Runtime>, input: &[u8]) -> Box<dyn Socket> {
    let script = ScriptedSocket(RefCell::new(input.iter().copied().collect()));
    Box::new(SlowSocket(Rc::new(script), runtime.clone()))
}

pub(super) fn hello(role: Role) -> Hello {
    let (caller, disk) = (format!("{role:?}"), "a".to_owned());
    Hello { role, caller, attempt: 0, disk, disk_id: 0, revision: REVISION }
}

/// Its home sends `input` over the first connection, and takes no other.
fn site(runtime: &Rc<Runtime>, role: Role, input: &[u8]) -> Rc<Site> {
    let home = Cell::new(Some(socket(runtime, input)));
    let dial: Dial =
        Box::new(move |_, _| Box::pin(ready(home.take().ok_or(io::ErrorKind::NotFound.into()))));
    let listing = Listing { size_bytes: DISK_BYTES, sector_bytes: 512, ..Listing::default() };
    let membership = Arc::<Membership>::default();
    membership.lease_end_ns.store(u64::MAX, Relaxed);
    Site::new(runtime.clone(), membership, Arc::default(), listing, hello(role), dial)
}

pub(super) fn volume_over(runtime: &Rc<Runtime>, disk: Rc<dyn Device>) -> Rc<Volume> {
    let setup = VolumeSetup {
        memory: Arc::default(),
        is_remote_copy: true,
        endurance: Default::default(),
        name: "a".to_owned(),
        runtime: runtime.clone(),
        disk,
        flash: None,
        settings: SETTINGS,
        plan: Arc::new(Plan::initial()),
        stats: Arc::default(),
        health: Arc::default(),
        sink: Box::new(|_| {}),
    };
    Volume::new(setup)
}

/// Whatever its peers send, the home's cache and disk must agree.
async fn as_home(runtime: &Rc<Runtime>, from_gateway: &[u8], from_node: &[u8]) {
    let rig = blank_rig();
    let started = rig.start(runtime, layout(), SETTINGS, Policy::OnWrite).await;
    let volume = started.expect("a blank cache starts").volume.clone();
    let home = Home::new(runtime.clone(), Arc::default(), 0, 1);
    home.clone().start(&volume);
    let serve =
        |role, input| home.clone().serve(volume.clone(), socket(runtime, input), hello(role));
    join(serve(Role::Gateway, from_gateway), serve(Role::Node, from_node)).await;
    let read = volume.submit(Request::Read { bytes: 0..DISK_BYTES }).await;
    let read = read.expect("sound devices can be read");
    volume.drain(0).await.expect("sound devices can be drained");
    assert!(read.data() == rig.drives[0].medium.borrow().visible);
}

async fn as_node(runtime: &Rc<Runtime>, from_gateway: &[u8], from_home: &[u8]) {
    let node = Node::new(site(runtime, Role::Node, from_home), Arc::default(), None);
    let volume = volume_over(runtime, node.device());
    node.clone().start(&volume);
    runtime.sleep(2 * MILLISECOND_NS).await;
    node.clone().serve(volume, socket(runtime, from_gateway), hello(Role::Gateway)).await;
    node.disconnect().await;
}

async fn as_gateway(runtime: &Rc<Runtime>, from_home: &[u8]) {
    let gateway = Gateway::new(site(runtime, Role::Gateway, from_home), false, false, 1);
    let volume = volume_over(runtime, gateway.device());
    gateway.start(&volume);
    let _ = volume.submit(Request::Write { payload: volume.payload(0..512), fua: true }).await;
    let _ = volume.submit(Request::Read { bytes: DISK_BYTES - 512..DISK_BYTES }).await;
}

/// The halves of `input` are what two peers send. Nothing may panic or hang.
pub fn peer_protocol(input: &[u8]) {
    assert!(read_greeting::<Hello>(&mut &*input).now_or_never().is_some());
    assert!(read_greeting::<Verdict>(&mut &*input).now_or_never().is_some());
    let input = input.to_vec();
    run(async move |runtime| {
        let (first, second) = input.split_at(input.len() / 64 * 32);
        as_home(&runtime, first, second).await;
        as_node(&runtime, first, second).await;
        as_gateway(&runtime, second).await;
    });
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::cluster::wire::{Frame, Kind};

    /// Mostly what a peer that sends these kinds would send.
    fn script(random: &mut Rng, kinds: &[Kind]) -> Vec<u8> {
        let mut bytes: Vec<u8> = Vec::new();
        if kinds.contains(&Kind::Done) {
            bytes.extend(Frame::new(Kind::Ready, 0).encode());
        }
        for id in 0..12 {
            let kind =
                *random.choice(if random.clone().u8(..) < 9 { &Kind::ALL } else { kinds }).unwrap();
            let start = random.choice([0, 512, 4096, DISK_BYTES - 512]).unwrap();
            let frame = Frame { bytes: start..start + 512, ..Frame::new(kind, id) };
            let frame = Frame::decode(frame.encode()).unwrap_or(Frame::new(kind, id));
            bytes.extend(frame.encode());
            bytes.extend(vec![
                id as u8;
                512 * usize::from(matches!(
                    kind,
                    Kind::Write | Kind::Data | Kind::Resume
                ))
            ]);
        }
        let place = random.usize(..2 * bytes.len());
        bytes.get_mut(place).into_iter().for_each(|byte| *byte = random.u8(..));
        bytes.resize(8192, 0);
        bytes
    }

    #[test]
    fn damaged_conversations_break_no_role() {
        use Kind::*;
        for seed in 0..300 {
            let random = &mut Rng::with_seed(seed);
            let first = script(random, if seed % 2 == 0 { &Kind::ALL[..6] } else { &[Read] });
            let seconds: [&[Kind]; 2] =
                [&[Read, Renew, Invalidated, Resume], &[Done, Renewed, Data, Invalidate]];
            peer_protocol(&[first, script(random, seconds[seed as usize % 2])].concat());
        }
    }
}
