//! Runs other programs.

#![allow(unsafe_code, reason = "a child is set up between fork and exec")]

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc::channel;
use std::time::Duration;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

/// A program that reads a disk may never end.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_OUTPUT_BYTES: u64 = 1 << 20;

pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    folders.map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// The standard output of a program that succeeds in time.
pub fn output_of(command: &mut Command) -> Option<String> {
    command.env("LC_ALL", "C").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let (mut child, (done, output)) = (command.spawn().ok()?, channel::<Vec<u8>>());
    let mut stdout = child.stdout.take()?.take(MAX_OUTPUT_BYTES);
    std::thread::spawn(move || {
        let mut bytes: Vec<u8> = Vec::new();
        stdout.read_to_end(&mut bytes).map(|_| done.send(bytes))
    });
    let Ok(bytes) = output.recv_timeout(PATIENCE) else {
        let _ = child.kill();
        return None;
    };
    child.wait().ok()?.success().then(|| String::from_utf8_lossy(&bytes).into_owned())
}

/// The child gets SIGTERM when the thread that has started it ends.
pub fn end_with_parent(command: &mut Command) -> &mut Command {
    // SAFETY: the closure makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGTERM)?)) }
}
