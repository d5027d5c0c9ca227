//! `ringcache status`: what the cache has saved, and the state of each disk.

use std::fmt::Write;

use anyhow::{Result, ensure};

use super::remote::Remote;
use super::{ExitStatus, output};
use crate::cluster::reports::Report;
use crate::config::cluster::{Layer, Role};
use crate::server::control::Request;
use crate::telemetry::cluster::{ClusterStatus, ListedDisk};
use crate::telemetry::report::Table;
use crate::telemetry::savings::{owner_table, prospect_table, saved_time};
use crate::telemetry::status::WatchedStatus;
use crate::telemetry::status::{DiskStatus, Status, spelling};
use crate::text::printable;
use crate::units::format_size;

/// With more disks, their policies are left to `status NAME`.
const MAX_DISKS_WITH_POLICIES: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Show one disk, with more about it
    name: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print only what is wrong, and exit with 1 on any fault or any disk that is not served
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    remote: Remote,
}

pub fn run(Args { name, json, check, remote }: Args) -> Result<()> {
    // A daemon of another version may say more than this one knows.
    let mut answer = remote.call(&Request::Status)?;
    let mut status: Status = serde_json::from_value(answer.clone())?;
    if let Some(name) = &name {
        ensure!(status.narrow_to(name), "there is no disk named {name:?}; see ringcache status");
        answer = serde_json::to_value(&status)?;
    }
    let problems: Vec<String> = status.problems().iter().map(|it| printable(it)).collect();
    match &problems[..] {
        _ if json => output::print_json(&answer),
        _ if !check => output::print(&describe(&status, name.is_some())?),
        [] => output::print(&format!("OK: no faults; disks served: {}", status.disks.len())),
        _ => output::print(&format!("FAULT: {}", problems.join("\nFAULT: "))),
    }?;
    if check && !problems.is_empty() { Err(ExitStatus(1).into()) } else { Ok(()) }
}

/// What only `status NAME` says.
fn details(disk: &DiskStatus) -> String {
    let Some(path) = &disk.path else { return String::new() };
    let device = disk.block_device.as_ref().map_or(String::new(), |it| format!(", as {it}"));
    let [sector, preferred] = [disk.sector_bytes, disk.preferred_bytes].map(format_size);
    let mut text = format!(
        "\n{}\n",
        printable(&format!(
            "It serves {path}{device}, with sectors of {sector}, and prefers requests of {preferred}."
        ))
    );
    let socket = disk.vhost_socket.iter().map(|it| format!("Virtual machines connect to {it}."));
    let writer = disk.writer.iter().map(|it| format!("Its one writer is {it}."));
    text.extend(socket.chain(writer).map(|line| printable(&line) + "\n"));
    let disks = std::slice::from_ref(disk);
    text.extend(owner_table(disks).map(|table| format!("\nWhose reads gain most:\n{table}")));
    text.extend(
        prospect_table(disks).map(|it| format!("\nWhat another size would give:\n{}", it.0)),
    );
    text
}

fn describe(status: &Status, is_of_one: bool) -> Result<String> {
    let mut text = String::new();
    if let Some(benefit) = status.benefit {
        writeln!(text, "{}  {}\n", benefit.table(), benefit.note())?;
    }
    let lines = status.cache.iter().flat_map(|cache| cache.lines());
    let lines: String = lines.map(|line| printable(&line) + "\n").collect();
    write!(text, "{}\n{lines}\n", status.tiers())?;
    let mut table = Table::new(&[
        "<disk",
        "<state",
        "<mode",
        "<admission",
        "size",
        "quota",
        "cached",
        "dirty",
        "read",
        "RAM hits",
        "flash hits",
        "clients",
        "saved, last hour",
    ]);
    status.disks.iter().for_each(|disk| table.row(row(disk)));
    write!(text, "{table}")?;
    text.extend(status.disks.iter().filter(|_| is_of_one).map(details));
    for disk in status.disks.iter().filter(|_| status.disks.len() <= MAX_DISKS_WITH_POLICIES) {
        if let Some(tuning) = disk.tuning.as_ref().filter(|it| !it.categories.is_empty()) {
            let retention = humantime::format_duration(std::time::Duration::from_secs(
                tuning.retention_seconds as u64,
            ));
            write!(
                text,
                "\n{}: an unread block stays on flash for {retention}\n{}",
                printable(&disk.name),
                tuning.table()
            )?;
        }
    }
    if let Some(status) = &status.cluster {
        write!(text, "\n{}", cluster(status))?;
    }
    for disk in &status.probe.watched {
        write!(text, "\n{}", watched(disk))?;
    }
    for disk in &status.disks {
        for problem in disk.problems.iter().chain(&disk.size_hint()).chain(&disk.fill_sentence()) {
            write!(text, "\n{}: {}", printable(&disk.name), printable(problem))?;
        }
        if disk.held_complete {
            write!(
                text,
                "\n{}: a drain keeps it complete, so its writes go to the disk",
                printable(&disk.name)
            )?;
        }
        if disk.unloaded_bytes > 0 {
            let (name, amount) = (printable(&disk.name), format_size(disk.unloaded_bytes));
            let percent = 100 * disk.cached_bytes / (disk.cached_bytes + disk.unloaded_bytes);
            write!(text, "\n{name}: its index is {percent}% loaded, with {amount} to go")?;
        }
        if disk.short_of_memory {
            let (name, amount) = (printable(&disk.name), format_size(disk.quota_bytes));
            write!(
                text,
                "\n{name}: its index has RAM for {amount} of flash; raise --memory-limit to use more"
            )?;
        }
        if disk.unverified_bytes > 0 {
            let (name, amount) = (printable(&disk.name), format_size(disk.unverified_bytes));
            write!(text, "\n{name}: {amount} of cached data has yet to be compared with the disk")?;
        }
        for (count, what) in [
            (disk.checksum_errors, "blocks on flash have failed their checksums"),
            (disk.cache_errors, "operations on the cache device have failed"),
            (disk.disk_errors, "operations on the disk have failed"),
        ] {
            if count > 0 {
                write!(text, "\n{}: {count} {what}; see the log", printable(&disk.name))?;
            }
        }
    }
    for line in status.configuration.iter().flat_map(|it| it.lines()) {
        write!(text, "\n{}", printable(&line))?;
    }
    Ok(text)
}

