//! Tells systemd when the disks are ready, and for as long as they are served.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use super::Daemon;
use super::worker::Command;

pub fn is_present() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach systemd: {error}; check NOTIFY_SOCKET");
    }
}

pub(super) fn report_ready(daemon: &Arc<Daemon>) {
    notify(NotifyState::Ready);
    if let Some(patience) = sd_notify::watchdog_enabled() {
        tokio::spawn(feed_watchdog(daemon.clone(), patience / 4));
    }
}

pub fn report_stopping() {
    notify(NotifyState::Stopping);
}

/// A worker answers however slow its devices are, so only a fault that a restart cures starves it.
async fn feed_watchdog(daemon: Arc<Daemon>, interval: Duration) {
    loop {
        let mut all_answer = true;
        for disk in daemon.all_served() {
            let answer = tokio::time::timeout(interval, disk.mailbox.ask(Command::Ping));
            // A disk that is being detached takes no command until its requests have ended.
            all_answer &=
                !disk.is_exported() || matches!(answer.await, Ok(Ok(()))) || !disk.is_exported();
        }
        if all_answer {
            notify(NotifyState::Watchdog);
        }
        tokio::time::sleep(interval).await;
    }
}
