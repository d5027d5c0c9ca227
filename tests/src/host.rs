//! A scratch folder in which daemons run, so that flags can name files by relative paths.

use std::fs;
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::{Daemon, Run, Scratch, ringcache};

/// Its methods panic on failure. Arguments are separated by spaces.
pub struct Host(Scratch);

impl Deref for Host {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.0
    }
}

impl Host {
    #[expect(clippy::new_without_default, reason = "it makes a folder")]
    pub fn new() -> Self {
        Self(Scratch::new())
    }

    /// Another program, to run in the folder.
    pub fn tool(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().expect("a line names a program"));
        command.args(words).current_dir(self.root());
        command
    }

    /// A command under a program that runs others, such as `prlimit`.
    pub fn wrap(&self, line: &str, inner: &Command) -> Command {
        let mut command = self.tool(line);
        command.arg(inner.get_program()).args(inner.get_args());
        command
    }

    pub fn ringcache(&self, arguments: &str) -> Command {
        let mut command = ringcache();
        command.args(arguments.split_whitespace()).current_dir(self.root());
        command
    }

    /// A subcommand that talks to this folder's daemon.
    pub fn control(&self, arguments: &str) -> Command {
        self.ringcache(&format!("{arguments} --run-dir run"))
    }

    /// `serve`, with its folders in this one and its metrics on a free port of loopback.
    pub fn serve(&self, flags: &str) -> Command {
        let mut command = self.control(&format!("serve {flags}"));
        for default in [["--state-dir", "state"], ["--metrics", "127.0.0.1:0"], ["--probe", "off"]]
        {
            if !flags.contains(default[0]) {
                command.args(default);
            }
        }
        command
    }

    #[track_caller]
    pub fn start(&self, flags: &str) -> Daemon<'_> {
        Daemon::start(self, &mut self.serve(flags))
    }

    /// Expects `serve` to fail with `status`, one error that has these words, and no file changed.
    #[track_caller]
    pub fn refuses(&self, flags: &str, status: i32, words: &[&str]) {
        let before = self.files();
        let log = self.serve(flags).fails_with(status);
        assert_eq!(log.matches("error:").count(), 1, "{flags}: {log}");
        mentions(&log, words);
        assert_eq!(self.files(), before, "{flags} changed a file");
    }

    /// The name, length and time of each file.
    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(self.root()).unwrap().map(Result::unwrap);
        let files = entries.filter(|entry| entry.file_type().unwrap().is_file()).map(|entry| {
            let metadata = entry.metadata().unwrap();
            format!("{:?} {} {:?}", entry.file_name(), metadata.len(), metadata.modified())
        });
        let mut files: Vec<String> = files.collect();
        files.sort();
        files
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn read_at(&self, name: &str, offset_bytes: u64, length_bytes: u64) -> Vec<u8> {
        let mut data: Vec<u8> = vec![0; length_bytes as usize];
        fs::File::open(self.path(name)).unwrap().read_exact_at(&mut data, offset_bytes).unwrap();
        data
    }

    /// Writes to a file or device behind the daemon's back.
    pub fn write_at(&self, name: &str, offset_bytes: u64, data: &[u8]) {
        let file = fs::File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(data, offset_bytes).and_then(|()| file.sync_all()).unwrap();
    }

    pub fn resize(&self, name: &str, length_bytes: u64) {
        let file = fs::File::options().write(true).open(self.path(name));
        file.and_then(|file| file.set_len(length_bytes)).unwrap();
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }
}

#[track_caller]
pub fn mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}

pub fn noise(seed: u64, length_bytes: u64) -> Vec<u8> {
    let mut data: Vec<u8> = vec![0; length_bytes as usize];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}
