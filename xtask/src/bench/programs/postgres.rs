//! pgbench on a PostgreSQL of its own, which runs without privilege and listens on a unix socket.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::unistd::User;
use support::{MIB, Process, Signal, eventually};

use crate::packages::{find_program, install_missing, package};

/// Debian keeps a folder here for each version, off the path.
const VERSIONS: &str = "/usr/lib/postgresql";

fn find_programs() -> Option<PathBuf> {
    let versions = fs::read_dir(VERSIONS).into_iter().flatten().flatten();
    let newest = versions.map(|it| it.path().join("bin/initdb")).filter(|it| it.exists()).max();
    Some(newest.or_else(|| find_program("initdb"))?.parent()?.to_owned())
}

pub fn install() -> Result<()> {
    if find_programs().is_none() {
        install_missing(&[package("postgresql", "initdb")])?;
    }
    Ok(())
}

/// A data folder, which holds the socket too. Only its owner can enter it.
struct Database {
    data: PathBuf,
    programs: PathBuf,
    owner: User,
}

struct Server(Process);

impl Database {
    fn in_folder(folder: &Path) -> Result<Self> {
        // The owner must be able to pass through the scratch folder, whatever the umask.
        let scratch = folder.parent().context("a mount point has a parent")?;
        fs::set_permissions(scratch, Permissions::from_mode(0o711))?;
        Ok(Self {
            data: folder.join("pg"),
            programs: find_programs().context("cannot find PostgreSQL's initdb")?,
            owner: User::from_name("postgres")?.context("there is no user named postgres")?,
        })
    }

    /// The environment is cleared, so that nothing in it can name another server.
    fn spawn(&self, line: &str) -> Result<Process> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(self.programs.join(words.next().unwrap_or_default()));
        command.args(words).current_dir(&self.data).env_clear();
        command.env("PGDATA", &self.data).env("PGHOST", &self.data);
        Process::spawn(command.uid(self.owner.uid.as_raw()).gid(self.owner.gid.as_raw()))
    }

    fn run(&self, line: &str) -> Result<String> {
        self.spawn(line)?.wait().success()
    }

    fn serve(&self) -> Result<Server> {
        let line = format!("postgres -c listen_addresses= -k {}", self.data.display());
        let mut server = Server(self.spawn(&line)?);
        server.0.wait_for_log("ready to accept connections")?;
        Ok(server)
    }
}

impl Server {
    fn stop(&mut self, signal: Signal) {
        self.0.signal(signal);
        let _ = eventually(|| !self.0.is_running());
    }
}

impl Drop for Server {
    /// A kill would leave its children and its shared memory behind.
    fn drop(&mut self) {
        self.stop(Signal::SIGQUIT);
    }
}

pub fn populate(folder: &Path) -> Result<()> {
    let database = Database::in_folder(folder)?;
    fs::create_dir(&database.data)?;
    chown(&database.data, Some(database.owner.uid.as_raw()), Some(database.owner.gid.as_raw()))?;
    database.run("initdb --no-sync --no-locale --auth-local=peer --auth-host=reject")?;
    let mut server = database.serve()?;
    database.run("pgbench --initialize --quiet --scale=5")?;
    // This one makes a checkpoint, so that no turn begins with a recovery.
    server.stop(Signal::SIGINT);
    Ok(())
}

/// Returns transactions a second.
pub fn measure(folder: &Path, warm_up: Duration, time: Duration) -> Result<f64> {
    let database = Database::in_folder(folder)?;
    read_tables(&database.data)?;
    let _server = database.serve()?;
    let pgbench = |time: Duration| {
        database.run(&format!("pgbench --no-vacuum --client=2 --time={}", time.as_secs()))
    };
    pgbench(warm_up)?;
    let report = pgbench(time)?;
    let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
    Ok(rate.with_context(|| format!("pgbench gave no rate:\n{report}"))?.parse()?)
}

pub fn transact(folder: &Path, count_per_client: u64) -> Result<()> {
    let database = Database::in_folder(folder)?;
    read_tables(&database.data)?;
    let _server = database.serve()?;
    let line = format!("pgbench --no-vacuum --client=2 --transactions={count_per_client}");
    database.run(&line).map(drop)
}

/// A server in use has so small a database in memory. Without this, a turn would time misses.
fn read_tables(data: &Path) -> Result<()> {
    for database in fs::read_dir(data.join("base"))? {
        for table in fs::read_dir(database?.path())? {
            let table = table?;
            if table.metadata()?.len() > MIB {
                std::io::copy(&mut File::open(table.path())?, &mut std::io::sink())?;
            }
        }
    }
    Ok(())
}
