//! Results go to standard output, logs to standard error.

use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::Serialize;
use tracing::level_filters::LevelFilter;

/// Logs at the level that `RINGCACHE_LOG` names, `info` by default.
pub(super) fn log_to_stderr() {
    let level = std::env::var("RINGCACHE_LOG").ok().and_then(|name| name.parse().ok());
    tracing_subscriber::fmt()
        .with_max_level(level.unwrap_or(LevelFilter::INFO))
        .with_writer(io::stderr)
        .with_target(false)
        .without_time()
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false)
        .init();
}

/// It shows only on a terminal, and goes when dropped.
pub(super) fn progress(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_spinner());
    ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear)
}

/// False once standard output is a pipe that nobody reads.
pub(super) fn has_reader() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
    poll(&mut watched, PollTimeout::ZERO) != Ok(1)
}

/// Prints a result. A reader that has seen enough, such as `head`, is no failure.
pub fn print(text: &str) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match writeln!(stdout, "{}", text.trim_end_matches('\n')).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print(&serde_json::to_string_pretty(value)?)
}
