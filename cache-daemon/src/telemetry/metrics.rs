//! The Prometheus page. It is built from the workers' counters at each scrape, so that a request
//! never looks up a label.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use super::benefit::{OwnerGain, Prospect, WINDOWS};
use super::cache::{CacheStatus, MemberState};
use super::cluster::{ClusterStatus, HomeState};
use super::snapshot::{DiskCounters, Snapshot};
use super::status::{CurvePoint, DiskStatus, Fault, ProbeStatus, TuningStatus, spelling};
use crate::config::cluster::Layer;
use crate::engine::stats::{LATENCY_BOUNDS_NS, RequestKind, Requests, Stats, Value};
use crate::lifecycle::cache::Task;
use crate::text::printable;

type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
struct Page(BTreeMap<&'static str, MetricFamily>);

impl Page {
    fn push(
        &mut self,
        name: &'static str,
        help: &str,
        kind: MetricType,
        labels: Labels,
        fill: impl FnOnce(&mut Metric),
    ) {
        let family = self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("ringcache_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        });
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_owned());
            // The encoder escapes quotes and line feeds, and would leave other control characters.
            pair.set_value(printable(value));
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        fill(&mut metric);
        family.mut_metric().push(metric);
    }

    /// A name that ends in `_total` is a counter, and any other a gauge.
    fn add(&mut self, name: &'static str, help: &str, labels: Labels, value: f64) {
        if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            self.push(name, help, MetricType::COUNTER, labels, |metric| {
                metric.set_counter(counter)
            });
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            self.push(name, help, MetricType::GAUGE, labels, |metric| metric.set_gauge(gauge));
        }
    }

    fn add_requests(&mut self, labels: Labels, requests: &Requests) {
        let counts: Vec<u64> = requests.buckets.iter().map(Value::get).collect();
        let bucket = |(index, &bound_ns): (usize, &u64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound_ns as f64 / 1e9);
            bucket.set_cumulative_count(counts[..=index].iter().sum());
            bucket
        };
        let (mut histogram, count) = (Histogram::default(), counts.iter().sum::<u64>());
        histogram.set_bucket(LATENCY_BOUNDS_NS.iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(count);
        histogram.set_sample_sum(requests.total_ns.get() as f64 / 1e9);
        let help = "Time from a request's arrival to its reply.";
        self.push("request_duration_seconds", help, MetricType::HISTOGRAM, labels, |it| {
            it.set_histogram(histogram)
        });
        self.add("requests_total", "Requests from clients.", labels, count as f64);
        self.add(
            "request_errors_total",
            "Requests that got an error.",
            labels,
            requests.errors.get() as f64,
        );
    }

    fn add_counters(&mut self, disk: &str, stats: &Stats) {
        for request in RequestKind::ALL {
            self.add_requests(
                &[("disk", disk), ("op", request.name())],
                &stats.requests[request as usize],
            );
        }
        let sources = [
            ("ram", &stats.from_ram_bytes),
            ("flash", &stats.from_flash_bytes),
            ("disk", &stats.from_disk_bytes),
        ];
        for (source, bytes) in sources {
            let help = "Bytes returned to clients, by where they came from.";
            self.add(
                "read_bytes_total",
                help,
                &[("disk", disk), ("source", source)],
                bytes.get() as f64,
            );
        }
        for (op, count, bytes) in [
            ("read", &stats.disk_reads, &stats.disk_read_bytes),
            ("write", &stats.disk_writes, &stats.disk_written_bytes),
        ] {
            let labels = [("disk", disk), ("op", op)];
            self.add(
                "disk_operations_total",
                "Operations that reached the disk.",
                &labels,
                count.get() as f64,
            );
            self.add(
                "disk_bytes_total",
                "Bytes to or from the disk, prefetch included.",
                &labels,
                bytes.get() as f64,
            );
        }
        for (device, errors) in [("disk", &stats.disk_errors), ("cache", &stats.cache_errors)] {
            let labels = [("disk", disk), ("device", device)];
            self.add(
                "device_errors_total",
                "Operations that a device failed.",
                &labels,
                errors.get() as f64,
            );
        }
        for (name, help, value) in [
            ("written_bytes_total", "Bytes written by clients.", &stats.written_bytes),
            (
                "flash_written_bytes_total",
                "Bytes written to flash, with the log's own.",
                &stats.flash_written_bytes,
            ),
            (
                "reinserted_bytes_total",
                "Bytes given a second chance on flash.",
                &stats.reinserted_bytes,
            ),
            (
                "skipped_admission_bytes_total",
                "Bytes not admitted because flash was busy.",
                &stats.skipped_bytes,
            ),
            ("filled_bytes_total", "Bytes brought in by background fill.", &stats.filled_bytes),
            (
                "used_fill_bytes_total",
                "Filled bytes that clients have read.",
                &stats.used_fill_bytes,
            ),
            ("warmed_bytes_total", "Bytes brought in by warming a range.", &stats.warmed_bytes),
            ("cleaned_bytes_total", "Dirty bytes written to the disk.", &stats.cleaned_bytes),
            (
                "checksum_errors_total",
                "Blocks on flash that failed their checksum.",
                &stats.checksum_errors,
            ),
            (
                "unmodelled_requests_total",
                "Requests that the models had no time for.",
                &stats.unmodelled_requests,
            ),
            ("scrubbed_bytes_total", "Bytes that the scrubber has checked.", &stats.scrubbed_bytes),
            ("cache_returns_total", "Returns of a failed or missing cache.", &stats.cache_returns),
            ("foreign_writes_total", "Writes that went around the daemon.", &stats.foreign_writes),
            (
                "labelled_requests_total",
                "Requests whose issuer the probe named.",
                &stats.labelled_requests,
            ),
            ("ram_bytes", "Data in the RAM tier.", &stats.ram_bytes),
            ("ram_quota_bytes", "The disk's share of the RAM tier.", &stats.ram_quota_bytes),
            ("cached_bytes", "Data on flash.", &stats.cached_bytes),
            (
                "unverified_bytes",
                "Clean data that is served only once it is verified.",
                &stats.unverified_bytes,
            ),
            ("unloaded_bytes", "Flash whose index has yet to be loaded.", &stats.unloaded_bytes),
            ("index_bytes", "The RAM that the disk's index takes.", &stats.index_bytes),
            ("quota_bytes", "The disk's share of the flash.", &stats.quota_bytes),
            ("lost_bytes", "Dirty data that has failed its checksum.", &stats.lost_bytes),
            (
                "unreadable_bytes",
                "Dirty data that the cache does not return.",
                &stats.unreadable_bytes,
            ),
            ("unwritable_bytes", "Dirty data that the disk refuses.", &stats.unwritable_bytes),
            ("connections", "Open connections from clients.", &stats.connections),
        ] {
            self.add(name, help, &[("disk", disk)], value.get() as f64);
        }
    }

    fn add_curve(&mut self, disk: &str, curve: &[CurvePoint]) {
        for point in curve {
            let labels = [("disk", disk), ("cache_bytes", &point.cache_bytes.to_string())];
            self.add(
                "miss_ratio",
                "The miss ratio that an LRU cache of this size would have.",
                &labels,
                point.miss_ratio,
            );
        }
    }

    fn add_status(&mut self, status: &DiskStatus) {
        let disk = status.name.as_str();
        self.add(
            "dirty_bytes",
            "Data on flash that the disk lacks.",
            &[("disk", disk)],
            status.dirty_bytes as f64,
        );
        let help = "What clients' reads of the disk have taken.";
        self.add("read_wait_seconds_total", help, &[("disk", disk)], status.read_wait_seconds);
        for fault in Fault::ALL {
            let labels = [("disk", disk), ("fault", &spelling(fault))];
            self.add(
                "fault",
                "1 while the disk has this fault.",
                &labels,
                status.faults.contains(&fault).into(),
            );
        }
        for (name, help, value) in [
            (
                "disk_positioning_seconds",
                "The disk's measured time to seek.",
                status.positioning_seconds,
            ),
            (
                "disk_bandwidth_bytes_per_second",
                "The disk's measured rate of transfer.",
                status.disk_bytes_per_second,
            ),
        ] {
            value.into_iter().for_each(|value| self.add(name, help, &[("disk", disk)], value));
        }
        self.add_benefit(status);
        self.add_curve(disk, &status.curve);
        status.tuning.iter().for_each(|tuning| self.add_tuning(disk, tuning));
    }

    fn add_benefit(&mut self, status: &DiskStatus) {
        let disk = ("disk", status.name.as_str());
        for Prospect { size_factor, saved_share, .. } in &status.prospects {
            let help =
                "The share of the reads' cost that a cache of so many times the size would save.";
            self.add(
                "prospect_saved_ratio",
                help,
                &[disk, ("size_factor", &size_factor.to_string())],
                *saved_share,
            );
        }
        for OwnerGain { name, saved_disk_seconds, .. } in &status.owners {
            let help = "The disk time that an owner's reads have been spared since the attach.";
            self.add(
                "owner_saved_disk_seconds",
                help,
                &[disk, ("owner", name)],
                *saved_disk_seconds,
            );
        }
        let Some(benefit) = status.benefit else { return };
        let all = benefit.since_attach.totals;
        for (name, help, value) in [
            (
                "disk_seconds_total",
                "The disk's time for all that has reached it.",
                all.disk_seconds,
            ),
            (
                "uncached_disk_seconds_total",
                "The disk's time if there were no cache.",
                all.uncached_disk_seconds,
            ),
            (
                "uncached_read_seconds_total",
                "The part of that time that is for reads.",
                all.uncached_read_seconds,
            ),
            ("seeks_total", "The disk's seeks.", all.seeks),
            (
                "uncached_seeks_total",
                "The disk's seeks if there were no cache.",
                all.uncached_seeks,
            ),
        ] {
            self.add(name, help, &[disk], value);
        }
        for (window, it) in WINDOWS.iter().zip(benefit.windows()) {
            for (name, help, value) in [
                (
                    "recent_saved_disk_seconds",
                    "The disk time saved in the window.",
                    Some(it.saved_disk_seconds()),
                ),
                ("recent_saved_seeks", "The seeks saved in the window.", Some(it.saved_seeks())),
                (
                    "recent_read_latency_seconds",
                    "The mean latency of reads in the window.",
                    it.read_latency_seconds()[0],
                ),
                (
                    "recent_flash_written_bytes",
                    "What was written to flash in the window.",
                    Some(it.flash_written_bytes),
                ),
            ] {
                value.into_iter().for_each(|value| {
                    self.add(name, help, &[disk, ("window", window.label)], value)
                });
            }
        }
    }

    fn add_tuning(&mut self, disk: &str, tuning: &TuningStatus) {
        self.add(
            "trainings_total",
            "Admission plans computed.",
            &[("disk", disk)],
            tuning.trainings as f64,
        );
        self.add(
            "retention_seconds",
            "How long an unread block stays on flash.",
            &[("disk", disk)],
            tuning.retention_seconds,
        );
        for category in &tuning.categories {
            let labels = [("disk", disk), ("category", &category.name)];
            self.add(
                "predicted_disk_reads",
                "Recent disk reads that the model expected.",
                &labels,
                category.predicted_disk_reads,
            );
            self.add(
                "measured_disk_reads",
                "Recent reads that did need the disk.",
                &labels,
                category.measured_disk_reads,
            );
            for (policy, &share) in &category.shares {
                let labels = [labels[0], labels[1], ("policy", policy)];
                self.add(
                    "policy_ratio",
                    "The share of a category that this policy governs.",
                    &labels,
                    share,
                );
            }
        }
    }
}

