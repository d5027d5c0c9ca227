//! Tells systemd how the daemon is doing.

use sd_notify::NotifyState;

pub fn is_present() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach systemd: {error}; check NOTIFY_SOCKET");
    }
}
