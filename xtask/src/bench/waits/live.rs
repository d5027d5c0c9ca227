//! Plays a trace at its own pace to a daemon on the modelled disk, one request at a time.

use std::fmt::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use support::{HardDisk, Host, MIB, Run};

use crate::bench::cases::number;
use crate::bench::requests::{self, Request};
use crate::shell::announce;

const FLAGS: &str = "--cache-size 16G --ram 256M --mode write-back";

/// By how much the daemon's reads of the disk took longer than `replay` predicts, as a share.
pub fn error(trace: &Path, seconds: u64) -> Result<f64> {
    let mut requests = requests::read_with_times(trace, usize::MAX)?;
    let first = requests[0].0;
    requests.retain(|it| it.0 < first + Duration::from_secs(seconds));
    let (host, mut text) = (Host::new(), "time_us,op,offset,length\n".to_owned());
    for (time, Request { is_write, bytes }) in &requests {
        let (op, length) = (if *is_write { 'W' } else { 'R' }, bytes.end - bytes.start);
        writeln!(text, "{},{op},{},{length}", time.as_micros(), bytes.start)?;
    }
    host.write("trace.csv", text);
    let predicted = host.ringcache(&format!("replay trace.csv --json {FLAGS}")).json();

    let end_bytes = requests.iter().map(|it| it.1.bytes.end).max().context("no requests")?;
    host.sparse_file("a.img", end_bytes.next_multiple_of(256 * MIB));
    let disk = HardDisk::serve(&host, "a.img", "a.sock");
    let daemon = host.start(&format!("--disk a={} --cache cache.img {FLAGS}", disk.uri()));
    let (mut client, began, mut reading) = (daemon.connect("a"), Instant::now(), Duration::ZERO);
    for (time, Request { is_write, bytes }) in &requests {
        std::thread::sleep(time.saturating_sub(first).saturating_sub(began.elapsed()));
        let (length_bytes, asked) = (bytes.end - bytes.start, Instant::now());
        let done = match is_write {
            true => client.write(bytes.start, &vec![1; length_bytes as usize]),
            false => client.read(bytes.start, length_bytes).map(|_| reading += asked.elapsed()),
        };
        ensure!(done.is_ok(), "a request has failed:\n{}", daemon.log());
    }
    let status = daemon.status("a");
    let [live, replayed] = [&status, &predicted].map(|it| number(it, "read_wait_seconds"));
    let (live, replayed) = (live?, replayed?);
    announce(&format!(
        "{} requests in {:.0?}. Reads waited {live:.2} s for the disk, against {replayed:.2} s in \
         replay and {:.1} s without a cache. With its hits, the client waited {reading:.2?}",
        requests.len(),
        began.elapsed(),
        number(&predicted, "uncached_read_wait_seconds")?
    ));
    Ok(live / replayed - 1.0)
}
