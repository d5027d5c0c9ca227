//! A hard disk in real time, as an NBD server over a file: one head, a queue and a write cache.
//!
//! Bytes move at 200 MB/s. Positioning takes 10 ms, or the time for a forward gap to pass under the
//! head if that is less. Reads are served in order of arrival. A write is acknowledged from a cache
//! of 32 MiB, which is written out in address order when no read waits, or in turn with reads when
//! it is full or a flush waits. A flush that has something to write also waits half a revolution.
//! Zeroes cost what a write does. A discard is free, and leaves the data as it is.

mod head;
mod queue;
mod server;

use std::fs::{self, File};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{self, JoinHandle};

pub use self::head::DiskTotals;
use self::queue::Queue;
use crate::Scratch;

/// What the head and the connections share.
struct Drive {
    file: File,
    queue: Mutex<Queue>,
    work: Condvar,
    totals: Mutex<DiskTotals>,
}

/// It runs in threads of this process, until it is dropped.
pub struct HardDisk {
    drive: Arc<Drive>,
    socket: PathBuf,
    threads: Vec<JoinHandle<()>>,
}

impl HardDisk {
    /// Serves a file in the folder under any export name. Panics on failure.
    pub fn serve(folder: &Scratch, file: &str, socket: &str) -> Self {
        let file = File::options().read(true).write(true).open(folder.path(file)).unwrap();
        let socket = folder.path(socket);
        let listener = UnixListener::bind(&socket).unwrap();
        let (queue, work, totals) = Default::default();
        let drive = Arc::new(Drive { file, queue, work, totals });
        let [for_head, for_server] = [drive.clone(), drive.clone()];
        let threads = vec![
            thread::spawn(move || head::run(&for_head)),
            thread::spawn(move || server::run(&for_server, &listener)),
        ];
        Self { drive, socket, threads }
    }

    /// For `--disk`.
    pub fn uri(&self) -> String {
        format!("nbd+unix:///?socket={}", self.socket.display())
    }

    /// Writes that are still in its cache are not counted yet.
    pub fn totals(&self) -> DiskTotals {
        *self.drive.totals.lock().unwrap()
    }
}

impl Drop for HardDisk {
    fn drop(&mut self) {
        self.drive.queue.lock().unwrap().is_stopped = true;
        self.drive.work.notify_one();
        // Only a connection wakes the listener.
        if UnixStream::connect(&self.socket).is_ok() {
            self.threads.drain(..).for_each(|thread| drop(thread.join()));
        }
        let _ = fs::remove_file(&self.socket);
    }
}
