//! Child processes whose output is kept, and which are killed by id on drop.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::eventually;

pub struct Process {
    description: String,
    child: Child,
    // Files, unlike pipes, never fill up and stall the child.
    stdout: File,
    stderr: File,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Self::spawn_reading(command, Stdio::null())
    }

    pub fn spawn_reading(command: &mut Command, stdin: impl Into<Stdio>) -> Result<Self> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdin(stdin).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let description = format!("{command:?}");
        let child = command.spawn().with_context(|| {
            format!("cannot run {description}; `cargo xtask test` installs the tools")
        })?;
        Ok(Self { description, child, stdout, stderr })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    /// Fails, with the log, if the process ends or hangs before `ready` holds.
    pub fn wait_until(&mut self, mut ready: impl FnMut(&Self) -> bool) -> Result<()> {
        let mut is_ready = false;
        let _ = eventually(|| {
            let ended = !self.is_running();
            is_ready = ready(self);
            is_ready || ended
        });
        ensure!(is_ready, "{} never got ready:\n{}", self.description, self.stderr());
        Ok(())
    }

    pub fn wait_for_log(&mut self, text: &str) -> Result<()> {
        self.wait_until(|process| process.stderr().contains(text))
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its id may be another's.
        if self.is_running() {
            let _ = kill(Pid::from_raw(self.id() as i32), signal);
        }
        // Its threads go on answering until each has taken the signal.
        assert!(signal != Signal::SIGSTOP || eventually(|| !self.has_active_threads()));
    }

    fn has_active_threads(&self) -> bool {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).into_iter().flatten();
        let mut states =
            threads.flatten().flat_map(|it| std::fs::read_to_string(it.path().join("stat")));
        states.any(|stat| {
            stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with(['R', 'S']))
        })
    }

    /// Sends a signal, and waits for the end.
    pub fn stop(mut self, signal: Signal) -> Finished {
        self.signal(signal);
        self.wait()
    }

    /// Waits for the end. A process that hangs is killed, which its status shows.
    pub fn wait(mut self) -> Finished {
        if !eventually(|| !self.is_running()) {
            self.signal(Signal::SIGKILL);
        }
        Finished {
            description: self.description.clone(),
            status: self.child.wait().expect("a child can be waited for"),
            stdout: contents(&self.stdout),
            stderr: self.stderr(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("{} logged:\n{}", self.description, self.stderr());
        }
    }
}

/// Reads without moving the position, which the child shares.
fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().map_or(0, |metadata| metadata.len() as usize)];
    file.read_exact_at(&mut bytes, 0).expect("a child's output can be read");
    String::from_utf8_lossy(&bytes).into_owned()
}

#[derive(Debug)]
pub struct Finished {
    description: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Standard output, if the process succeeded.
    pub fn success(self) -> Result<String> {
        let Self { description, status, stdout, stderr } = self;
        ensure!(status.success(), "{description} ended with {status}:\n{stdout}{stderr}");
        Ok(stdout)
    }

    pub fn json(self) -> Result<Value> {
        let stdout = self.success()?;
        serde_json::from_str(&stdout).with_context(|| format!("this is not JSON:\n{stdout}"))
    }
}

/// Runs a command to its end, and panics unless that end is the expected one.
pub trait Run {
    fn finished(&mut self) -> Finished;

    /// Returns standard output.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.finished().success().unwrap()
    }

    #[track_caller]
    fn json(&mut self) -> Value {
        self.finished().json().unwrap()
    }

    /// Returns standard error.
    #[track_caller]
    fn fails_with(&mut self, status: i32) -> String {
        let finished = self.finished();
        assert_eq!(finished.status.code(), Some(status), "{finished:#?}");
        finished.stderr
    }
}

impl Run for Command {
    #[track_caller]
    fn finished(&mut self) -> Finished {
        Process::spawn(self).unwrap().wait()
    }
}
