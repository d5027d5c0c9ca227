//! Where a running daemon differs from its file, and which of that a reload can take up.

use std::fmt::{self, Display};
use std::path::Path;
use std::time::Duration;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::cluster::Role;
use super::options::{Bytes, CacheOptions, Rate, Spelt};
use super::serve::{Config, DiskSpec};
use crate::device::nbd::uri::NbdUri;
use crate::units::format_size;

/// Each key, with its value in words. `None` is a key that is not set, and has no fixed default.
type Values = Vec<(&'static str, Option<String>)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    /// `disk` where one side lacks the whole disk.
    pub key: String,
    pub disk: Option<String>,
    pub running: Option<String>,
    pub file: Option<String>,
    pub needs_restart: bool,
}

impl Display for Difference {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (key, [running, file]) =
            (&self.key, [&self.running, &self.file].map(|it| it.as_deref().unwrap_or("not set")));
        match &self.disk {
            Some(disk) if key == "disk" && self.file.is_none() => {
                return write!(out, "{disk} is served, and is not in the file");
            }
            Some(disk) if key == "disk" => {
                return write!(out, "{disk} is in the file, and is not attached");
            }
            Some(disk) => write!(out, "{disk}: ")?,
            None => {}
        }
        write!(out, "{key} is {running}, and in the file {file}")?;
        if self.needs_restart { write!(out, "; that needs a restart") } else { Ok(()) }
    }
}

fn word(value: impl ValueEnum) -> Option<String> {
    value.to_possible_value().map(|it| it.get_name().to_owned())
}

fn text(value: impl Display) -> Option<String> {
    Some(value.to_string())
}

fn list(values: &[impl Display]) -> Option<String> {
    values.iter().map(ToString::to_string).reduce(|all, next| format!("{all}, {next}"))
}

fn size(bytes: Option<Spelt<Bytes>>) -> Option<String> {
    bytes.map(|it| format_size(it.0.0))
}

fn rate(rate: Option<Spelt<Rate>>) -> Option<String> {
    rate?.0.limit().map(|bytes| format!("{}/s", format_size(bytes)))
}

fn duration(ns: u64) -> Option<String> {
    text(humantime::format_duration(Duration::from_nanos(ns)))
}

fn place(path: &Path) -> String {
    match NbdUri::of(path) {
        Some(Ok(uri)) => uri.to_string(),
        _ => std::path::absolute(path).unwrap_or(path.to_owned()).display().to_string(),
    }
}

impl Config {
    /// What a daemon with these settings has once it has taken up all that it can of `file`.
    pub fn reloaded(&self, file: &Self) -> Self {
        let keep_open = |disk: &DiskSpec| match self.disk.iter().find(|it| it.name == disk.name) {
            Some(open) => DiskSpec {
                path: open.path.clone(),
                read_only: Some(self.is_read_only(open)),
                socket_group: open.socket_group.clone(),
                one_writer: open.one_writer,
                ..disk.clone()
            },
            None => DiskSpec { read_only: Some(file.is_read_only(disk)), ..disk.clone() },
        };
        Self {
            disk: file.disk.iter().map(keep_open).collect(),
            cache: file.cache.clone(),
            cache_mirror: file.cache_mirror.clone(),
            pin: file.pin.clone(),
            // A gateway has no disks of its own that could keep the old value.
            read_only: if self.duty.role() == Role::Home { file.read_only } else { self.read_only },
            let_sleep: file.let_sleep,
            max_dirty_age: file.max_dirty_age,
            drain_at_stop: file.drain_at_stop,
            max_connections: file.max_connections,
            node: file.node,
            options: CacheOptions { ram_policy: self.options.ram_policy, ..file.options.clone() },
            ..self.clone()
        }
    }

