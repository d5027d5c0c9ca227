//! Shares, times and drives' sizes, as the reports spell them.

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

/// `-` if there is none.
pub fn format_latency(seconds: Option<f64>) -> String {
    match seconds.map(|it| it * 1e3) {
        None => "-".to_owned(),
        Some(ms) if ms < 0.1 => format!("{:.0} µs", ms * 1e3),
        Some(ms) if ms < 1.0 => format!("{ms:.2} ms"),
        Some(ms) => format!("{ms:.1} ms"),
    }
}

/// In powers of ten, as drives are sold and rated.
pub fn format_sold_size(bytes: f64) -> String {
    match bytes {
        1e12.. => format!("{:.0} TB", (bytes / 1e12).ceil()),
        1e9.. => format!("{:.0} GB", bytes / 1e9),
        _ => format!("{:.0} MB", bytes / 1e6),
    }
}

/// Something else ends an SSD's life before decades of wear do.
pub fn format_life(years: f64) -> String {
    match years {
        20.0.. => "20+ years".to_owned(),
        1.0.. => format!("{years:.1} years"),
        0.16.. => format!("{:.0} months", years * 12.0),
        _ => format!("{:.1} days", years * 365.0),
    }
}
