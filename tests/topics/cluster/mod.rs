//! Homes, nodes and gateways as real processes, around a real etcd.

mod coherence;
mod connections;
mod etcd;
mod flushes;
mod linearizable;
mod names;
mod routing;
mod serving;
mod settings;
mod tls;
mod warmth;

use std::ops::Range;

use support::cluster::Member;
use support::{KIB, MIB, Nbd, eventually};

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

/// A home, not started yet, of the disks d0, d1 and so on.
fn home_of_many(etcd_url: &str, count: usize) -> Member {
    let mut home = Member::new(&format!("serve --etcd {etcd_url} --ram 0"));
    for index in 0..count {
        home.host.sparse_file(&format!("d{index}.img"), 8 * MIB);
        home.line += &format!(" --disk d{index}=d{index}.img");
    }
    home
}