    fn values(&self) -> Values {
        let (options, cluster, settings) = (&self.options, &self.cluster, self.options.settings());
        let watch: Vec<String> = self.watch.iter().map(|it| place(it)).collect();
        vec![
            ("cache", self.cache.as_deref().map(place)),
            ("cache-size", size(options.cache_size)),
            ("cache-mirror", self.cache_mirror.as_deref().map(place)),
            ("ram", size(options.ram)),
            ("memory-limit", size(options.memory_limit)),
            ("mode", word(settings.mode)),
            ("admission", text(options.admission_rule())),
            ("background-fill", word(settings.background_fill)),
            ("ram-policy", options.ram_policy.and_then(word)),
            ("split", word(options.split.unwrap_or_default())),
            ("dirty-limit", text(format_args!("{}%", settings.dirty_percent))),
            ("drain-rate", rate(options.drain_rate)),
            ("drive-writes-per-day", options.drive_writes_per_day.and_then(|it| text(it.0))),
            ("positioning-time", options.positioning_time.and_then(|it| text(it.0))),
            ("disk-bandwidth", rate(options.disk_bandwidth)),
            ("flash-cost", options.flash_cost.and_then(|it| text(it.0))),
            ("read-only", text(self.read_only)),
            ("let-sleep", text(self.let_sleep)),
            ("max-dirty-age", duration(self.max_dirty_age_ns())),
            ("drain-at-stop", text(self.drain_at_stop)),
            ("io-timeout", duration(self.io_timeout_ns())),
            ("pin", list(&Vec::from_iter(self.pin.iter().map(|it| &it.0)))),
            ("max-connections", text(self.max_connections())),
            ("nbd", list(&Vec::from_iter(self.nbd.iter().map(|it| &it.0)))),
            ("tls-certificates", self.tls_certificates.as_deref().map(place)),
            ("ublk", text(self.ublk)),
            ("vhost-user-blk", text(self.vhost_user_blk)),
            ("socket-group", self.socket_group.clone()),
            ("one-writer", text(self.one_writer)),
            ("metrics", self.metrics_address().map_or(text("off"), text)),
            ("watch", list(&watch)),
            ("probe", word(self.probe.unwrap_or_default())),
            ("run-dir", self.run_dir.as_deref().map(place)),
            ("state-dir", self.state_dir.as_deref().map(place)),
            ("allow-write-back-without-mirror", text(self.allow_write_back_without_mirror)),
            ("allow-write-back-without-flush", text(self.allow_write_back_without_flush)),
            ("allow-unauthenticated-nbd", text(self.allow_unauthenticated_nbd)),
            ("allow-unauthenticated-cluster", text(cluster.allow_unauthenticated_cluster)),
            ("etcd", list(&Vec::from_iter(cluster.etcd.iter().map(|it| &it.0)))),
            ("etcd-user", cluster.etcd_user.clone()),
            ("etcd-password-file", cluster.etcd_password_file.as_deref().map(place)),
            ("layer", self.node.layer.and_then(word)),
            ("capacity", text(self.node.capacity())),
            ("rate-limit", self.node.rate_limit.and_then(text)),
            ("peer-listen", cluster.peer_listen.as_ref().map(|it| it.0.0.clone())),
            ("peer-advertise", cluster.peer_advertise.as_ref().map(|it| it.0.0.clone())),
            ("cluster-certificates", cluster.cluster_certificates.as_deref().map(place)),
        ]
    }

    fn values_of(&self, disk: &DiskSpec) -> Values {
        let settings = self.settings_of(disk);
        vec![
            ("path", Some(place(&disk.path))),
            ("read-only", text(self.is_read_only(disk))),
            ("mode", word(settings.mode)),
            ("admission", text(self.admission_of(disk))),
            ("drain-rate", rate(disk.drain_rate.or(self.options.drain_rate))),
            ("let-sleep", text(settings.sleeping_dirty_ns.is_some())),
            ("socket-group", self.socket_group_of(disk).and_then(text)),
            ("one-writer", text(self.has_one_writer(disk))),
            ("min-quota", size(disk.min_quota)),
            ("max-quota", size(disk.max_quota)),
        ]
    }

