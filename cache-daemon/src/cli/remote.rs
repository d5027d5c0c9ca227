//! What the commands that talk to a running daemon share.

use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use crate::config::boot_order::from_root;
use crate::config::cluster::Role;
use crate::config::file::{SERVICE_FILE, read_devices};
use crate::host::folders::RunDir;
use crate::lifecycle::cache::{Progress, Task};
use crate::server::control::{Call, Request};
use crate::telemetry::configuration::ConfigurationStatus;
use crate::telemetry::status::Status;

/// As the units of a gateway and a node give them.
const MEMBER_RUN_DIRS: [&str; 2] = ["/run/ringcache-gateway", "/run/ringcache-node"];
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
    /// The service's configuration may name another folder than the usual one.
    fn run_dir(&self) -> RunDir {
        let usual = RunDir::or_default(self.run_dir.clone());
        if self.run_dir.is_some() || usual.control_socket().exists() {
            return usual;
        }
        let of_service = read_devices(SERVICE_FILE.as_ref()).ok().and_then(|it| it.run_dir);
        let of_service = of_service.map_or(usual, |path| RunDir(from_root(&path)));
        let mut running = MEMBER_RUN_DIRS.map(|path| RunDir(path.into())).into_iter();
        match running.find(|it| it.control_socket().exists()) {
            Some(member) if !of_service.control_socket().exists() => member,
            _ => of_service,
        }
    }

    pub fn call(&self, request: &Request) -> Result<serde_json::Value> {
        Call::begin(&self.run_dir(), request)?.answer()
    }

    /// Returns once the disk, or every disk, is complete. It stays so while the result lives.
    pub fn hold(&self, name: Option<&str>) -> Result<Call> {
        let mut call =
            Call::begin(&self.run_dir(), &Request::Hold { name: name.map(str::to_owned) })?;
        self.showing(|| call.answer(), |status, bar| show_draining(status, name, bar))?;
        Ok(call)
    }

    /// For a command that has changed the daemon.
    pub fn say_whether_it_lasts(&self) {
        let Ok(Status { configuration, cluster, .. }) = self.status() else { return };
        match configuration {
            Some(ConfigurationStatus { file: Some(file), differences, problem }) => {
                if !differences.is_empty() || problem.is_some() {
                    tracing::info!(
                        "this will not last: make the same change in {file}, or a restart undoes it"
                    );
                }
            }
            _ if cluster.is_some_and(|it| it.role == Role::Gateway) => {}
            _ => tracing::info!(
                "this will not last: make the same change in the configuration, or a restart undoes it"
            ),
        }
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
        self.showing(|| self.call(request), |status, bar| show_draining(status, name, bar))
    }

    pub fn call_changing_cache(&self, request: &Request) -> Result<serde_json::Value> {
        self.showing(
            || self.call(request),
            |status, bar| match status.cache.as_ref().and_then(|it| it.progress) {
                None | Some(Progress { task: Task::Drain, .. }) => show_draining(status, None, bar),
                Some(Progress { task, done_bytes, total_bytes }) => {
                    if bar.message() != task.doing() {
                        bar.set_message(task.doing());
                        bar.reset();
                    }
                    bar.set_length(total_bytes);
                    bar.set_position(done_bytes);
                }
            },
        )
    }

    fn showing(
        &self,
        call: impl FnOnce() -> Result<serde_json::Value>,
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
            let result = call();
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
