//! SQLite's shell, inserting one row a transaction.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use support::Process;

const SCHEMA: &str = "PRAGMA journal_mode=wal; CREATE TABLE events(id INTEGER PRIMARY KEY, body)";
/// It prints a byte after each commit.
const INSERT: &str = "INSERT INTO events(body) VALUES(randomblob(100));\n.print\n";

fn shell(folder: &Path) -> Command {
    let mut command = Command::new("sqlite3");
    command.args(["-bail", "-batch", "-init", "/dev/null"]).arg(folder.join("events.db"));
    command
}

pub fn populate(folder: &Path) -> Result<()> {
    Process::spawn(shell(folder).arg(SCHEMA))?.wait().success().map(drop)
}

/// They go on until this is dropped.
pub struct Inserts(Process);

impl Inserts {
    pub fn start(folder: &Path, warm_up: Duration) -> Result<Self> {
        let (reader, mut writer) = std::io::pipe()?;
        let mut process = Process::spawn_reading(&mut shell(folder), reader)?;
        writer.write_all(b"PRAGMA synchronous=full;\n")?;
        // The pipe breaks when the shell ends.
        thread::spawn(move || while writer.write_all(INSERT.repeat(64).as_bytes()).is_ok() {});
        process.wait_until(|process| !process.stdout().is_empty())?;
        thread::sleep(warm_up);
        Ok(Self(process))
    }

    /// Commits a second, and what `work` has returned.
    pub fn rate_during<T>(&mut self, work: impl FnOnce() -> T) -> Result<(f64, T)> {
        let (before, began) = (self.0.stdout().len(), Instant::now());
        let outcome = work();
        let rate = (self.0.stdout().len() - before) as f64 / began.elapsed().as_secs_f64();
        ensure!(self.0.is_running(), "SQLite has ended: {}", self.0.stderr());
        Ok((rate, outcome))
    }
}
