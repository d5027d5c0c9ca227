//! The workloads, and the figures that each gives.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::setups::Stack;
use super::sqlite::Inserts;
use super::{copy, files, postgres, sqlite};
use crate::packages::{install_missing, package};

/// Untimed, so that a program's start and its first reads of metadata are left out.
const WARM_UP: Duration = Duration::from_secs(1);

/// When a program stops.
#[derive(Clone, Copy)]
pub enum Until {
    Elapsed(Duration),
    /// So many of its steps.
    Done(u64),
}

impl Until {
    pub fn is_reached(self, began: Instant, steps: u64) -> bool {
        match self {
            Self::Elapsed(time) => began.elapsed() >= time,
            Self::Done(count) => steps >= count,
        }
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Workload {
    /// Inserts, one a transaction, with a WAL and synchronous=full
    Sqlite,
    /// Write 12 kB, fsync and rename, as in a maildir
    Mail,
    /// PostgreSQL at scale 5, with two clients
    Pgbench,
    /// SQLite beside a direct copy of up to 100 MB/s
    Copy,
    /// The first read of a tree of small files
    Tree,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Figure {
    Sqlite,
    Mail,
    Pgbench,
    SqliteBesideCopy,
    Copy,
    CopyOnFlash,
    Tree,
}

impl Workload {
    pub fn install(self) -> Result<()> {
        match self {
            Self::Sqlite | Self::Copy => install_missing(&[package("sqlite3", "sqlite3")]),
            Self::Pgbench => postgres::install(),
            Self::Mail | Self::Tree => Ok(()),
        }
    }

    pub fn populate(self, folder: &Path) -> Result<()> {
        match self {
            Self::Sqlite | Self::Copy => sqlite::populate(folder),
            Self::Mail => files::make_maildir(folder),
            Self::Pgbench => postgres::populate(folder),
            Self::Tree => files::make_tree(folder),
        }
    }

    /// The same work on any storage: about ten seconds of the bare disk's.
    pub fn work(self, folder: &Path) -> Result<()> {
        match self {
            Self::Sqlite => {
                sqlite::insert_during(folder, |insert| (0..350).try_for_each(|_| insert()))
            }
            Self::Mail => files::deliver_mail(folder, "all", Until::Done(350)).map(drop),
            Self::Pgbench => postgres::transact(folder, 1000),
            // In the proportion that the bare disk gives them.
            Self::Copy => sqlite::insert_during(folder, |insert| {
                let after_piece =
                    |count: u64| if count.is_multiple_of(2) { insert() } else { Ok(()) };
                copy::run(folder, Until::Done(320), after_piece).map(drop)
            }),
            Self::Tree => files::read_tree(folder, Until::Done(2000)).map(drop),
        }
    }

    pub fn measure(self, stack: &Stack, time: Duration) -> Result<Vec<(Figure, f64)>> {
        let (folder, until) = (&stack.folder, Until::Elapsed(time));
        Ok(match self {
            Self::Sqlite => {
                let mut inserts = Inserts::start(folder, WARM_UP)?;
                vec![(Figure::Sqlite, inserts.rate_during(|| std::thread::sleep(time))?.0)]
            }
            Self::Mail => {
                files::deliver_mail(folder, "early", Until::Elapsed(WARM_UP))?;
                vec![(Figure::Mail, files::deliver_mail(folder, "timed", until)?)]
            }
            Self::Pgbench => vec![(Figure::Pgbench, postgres::measure(folder, WARM_UP, time)?)],
            Self::Copy => {
                let mut inserts = Inserts::start(folder, WARM_UP)?;
                let before = stack.daemon.as_ref().map(copy::FlashUse::of);
                let (rate, copied) =
                    inserts.rate_during(|| copy::run(folder, until, |_| Ok(())))?;
                let copied = copied?;
                drop(inserts);
                let mut figures: Vec<(Figure, f64)> = vec![
                    (Figure::SqliteBesideCopy, rate),
                    (Figure::Copy, copied.bytes as f64 / 1e6 / copied.seconds),
                ];
                if let Some((daemon, before)) = stack.daemon.as_ref().zip(before) {
                    let new_bytes = copy::FlashUse::of(daemon).new_bytes_since(&before);
                    figures.push((Figure::CopyOnFlash, new_bytes as f64 / copied.bytes as f64));
                }
                figures
            }
            Self::Tree => vec![(Figure::Tree, files::read_tree(folder, until)?)],
        })
    }
}