impl CacheStatus {
    fn add_to(&self, page: &mut Page) {
        if let Some(it) = self.endurance {
            for (name, help, bytes) in [
                (
                    "endurance_spent_bytes_total",
                    "Bytes written to the cache in all runs.",
                    it.written_bytes as f64,
                ),
                (
                    "endurance_daily_budget_bytes",
                    "What the endurance budget allows each day.",
                    it.budget_bytes_per_day as f64,
                ),
                (
                    "endurance_credit_bytes",
                    "What is left of the budget so far.",
                    it.credit_bytes as f64,
                ),
            ] {
                page.add(name, help, &[], bytes);
            }
        }
        page.add(
            "cache_size_bytes",
            "The size of the cache, or 0 while it is missing.",
            &[],
            self.size_bytes as f64,
        );
        page.add(
            "cache_degraded",
            "1 while a mirror has one working member.",
            &[],
            self.degraded.into(),
        );
        page.add(
            "cache_warnings",
            "What status warns of about the members.",
            &[],
            self.warnings.len() as f64,
        );
        for member in &self.members {
            for state in MemberState::ALL {
                let labels = [("member", &*member.path), ("state", &spelling(state))];
                page.add(
                    "cache_member_state",
                    "1 while the member is in this state.",
                    &labels,
                    (member.state == state).into(),
                );
            }
            let help = "Bad blocks of the member that the other one has repaired.";
            page.add(
                "cache_repaired_blocks_total",
                help,
                &[("member", &member.path)],
                member.repaired_blocks as f64,
            );
        }
        for task in Task::ALL {
            let progress = self.progress.filter(|it| it.task == task);
            let left_bytes = progress.map_or(0, |it| it.total_bytes.saturating_sub(it.done_bytes));
            let help = "What a change or a check of the cache has yet to go through.";
            page.add(
                "cache_task_remaining_bytes",
                help,
                &[("task", &spelling(task))],
                left_bytes as f64,
            );
        }
    }
}

