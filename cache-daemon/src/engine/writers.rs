//! With `--one-writer`, which of a disk's clients may change it.
//!
//! A client becomes the writer by its first change, and stays that until its last seat is given up.
//! One that has sat beside another writer may remember what is no longer so, and never gets its turn.

use core::net::IpAddr;
use std::cell::Cell;
use std::fmt;
use std::sync::{Arc, Mutex};

use slab::Slab;

use crate::runtime::locked;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Client {
    /// Its start tells it from a later one with the same id.
    Process {
        id: i32,
        start_ticks: u64,
    },
    /// One that cannot be told from others, and so shares nothing with them.
    Unknown(u64),
    Host(IpAddr),
    Gateway(String),
    BlockDevice,
}

impl Client {
    /// These stand for users that come and go. They are passed over only once they have been refused.
    fn is_shared(&self) -> bool {
        matches!(self, Self::Gateway(_) | Self::BlockDevice)
    }
}

impl fmt::Display for Client {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Process { id, .. } => write!(out, "process {id}"),
            Self::Unknown(_) => write!(out, "a process that the daemon cannot see"),
            Self::Host(address) => write!(out, "host {address}"),
            Self::Gateway(name) => write!(out, "gateway {name}"),
            Self::BlockDevice => write!(out, "the block device"),
        }
    }
}

/// Says whether a seat's connection has been closed, which its worker may not have seen yet.
pub type HasHungUp = Box<dyn Fn() -> bool + Send>;

struct Sitter {
    client: Client,
    is_passed_over: bool,
    follows_another: bool,
    has_hung_up: HasHungUp,
}

#[derive(Default)]
struct State {
    is_enforced: bool,
    sitters: Slab<Sitter>,
    /// Unless it is the last writer too, it has only a reservation.
    writer: Option<Client>,
    /// It may have left.
    last_writer: Option<Client>,
    is_block_device_used: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
}

impl State {
    fn other_writer(&self, client: &Client) -> Option<Client> {
        self.writer.clone().filter(|it| it != client)
    }

    fn seats_of<'a>(&'a self, client: &'a Client) -> impl Iterator<Item = &'a Sitter> {
        self.sitters.iter().map(|it| it.1).filter(move |it| it.client == *client)
    }
}

#[derive(Clone, Default)]
pub struct Writers(Arc<Mutex<State>>);

impl fmt::Debug for Writers {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.writer().fmt(out)
    }
}

impl Writers {
    /// Before any client has a seat.
    pub fn enforce(&self) {
        locked(&self.0).is_enforced = true;
    }

    pub fn is_enforced(&self) -> bool {
        locked(&self.0).is_enforced
    }

    pub fn writer(&self) -> Option<Client> {
        locked(&self.0).writer.clone()
    }

    /// Whether the writer has closed all its connections, and only its last requests remain.
    pub fn is_writer_leaving(&self) -> bool {
        let state = locked(&self.0);
        state.writer.as_ref().is_some_and(|it| state.seats_of(it).all(|it| (it.has_hung_up)()))
    }

    /// Nothing tells the daemon when a block device's last user closes it, so it has to ask.
    pub fn watch_block_device(&self, is_used: impl Fn() -> bool + Send + Sync + 'static) {
        locked(&self.0).is_block_device_used = Some(Arc::new(is_used));
    }

    /// Takes the right from a block device that nobody uses any more. It may block.
    pub fn relieve_block_device(&self) {
        let is_it = |writer: &mut Client| *writer == Client::BlockDevice;
        let is_used = locked(&self.0).is_block_device_used.clone();
        if self.writer().as_mut().is_some_and(is_it) && is_used.is_some_and(|is_used| !is_used()) {
            locked(&self.0).writer.take_if(is_it);
        }
    }

    /// For a client that is known to have been the writer before a restart.
    pub fn end_reservation(&self) {
        let state = &mut *locked(&self.0);
        state.writer.take_if(|_| state.last_writer.is_none());
    }

    /// A seat lasts as long as one connection and its requests.
    pub fn seat(&self, client: Client, has_hung_up: HasHungUp) -> Seat {
        let mut state = locked(&self.0);
        let is_passed_over = state.other_writer(&client).is_some()
            && state.writer == state.last_writer
            && !client.is_shared();
        let follows_another = state.last_writer.iter().any(|it| *it != client);
        let sitter = Sitter { client, is_passed_over, follows_another, has_hung_up };
        let key = state.is_enforced.then(|| state.sitters.insert(sitter));
        Seat { writers: self.clone(), key, has_warned: Cell::new(false) }
    }
}

pub struct Seat {
    writers: Writers,
    /// `None` where any number of clients may write.
    key: Option<usize>,
    has_warned: Cell<bool>,
}

