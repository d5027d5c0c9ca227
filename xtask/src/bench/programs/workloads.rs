//! The workloads, and the figures that each gives.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::setups::Stack;
use super::sqlite::Inserts;
use super::{copy, files, postgres, sqlite};
use crate::packages::{install_missing, package};

/// Untimed, so that a program's start and its first reads of metadata are left out.
const WARM_UP: Duration = Duration::from_secs(1);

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

    pub fn measure(self, stack: &Stack, time: Duration) -> Result<Vec<(Figure, f64)>> {
        let folder = &stack.folder;
        Ok(match self {
            Self::Sqlite => {
                let mut inserts = Inserts::start(folder, WARM_UP)?;
                vec![(Figure::Sqlite, inserts.rate_during(|| std::thread::sleep(time))?.0)]
            }
            Self::Mail => {
                files::deliver_mail(folder, "early", WARM_UP)?;
                vec![(Figure::Mail, files::deliver_mail(folder, "timed", time)?)]
            }
            Self::Pgbench => vec![(Figure::Pgbench, postgres::measure(folder, WARM_UP, time)?)],
            Self::Copy => {
                let mut inserts = Inserts::start(folder, WARM_UP)?;
                let before = stack.daemon.as_ref().map(copy::FlashUse::of);
                let (rate, copied) = inserts.rate_during(|| copy::run(folder, time))?;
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
            Self::Tree => vec![(Figure::Tree, files::read_tree(folder, time)?)],
        })
    }
}
