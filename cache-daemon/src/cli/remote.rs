//! What the commands that talk to a running daemon share.

use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use crate::host::folders::RunDir;
use crate::lifecycle::cache::{Progress, Task};
use crate::server::control::{Request, call};
use crate::telemetry::status::Status;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Remote {
    /// Where the daemon's control socket lives [default: /run/ringcache]
    #[arg(long, value_name = "DIR")]
    run_dir: Option<PathBuf>,
}

/// A bar of bytes on standard error, which shows only on a terminal.
pub fn progress_bar(message: &'static str, total_bytes: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left");
    ProgressBar::new(total_bytes)
        .with_style(style.unwrap_or(ProgressStyle::default_bar()))
        .with_message(message)
}

impl Remote {
    pub fn call(&self, request: &Request) -> Result<serde_json::Value> {
        call(&RunDir::or_default(self.run_dir.clone()), request)
    }

    pub fn status(&self) -> Result<Status> {
        Ok(serde_json::from_value(self.call(&Request::Status)?)?)
    }

    /// Makes a request that may drain one disk or all, and shows how far that has come.
    pub fn call_draining(
        &self,
        request: &Request,
        name: Option<&str>,
    ) -> Result<serde_json::Value> {
        self.call_showing(request, |status, bar| show_draining(status, name, bar))
    }

    pub fn call_changing_cache(&self, request: &Request) -> Result<serde_json::Value> {
        self.call_showing(request, |status, bar| {
            match status.cache.as_ref().and_then(|it| it.progress) {
                None => {}
                Some(Progress { task: Task::Drain, .. }) => show_draining(status, None, bar),
                Some(Progress { task, done_bytes, total_bytes }) => {
                    if bar.message() != task.doing() {
                        bar.set_message(task.doing());
                        bar.reset();
                    }
                    bar.set_length(total_bytes);
                    bar.set_position(done_bytes);
                }
            }
        })
    }

    fn call_showing(
        &self,
        request: &Request,
        show: impl Fn(&Status, &ProgressBar) + Send,
    ) -> Result<serde_json::Value> {
        let (done, waiting) = channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let bar = progress_bar(Task::Drain.doing(), 0);
                while waiting.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    self.status().into_iter().for_each(|status| show(&status, &bar));
                }
                bar.finish_and_clear();
            });
            let result = self.call(request);
            drop(done);
            result
        })
    }
}

fn show_draining(status: &Status, name: Option<&str>, bar: &ProgressBar) {
    let disks = status.disks.iter().filter(|it| name.is_none_or(|name| it.name == name));
    let left: u64 = disks.map(|it| it.dirty_bytes).sum();
    let total = bar.length().unwrap_or(0).max(left);
    bar.set_length(total);
    bar.set_position(total - left);
}