impl ProbeStatus {
    fn add_to(&self, page: &mut Page) {
        page.add(
            "probe_events_total",
            "Requests that the probe reported.",
            &[],
            self.events as f64,
        );
        let help = "Requests that the probe had no room to report.";
        page.add("probe_dropped_events_total", help, &[], self.dropped_events as f64);
        for disk in &self.watched {
            for (request, count) in
                [(RequestKind::Read, disk.reads), (RequestKind::Write, disk.writes)]
            {
                let labels = [("disk", disk.name.as_str()), ("op", request.name())];
                page.add("requests_total", "Requests from clients.", &labels, count as f64);
            }
            page.add_curve(&disk.name, &disk.curve);
        }
    }
}

impl ClusterStatus {
    fn add_to(&self, page: &mut Page) {
        let help = "1 while etcd answers, and a home or a node has its lease there.";
        page.add(
            "cluster_connected",
            help,
            &[("role", &spelling(self.role))],
            self.etcd_connected.into(),
        );
        for state in HomeState::ALL {
            let count = self.catalogue.iter().filter(|disk| disk.home_state == state).count();
            let help = "Disks in etcd, by the state of their homes.";
            page.add("cluster_disks", help, &[("home", &spelling(state))], count as f64);
        }
        for (cause, &count) in self.refused_peers.iter().filter(|_| self.address.is_some()) {
            let help = "Connections of peers that were refused.";
            page.add("cluster_refused_peers_total", help, &[("cause", cause)], count as f64);
        }
        for layer in [Layer::A, Layer::B] {
            let count = self.nodes.iter().filter(|node| node.layer == layer).count();
            page.add(
                "cluster_nodes",
                "Nodes in etcd.",
                &[("layer", &spelling(layer))],
                count as f64,
            );
        }
    }
}

pub(super) fn render(Snapshot { status, counters }: &Snapshot) -> String {
    let mut page = Page::default();
    page.add("build_info", "The daemon's version.", &[("version", &status.version)], 1.0);
    for DiskCounters { name: disk, stats, cluster } in counters {
        page.add_counters(disk, stats);
        for &(name, help, value) in cluster {
            page.add(name, help, &[("disk", disk)], value as f64);
        }
    }
    if let Some(configuration) = &status.configuration {
        let count = configuration.differences.len() + usize::from(configuration.problem.is_some());
        page.add(
            "configuration_differences",
            "Settings in which the daemon differs from its file.",
            &[],
            count as f64,
        );
    }
    status.disks.iter().for_each(|disk| page.add_status(disk));
    status.cache.iter().for_each(|cache| cache.add_to(&mut page));
    status.probe.add_to(&mut page);
    status.cluster.iter().for_each(|cluster| cluster.add_to(&mut page));
    let families: Vec<MetricFamily> = page.0.into_values().collect();
    TextEncoder::new().encode_to_string(&families).unwrap_or_default()
}
