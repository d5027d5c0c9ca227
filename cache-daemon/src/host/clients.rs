//! Who is at the other end of a socket.

#![allow(unsafe_code, reason = "this is a boundary with the kernel")]

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Gid, geteuid};

use super::process::random_seed;
use super::sysfs::{entries, file_name};
use crate::engine::writers::Client;

/// `NGROUPS_MAX`.
const MAX_GROUPS: usize = 65_536;

/// Whether the other end sends no more.
pub fn has_hung_up(socket: &impl AsFd) -> bool {
    let mut events = [PollFd::new(socket.as_fd(), PollFlags::from_bits_retain(libc::POLLRDHUP))];
    poll(&mut events, PollTimeout::ZERO) == Ok(1)
}

fn process(id: i32) -> Client {
    let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
    let start = stat.rsplit_once(')').and_then(|it| it.1.split_whitespace().nth(19)?.parse().ok());
    match id {
        0 => Client::Unknown(random_seed()),
        _ => Client::Process { id, start_ticks: start.unwrap_or(0) },
    }
}

/// For a unix socket.
pub fn process_at(socket: &impl AsFd) -> Client {
    process(getsockopt(socket, sockopt::PeerCredentials).map_or(0, |peer| peer.pid()))
}

/// An address as /proc/net/tcp spells it.
fn spelt(address: SocketAddr) -> String {
    let bytes: Vec<u8> = match address.ip().to_canonical() {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    };
    let words = bytes.as_chunks().0.iter().map(|&it| format!("{:08X}", u32::from_ne_bytes(it)));
    format!("{}:{:04X}", String::from_iter(words), address.port())
}

/// For a TCP connection from this host. It reads all of /proc.
pub fn process_behind(theirs: SocketAddr, ours: SocketAddr) -> Client {
    let tables = ["tcp", "tcp6"].map(|it| fs::read_to_string(Path::new("/proc/net").join(it)));
    let ends = [spelt(theirs), spelt(ours)];
    let link = tables.iter().flatten().flat_map(|table| table.lines()).find_map(|line| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let inode =
            fields.get(9).filter(|_| (0..2).all(|it| fields[it + 1].ends_with(&ends[it])))?;
        Some(format!("socket:[{inode}]"))
    });
    let owner = link.and_then(|link| {
        entries("/proc").find_map(|folder| {
            let id: i32 = file_name(&folder).parse().ok()?;
            let mut open = entries(folder.join("fd")).flat_map(fs::read_link);
            open.any(|it| it.as_os_str() == &*link).then_some(id)
        })
    });
    process(owner.unwrap_or(0))
}

/// The groups of the process at a unix socket. `None` for root and the daemon's own user.
pub fn groups_at(socket: &impl AsFd) -> Option<Vec<Gid>> {
    let Ok(peer) = getsockopt(socket, sockopt::PeerCredentials) else { return Some(Vec::new()) };
    if [0, geteuid().as_raw()].contains(&peer.uid()) {
        return None;
    }
    let mut groups: Vec<libc::gid_t> = vec![0; MAX_GROUPS];
    let mut length_bytes = size_of_val(&*groups) as libc::socklen_t;
    let (fd, room) = (socket.as_fd().as_raw_fd(), groups.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most that many bytes, which the vector has.
    let failed = unsafe {
        libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERGROUPS, room, &mut length_bytes)
    };
    let count = if failed == 0 { length_bytes as usize / size_of::<libc::gid_t>() } else { 0 };
    Some(groups[..count].iter().chain([&peer.gid()]).map(|&it| Gid::from_raw(it)).collect())
}