impl Seat {
    /// Makes its client the writer, or names the one that is in the way.
    pub fn claim(&self) -> Result<(), Client> {
        let Some(key) = self.key else { return Ok(()) };
        let state = &mut *locked(&self.writers.0);
        let Sitter { client, is_passed_over, .. } = &state.sitters[key];
        let passed_over_by = || state.last_writer.clone().filter(|_| *is_passed_over);
        if let Some(other) = state.other_writer(client).or_else(passed_over_by) {
            state.sitters[key].is_passed_over = true;
            return Err(other);
        }
        if state.writer.is_none() || state.writer != state.last_writer {
            let client = client.clone();
            for (_, other) in state.sitters.iter_mut().filter(|it| it.1.client != client) {
                other.is_passed_over |= !other.client.is_shared();
            }
            (state.writer, state.last_writer) = (Some(client.clone()), Some(client));
        }
        Ok(())
    }

    /// For a client that may have been the writer before a restart. It keeps newcomers out.
    pub fn reserve(&self) {
        let mut state = locked(&self.writers.0);
        if let Some(key) =
            self.key.filter(|_| state.last_writer.is_none() && state.writer.is_none())
        {
            state.writer = Some(state.sitters[key].client.clone());
        }
    }

    /// For a shared seat, once all who used it have gone.
    pub fn renew(&self) {
        if let Some(key) = self.key {
            locked(&self.writers.0).sitters[key].is_passed_over = false;
            self.has_warned.set(false);
        }
    }

    /// Whether the latest writer before this seat was another client.
    pub fn follows_another(&self) -> bool {
        self.key.is_some_and(|key| locked(&self.writers.0).sitters[key].follows_another)
    }

    /// `claim`, which logs its first refusal.
    pub fn may_write(&self, disk: &str) -> bool {
        let claimed = self.claim();
        if let (Err(writer), Some(key)) = (&claimed, self.key)
            && !self.has_warned.replace(true)
        {
            let client = locked(&self.writers.0).sitters[key].client.clone();
            tracing::warn!(
                "{disk}: {client} may not write, since {writer} does or did; stop one of them, and \
                 connect anew"
            );
        }
        claimed.is_ok()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        let mut state = locked(&self.writers.0);
        let Sitter { client, .. } = state.sitters.remove(key);
        if state.seats_of(&client).all(|it| it.is_passed_over) {
            state.writer.take_if(|it| *it == client);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reservation_keeps_out_a_newcomer_and_not_the_writer_of_before() {
        let writers = Writers::default();
        writers.enforce();
        let seat = |client: Client| writers.seat(client, Box::new(|| false));
        let device = seat(Client::BlockDevice);
        device.reserve();
        assert_eq!(seat(Client::Unknown(1)).claim(), Err(Client::BlockDevice));
        let guest = seat(Client::Unknown(2));
        writers.end_reservation();
        assert!(!guest.follows_another() && guest.claim().is_ok() && device.claim().is_err());
        drop(guest);
        assert!(device.claim().is_err());
        device.renew();
        assert!(device.claim().is_ok());
    }

    #[test]
    fn no_connection_writes_once_another_client_has_written_during_its_life() {
        let (mut granted, mut refused) = (0, 0);
        for seed in 0..200 {
            let (mut random, writers) = (fastrand::Rng::with_seed(seed), Writers::default());
            writers.enforce();
            // Each with its client, whether it has written, and whether it has seen another write.
            let mut seats: Vec<(Seat, u64, bool, bool)> = Vec::new();
            for _ in 0..60 {
                let index = random.usize(..seats.len().max(1));
                match random.u8(..4) {
                    0 | 1 if !seats.is_empty() => drop(seats.swap_remove(index)),
                    2 if !seats.is_empty() => {
                        let (client, is_stale) = (seats[index].1, seats[index].3);
                        let is_alone = seats.iter().all(|it| it.1 == client);
                        let is_contested = seats.iter().any(|it| it.1 != client && it.2);
                        let was_writer = seats[index].2;
                        if seats[index].0.claim().is_err() {
                            assert!(!was_writer && (is_stale || !is_alone), "seed {seed}");
                            refused += 1;
                            continue;
                        }
                        assert!(!is_contested && !is_stale, "seed {seed}");
                        granted += 1;
                        seats[index].2 = true;
                        seats.iter_mut().for_each(|it| it.3 |= it.1 != client);
                    }
                    _ => {
                        let client = random.u64(..3);
                        let is_stale =
                            writers.writer().is_some_and(|it| it != Client::Unknown(client));
                        let seat = writers.seat(Client::Unknown(client), Box::new(|| false));
                        seats.push((seat, client, false, is_stale));
                    }
                }
            }
            seats.clear();
            assert_eq!(writers.writer(), None);
        }
        assert!(granted > 100 && refused > 100, "{granted} {refused}");
    }
}
