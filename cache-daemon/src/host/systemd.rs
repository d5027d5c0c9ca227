//! Tells systemd how the daemon is doing, and spells the names of its units.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use sd_notify::NotifyState;

pub fn is_present() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot reach systemd: {error}; check NOTIFY_SOCKET");
    }
}

/// As `systemd-escape --path` spells it.
pub fn unit_name(path: &Path, suffix: &str) -> String {
    let parts = path.components().filter(|part| matches!(part, Component::Normal(_)));
    let parts: Vec<&[u8]> = parts.map(|part| part.as_os_str().as_bytes()).collect();
    let spell = |(index, byte): (usize, u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if index > 0 => ".".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    let name: String = parts.join(&b'/').into_iter().enumerate().map(spell).collect();
    format!("{}.{suffix}", if name.is_empty() { "-" } else { &name })
}
