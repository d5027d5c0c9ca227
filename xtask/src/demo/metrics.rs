//! Reads the daemon's metrics, as Prometheus would.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result};

use super::workload::DISK_BYTES;

pub struct Metrics(String);

impl Metrics {
    pub fn scrape(address: &str) -> Result<Self> {
        let fetch = || -> std::io::Result<String> {
            let mut stream = TcpStream::connect(address)?;
            stream.set_read_timeout(Some(support::PATIENCE))?;
            stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
            let mut page = String::new();
            stream.read_to_string(&mut page)?;
            Ok(page)
        };
        fetch().map(Self).with_context(|| format!("cannot read the metrics at {address}"))
    }

    /// The labels and value of each series of a metric that has all of these labels.
    fn series(&self, name: &str, labels: &[&str]) -> Vec<(&str, f64)> {
        let lines = self.0.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        let matching = lines.filter(|(found, _)| labels.iter().all(|label| found.contains(label)));
        matching.filter_map(|(found, value)| Some((found, value.parse().ok()?))).collect()
    }

    fn sum(&self, name: &str, labels: &[&str]) -> f64 {
        self.series(name, labels).iter().fold(0.0, |sum, (_, value)| sum + value)
    }

    /// Where the export's reads came from. Without the probe's curve, also the daemon's own.
    pub fn summary(&self, export: &str, has_probe: bool) -> String {
        let disk = format!("disk=\"{export}\"");
        let [ram, flash, hard_disk] = ["ram", "flash", "disk"].map(|source| {
            let source = format!("source=\"{source}\"");
            self.sum("ringcache_read_bytes_total", &[&disk, &source]) / f64::from(1 << 20)
        });
        let saved_percent = 100.0 * (ram + flash) / (ram + flash + hard_disk);
        let mut text = format!(
            "Read {ram:.0} MiB from RAM, {flash:.0} MiB from flash and {hard_disk:.0} MiB from the \
             disk: {saved_percent:.0}% of the bytes were saved from the disk.\n"
        );
        if has_probe {
            let events = self.sum("ringcache_probe_events_total", &[]);
            return text + &format!("The daemon's probe saw {events} requests reach the disk.");
        }
        let size_of =
            |labels: &str| labels.split_once("cache_bytes=\"")?.1.split('"').next()?.parse().ok();
        let points = self.series("ringcache_miss_ratio", &[&disk]).into_iter();
        let mut curve: Vec<(u64, f64)> =
            points.filter_map(|(labels, ratio)| Some((size_of(labels)?, ratio))).collect();
        curve.sort_by_key(|&(size, _)| size);
        text += "\nThe daemon's curve:\n  Cache size  Miss ratio\n";
        for (size, ratio) in curve.into_iter().filter(|&(size, _)| size <= DISK_BYTES) {
            text += &format!("  {:>6} MiB  {:>9.1}%\n", size >> 20, ratio * 100.0);
        }
        text
    }
}
