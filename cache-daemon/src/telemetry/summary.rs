//! What `status` and the live page both say of a snapshot.

use super::report::Table;
use super::status::{DiskStatus, Status, TuningStatus};
use crate::text::printable;
use crate::units::format_size;

impl Status {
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
