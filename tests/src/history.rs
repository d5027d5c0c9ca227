//! Clients that read and write a few sectors at once, and the check that what they saw is linearizable.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::cluster::DISK;
use crate::nbd::{ESHUTDOWN, Failure};
use crate::{MIB, Nbd, eventually};

/// Two share a block, and the others lie in stripes of their own. They must hold zeroes at first.
pub const SECTORS: [u64; 4] = [0, 512, MIB + 4096, 2 * MIB + 8192];
const NEVER: Duration = Duration::MAX;

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub client: usize,
    pub sector: u64,
    pub is_write: bool,
    /// Each write has its own, and none has 0.
    pub value: u64,
    pub start: Duration,
    /// `NEVER` for a write that failed, and so may take effect at any later time or not at all.
    pub end: Duration,
}

#[derive(Default)]
struct Shared {
    operations: Mutex<Vec<Operation>>,
    values: AtomicU64,
    is_hot: AtomicBool,
    is_over: AtomicBool,
}

pub struct History {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<()>>,
}

impl History {
    /// Starts a client on each NBD socket. It connects again whenever it must.
    pub fn record(sockets: Vec<PathBuf>) -> Self {
        let (shared, origin) = (Arc::<Shared>::default(), Instant::now());
        let clients = sockets.into_iter().enumerate().map(|(client, socket)| {
            let shared = shared.clone();
            std::thread::spawn(move || shared.drive(client, &socket, origin))
        });
        Self { clients: clients.collect(), shared }
    }

    /// From now on the clients hardly pause, and mostly read the first stripe.
    pub fn heat_up(&self) {
        self.shared.is_hot.store(true, SeqCst);
    }

    /// Waits until each client has begun and finished a few more reads and writes.
    #[track_caller]
    pub fn advance(&self) {
        let from = self.shared.operations.lock().unwrap().len();
        assert!(eventually(|| {
            let operations = self.shared.operations.lock().unwrap();
            let done = |client: usize, is_write: bool| {
                let own = operations[from..].iter().filter(|it| it.client == client);
                own.filter(|it| it.is_write == is_write && it.end != NEVER).count()
            };
            (0..self.clients.len()).all(|client| done(client, false) > 50 && done(client, true) > 3)
        }));
    }

    pub fn failed_writes(&self) -> usize {
        self.shared.operations.lock().unwrap().iter().filter(|it| it.end == NEVER).count()
    }

    pub fn finish(mut self) -> Vec<Operation> {
        self.shared.is_over.store(true, SeqCst);
        self.clients.drain(..).for_each(|client| client.join().expect("no client has failed"));
        self.shared.operations.lock().unwrap().clone()
    }
}

impl Drop for History {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
    }
}

impl Shared {
    fn drive(&self, client: usize, socket: &std::path::Path, origin: Instant) {
        let (mut random, mut connection) = (fastrand::Rng::with_seed(client as u64), None);
        while !self.is_over.load(SeqCst) {
            let is_hot = self.is_hot.load(SeqCst) && connection.is_some() && random.u8(..8) > 0;
            if !is_hot {
                std::thread::sleep(Duration::from_micros(random.u64(..4000)));
            }
            let Some(nbd) = &mut connection else {
                connection = Nbd::connect(socket, DISK).ok();
                continue;
            };
            let sector = SECTORS[random.usize(..if is_hot { 2 } else { SECTORS.len() })];
            let is_write = !is_hot && random.u8(..20) == 0;
            let (mut value, start) = (self.values.fetch_add(1, SeqCst) + 1, origin.elapsed());
            let outcome = match is_write {
                true => nbd.write(sector, &value.to_be_bytes().repeat(64)),
                false => nbd.read(sector, 512).map(|data| {
                    assert_eq!(data, data[..8].repeat(64), "sector {sector} is torn");
                    value = u64::from_be_bytes(data[..8].try_into().unwrap());
                }),
            };
            let end = if outcome.is_ok() { origin.elapsed() } else { NEVER };
            match outcome {
                Err(Failure::HungUp | ESHUTDOWN) => connection = None,
                Err(failure) => assert!(is_write, "a read has failed with {failure:?}"),
                Ok(()) => {}
            }
            if is_write || outcome.is_ok() {
                let operation = Operation { client, sector, is_write, value, start, end };
                self.operations.lock().unwrap().push(operation);
            }
        }
    }
}

/// The test of Gibbons and Korach for registers whose writes are all distinct.
///
/// Among a write and the reads of its value, take the first end and the last start. If that end
/// comes first, the sector must have held the value all the time between them. Otherwise it must
/// have held it at some moment between them. No value can do either while another must be held.
pub fn check_linearizable(operations: &[Operation]) -> Result<(), String> {
    for sector in SECTORS {
        let own = || operations.iter().filter(move |it| it.sector == sector);
        // For each value: its write's start, the first end and the last start.
        let mut values: HashMap<u64, [Duration; 3]> = HashMap::from([(0, [Duration::ZERO; 3])]);
        values.extend(
            own().filter(|it| it.is_write).map(|it| (it.value, [it.start, it.end, it.start])),
        );
        for read in own().filter(|it| !it.is_write) {
            let times = values.get_mut(&read.value).filter(|times| times[0] <= read.end);
            let times =
                times.ok_or_else(|| format!("{read:?} has a value that was not written"))?;
            *times = [times[0], times[1].min(read.end), times[2].max(read.start)];
        }
        let zones = values.iter().map(|(&value, &[_, end, start])| (end, start, value));
        let (mut held, brief): (Vec<_>, Vec<_>) = zones.partition(|(end, start, _)| end < start);
        held.sort_unstable();
        let overlap = held.windows(2).find(|it| it[1].0 < it[0].1).map(|it| (it[0], it[1]));
        let enclosure = brief.iter().find_map(|&zone| {
            let around = held[..held.partition_point(|it| it.0 < zone.1)].last()?;
            (zone.0 < around.1).then_some((*around, zone))
        });
        if let Some(((from, to, stale), (_, _, other))) = overlap.or(enclosure) {
            return Err(format!(
                "sector {sector} must hold {stale} from {from:?} to {to:?}, but held {other} meanwhile"
            ));
        }
    }
    Ok(())
}