fn row(disk: &DiskStatus) -> [String; 13] {
    let [ram_share, flash_share] = disk.hit_shares().map(|share| format!("{:.0}%", 100.0 * share));
    [
        disk.name.clone(),
        spelling(disk.state),
        disk.mode_name(),
        disk.admission.clone().unwrap_or_default(),
        format_size(disk.size_bytes),
        format_size(disk.quota_bytes),
        format_size(disk.cached_bytes),
        format_size(disk.dirty_bytes),
        format_size(disk.read_bytes()),
        ram_share,
        flash_share,
        disk.connections.to_string(),
        saved_time(&disk.benefit.map(|it| it.windows()[1]).unwrap_or_default()),
    ]
}

fn cluster(status: &ClusterStatus) -> String {
    let layer = status.layer.map_or(String::new(), |it| format!(" of layer {}", spelling(it)));
    let address = status.address.as_ref().map_or(String::new(), |it| format!(" at {it}"));
    let [a, b] = [Layer::A, Layer::B]
        .map(|layer| status.nodes.iter().filter(|it| it.layer == layer).count());
    let role = spelling(status.role);
    let mut lines =
        vec![format!("a {role}{layer}{address}; nodes in layer a: {a}, in layer b: {b}")];
    for disk in &status.disks {
        let counters =
            disk.counters.iter().map(|(name, &value)| match name.strip_suffix("_bytes") {
                Some(name) => format!("{name} {}", format_size(value)),
                None => format!("{} {value}", name.replace('_', " ")),
            });
        let (home, counters) =
            (disk.home.as_deref().unwrap_or("no home"), Vec::from_iter(counters));
        lines.push(format!("{}, from {home}: {}", disk.name, counters.join(", ")));
    }
    let own = lines.iter().chain(&status.problems).map(|line| printable(line) + "\n");
    own.chain(whole_cluster(status)).collect()
}

/// A daemon of version 0.1.0 tells nothing of it.
fn whole_cluster(status: &ClusterStatus) -> Option<String> {
    let mut members = Table::new(&["<member", "<address", "<host", "<version", "<state"]);
    for Report { role, name, host, version, problems } in &status.members {
        let node = status.nodes.iter().find(|it| it.address == *name);
        let share = node.map(|it| format!(" {}, capacity {}", spelling(it.layer), it.capacity));
        let is_slow = status.slow_nodes.contains(name).then(|| "slow from here".to_owned());
        let state =
            problems.iter().cloned().chain(is_slow).reduce(|all, it| format!("{all}; {it}"));
        members.row([
            spelling(role) + &share.unwrap_or_default(),
            if *role == Role::Gateway { String::new() } else { name.clone() },
            host.clone().unwrap_or_default(),
            version.clone().unwrap_or_else(|| "unknown".to_owned()),
            state
                .unwrap_or_else(|| if status.etcd_connected { "up" } else { "unknown" }.to_owned()),
        ]);
    }
    let mut disks = Table::new(&["<disk", "size", "<home", "<home's state"]);
    for ListedDisk { name, size_bytes, home, home_state } in &status.catalogue {
        disks.row([name.clone(), format_size(*size_bytes), home.clone(), spelling(home_state)]);
    }
    let known = if status.etcd_connected { "" } else { ", as it was last known" };
    (!status.members.is_empty() || !status.catalogue.is_empty())
        .then(|| format!("\nThe cluster{known}:\n{members}\n{disks}"))
}

fn watched(disk: &WatchedStatus) -> String {
    let mut table = Table::new(&["cache size", "miss ratio"]);
    // Beyond the first size that holds everything, the curve is flat.
    let useful = disk.curve.partition_point(|point| point.cache_bytes < disk.footprint_bytes) + 1;
    for point in disk.curve.iter().take(useful) {
        table.row([format_size(point.cache_bytes), format!("{:.1}%", 100.0 * point.miss_ratio)]);
    }
    let WatchedStatus { name, reads, writes, .. } = disk;
    format!("{}: the probe saw {reads} reads and {writes} writes\n{table}", printable(name))
}
