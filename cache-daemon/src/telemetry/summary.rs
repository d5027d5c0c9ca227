//! What `status` and the live page both say of a snapshot.

use super::report::Table;
use super::status::{DiskStatus, State, Status, TuningStatus, spelling};
use crate::text::printable;
use crate::units::format_size;

impl Status {
    /// Every fault, and every disk that is not served.
    pub fn problems(&self) -> Vec<String> {
        let of_disk = |disk: &DiskStatus| {
            let leaves =
                (disk.state == State::Detaching).then(|| "it is being detached".to_owned());
            let problems = disk.problems.iter().cloned().chain(leaves);
            Vec::from_iter(problems.map(|problem| format!("{}: {problem}", disk.name)))
        };
        let mut problems: Vec<String> = self.disks.iter().flat_map(of_disk).collect();
        // Each disk would have told of it.
        let of_cache = self
            .cache
            .as_ref()
            .filter(|it| problems.is_empty() && (it.problem.is_some() || it.failed || it.degraded));
        problems.extend(of_cache.map(|_| self.tiers()));
        if let Some(cluster) = &self.cluster {
            problems.extend(cluster.problems.iter().cloned());
        }
        problems
    }

    /// Leaves only what concerns one disk, and returns whether there is such a disk.
    pub fn narrow_to(&mut self, name: &str) -> bool {
        self.disks.retain(|disk| disk.name == name);
        self.probe.watched.retain(|disk| disk.name == name);
        self.benefit = self.disks.first().and_then(|disk| disk.benefit);
        for cluster in self.cluster.iter_mut() {
            cluster.disks.retain(|disk| disk.name == name);
            cluster.catalogue.retain(|disk| disk.name == name);
        }
        for configuration in self.configuration.iter_mut() {
            configuration.differences.retain(|it| it.disk.as_ref().is_none_or(|disk| disk == name));
        }
        !self.disks.is_empty() || !self.probe.watched.is_empty()
    }

    /// Such as `1 GiB of RAM, no flash`.
    pub fn tiers(&self) -> String {
        let flash = self.cache.as_ref().map_or("no flash".to_owned(), |cache| {
            if cache.problem.is_some() {
                return format!("no flash, since {} is MISSING", printable(&cache.path));
            }
            let failed = match (cache.failed, cache.degraded) {
                (true, _) => " (FAILED)",
                (false, true) => " (mirror DEGRADED)",
                (false, false) => "",
            };
            format!(
                "{} of flash on {}{failed}",
                format_size(cache.size_bytes),
                printable(&cache.path)
            )
        });
        format!("{} of RAM, {flash}", format_size(self.ram_bytes))
    }
}

impl DiskStatus {
    pub fn mode_name(&self) -> String {
        if self.read_only { "read-only".to_owned() } else { spelling(self.mode) }
    }

    pub fn read_bytes(&self) -> u64 {
        self.ram_read_bytes + self.flash_read_bytes + self.disk_read_bytes
    }

    /// Nothing until there has been any.
    pub fn fill_sentence(&self) -> Option<String> {
        let [filled, used] = [self.filled_bytes, self.used_fill_bytes].map(format_size);
        (self.filled_bytes > 0)
            .then(|| format!("{filled} was filled in idle time, and {used} of that has been read"))
    }

    /// Of the bytes read: from RAM, and from flash.
    pub fn hit_shares(&self) -> [f64; 2] {
        [self.ram_read_bytes, self.flash_read_bytes]
            .map(|it| it as f64 / self.read_bytes().max(1) as f64)
    }
}

impl TuningStatus {
    pub fn table(&self) -> Table {
        let mut table = Table::new(&[
            "<category",
            "<policy",
            "recent reads",
            "disk reads predicted",
            "measured",
        ]);
        for it in &self.categories {
            let counts = [it.reads, it.predicted_disk_reads, it.measured_disk_reads]
                .map(|count| format!("{count:.0}"));
            table.row([it.name.clone(), it.policy.clone()].into_iter().chain(counts));
        }
        table
    }
}