    /// These are the settings of a running daemon.
    pub fn differences(&self, file: &Self) -> Vec<Difference> {
        let reloaded = self.reloaded(file);
        let compare = |disk: Option<&String>, [running, file, reloaded]: [Values; 3]| {
            let rows = running.into_iter().zip(file).zip(reloaded);
            let differing = rows.filter(|((running, file), _)| running != file);
            Vec::from_iter(differing.map(|(((key, running), (_, file)), (_, reloaded))| {
                let needs_restart = reloaded != file;
                Difference {
                    key: key.to_owned(),
                    disk: disk.cloned(),
                    running,
                    file,
                    needs_restart,
                }
            }))
        };
        let of_all = compare(None, [self, file, &reloaded].map(Self::values));
        let mut found = of_all.clone();
        let lone = |disk: &DiskSpec, is_served: bool| Difference {
            key: "disk".to_owned(),
            disk: Some(disk.name.clone()),
            running: is_served.then(|| place(&disk.path)),
            file: (!is_served).then(|| place(&disk.path)),
            needs_restart: false,
        };
        for (wanted, after) in file.disk.iter().zip(&reloaded.disk) {
            let Some(disk) = self.disk.iter().find(|it| it.name == wanted.name) else {
                found.push(lone(wanted, false));
                continue;
            };
            let values = [self.values_of(disk), file.values_of(wanted), reloaded.values_of(after)];
            let is_news =
                |it: &Difference| !of_all.contains(&Difference { disk: None, ..it.clone() });
            found.extend(compare(Some(&disk.name), values).into_iter().filter(is_news));
        }
        let is_extra = |disk: &&DiskSpec| file.disk.iter().all(|it| it.name != disk.name);
        found.extend(self.disk.iter().filter(is_extra).map(|disk| lone(disk, true)));
        found
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use clap::Args;

    use super::*;
    use crate::config::changes::Changes;
    use crate::config::file::parse;

    fn flags<T: Args>() -> BTreeSet<String> {
        let command = T::augment_args(clap::Command::new("any"));
        command.get_arguments().filter_map(|it| Some(it.get_long()?.to_owned())).collect()
    }

    #[test]
    fn every_key_is_compared_and_set_reaches_all_that_a_reload_does() {
        let file = "cache = 'c'\ncache-size = '1G'\ncache-mirror = 'm'\nram = '1M'\nmemory-limit = '1G'
            mode = 'write-back'\nadmission = 'never'\nbackground-fill = 'on'\nram-policy = 'lru'
            split = 'equal'\ndirty-limit = 9\ndrain-rate = '1M'\ndrive-writes-per-day = 1
            positioning-time = '1ms'\ndisk-bandwidth = '1M'\nflash-cost = 1\nread-only = true
            let-sleep = true\nmax-dirty-age = '1s'\ndrain-at-stop = true\nio-timeout = '1s'
            pin = 'a=never'\nmax-connections = 1\nnbd = 'unix:s'\ntls-certificates = 't'\nublk = true
            metrics = 'off'\nwatch = 'w'\nprobe = 'off'\nrun-dir = 'r'\nstate-dir = 's'
            allow-write-back-without-mirror = true\nallow-write-back-without-flush = true
            allow-unauthenticated-nbd = true\nallow-unauthenticated-cluster = true
            etcd-user = 'u'\netcd-password-file = 'p'
            etcd = 'http://e'\npeer-listen = 'l:1'\npeer-advertise = 'a:1'\ncluster-certificates = 'c'
            vhost-user-blk = true\nsocket-group = 'kvm'\none-writer = true\ndisk = 'a=a.img'";
        let differences = Config::default().differences(&parse(file.as_bytes()).unwrap());
        assert_eq!(
            BTreeSet::from_iter(differences.iter().map(|it| it.key.clone())),
            flags::<Config>()
        );
        let live = differences.into_iter().filter(|it| !it.needs_restart).map(|it| it.key);
        let beyond_changes: Vec<String> =
            live.filter(|it| !flags::<Changes>().contains(it)).collect();
        assert_eq!(beyond_changes, ["cache", "cache-size", "cache-mirror", "read-only", "disk"]);
    }

    #[test]
    fn a_disk_is_named_only_where_it_differs_in_its_own_way() {
        let running = parse(b"mode = 'write-back'\ndisk = ['a=/a', 'b=/b', 'c=/c']").unwrap();
        let file = "disk = ['a=/a', 'd=/d', {name = 'b', path = '/e', mode = 'pass-through'}]";
        let differences = running.differences(&parse(file.as_bytes()).unwrap());
        assert_eq!(
            Vec::from_iter(differences.iter().map(ToString::to_string)),
            [
                "mode is write-back, and in the file write-through",
                "d is in the file, and is not attached",
                "b: path is /b, and in the file /e; that needs a restart",
                "b: mode is write-back, and in the file pass-through",
                "c is served, and is not in the file",
            ]
        );
    }
}
