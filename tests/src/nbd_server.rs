//! Another NBD server, for a disk that is an export.

use crate::{Host, Process};

impl Host {
    /// nbdkit, serving `a.img` at `store.sock`.
    pub fn nbd_server(&self, options: &str, parameters: &str) -> Process {
        self.nbdkit(&format!("{options} file a.img {parameters}"))
    }

    /// It has 1 MiB of zeroes, ignores writes, and offers no flush.
    pub fn nbd_server_without_flush(&self) -> Process {
        self.nbdkit(
            "eval get_size=echo${IFS}1M pread=head${IFS}-c$3</dev/zero pwrite=cat>/dev/null",
        )
    }

    fn nbdkit(&self, arguments: &str) -> Process {
        for stale in ["store.sock", "store.pid"] {
            let _ = std::fs::remove_file(self.path(stale));
        }
        let line = format!("nbdkit -f -U store.sock -P store.pid {arguments}");
        let mut server = Process::spawn(&mut self.tool(&line)).unwrap();
        server
            .wait_until(|_| self.path("store.pid").metadata().is_ok_and(|it| it.len() > 0))
            .unwrap();
        server
    }

    /// The parameter with which nbdkit's ddrescue filter fails reads of these bytes of a file.
    pub fn unreadable(&self, file: &str, bytes: std::ops::Range<u64>) -> String {
        let (start, end, size) =
            (bytes.start, bytes.end, self.path(file).metadata().unwrap().len());
        let map = format!(
            "0 +\n0 {start:#x} +\n{start:#x} {:#x} -\n{end:#x} {:#x} +\n",
            end - start,
            size - end
        );
        self.write(&format!("{file}.map"), map);
        format!("ddrescue-mapfile={file}.map")
    }

    /// It loses what was not flushed when it is dropped.
    pub fn volatile_nbd_server(&self) -> Process {
        self.nbd_server("--filter=cache", "cache=writeback")
    }
}
