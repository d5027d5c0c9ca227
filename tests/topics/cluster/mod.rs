//! Homes, nodes and gateways as real processes, around a real etcd.

mod coherence;
mod flushes;
mod linearizable;
mod names;
mod serving;
mod tls;

use std::ops::Range;

use support::cluster::Member;
use support::{KIB, Nbd, eventually};

const PIECE_BYTES: u64 = 64 * KIB;

fn read_in_pieces(client: &mut Nbd, bytes: Range<u64>) -> Vec<u8> {
    let starts = bytes.step_by(PIECE_BYTES as usize);
    starts.flat_map(|start| client.read(start, PIECE_BYTES).unwrap()).collect()
}

/// Reads until nodes answer all of several passes, and returns what they hold.
#[track_caller]
fn warm(gateway: &Member, bytes: Range<u64>) -> Vec<u8> {
    let (mut client, mut data) = (gateway.connect(), Vec::new());
    let mut passes = || (0..4).for_each(|_| data = read_in_pieces(&mut client, bytes.clone()));
    assert!(eventually(|| gateway.node_share(&mut passes) == 1.0));
    data
}
