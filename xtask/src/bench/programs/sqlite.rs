//! SQLite's shell, inserting one row a transaction.

use std::io::{PipeWriter, Write};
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

/// `work` asks for inserts, and does not wait for them. This returns when all are done.
pub fn insert_during(
    folder: &Path,
    work: impl FnOnce(&mut dyn FnMut() -> Result<()>) -> Result<()>,
) -> Result<()> {
    let (process, mut writer) = start_shell(folder)?;
    work(&mut || Ok(writer.write_all(INSERT.as_bytes())?))?;
    drop(writer);
    process.wait().success().map(drop)
}

fn start_shell(folder: &Path) -> Result<(Process, PipeWriter)> {
    let (reader, mut writer) = std::io::pipe()?;
    let process = Process::spawn_reading(&mut shell(folder), reader)?;
    writer.write_all(b"PRAGMA synchronous=full;\n")?;
    Ok((process, writer))
}

/// They go on until this is dropped.
pub struct Inserts(Process);

impl Inserts {
    pub fn start(folder: &Path, warm_up: Duration) -> Result<Self> {
        let (mut process, mut writer) = start_shell(folder)?;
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
