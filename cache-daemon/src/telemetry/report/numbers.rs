//! Shares and times, as the reports spell them.

use std::time::Duration;

pub fn percent(share: f64) -> String {
    // Not all is saved while anything is left.
    format!("{}%", ((share * 100.0).round() as i64).min(if share < 1.0 { 99 } else { i64::MAX }))
}

pub fn format_seconds(seconds: f64) -> String {
    if seconds < 60.0 {
        return format!("{seconds:.1}s");
    }
    humantime::format_duration(Duration::from_secs(seconds as u64)).to_string()
}
