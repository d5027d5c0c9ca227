//! Keeps a writer that has only just left from shutting out the next.

use std::time::{Duration, Instant};

use super::ublk::device::is_in_use;
use crate::engine::writers::{Client, Writers};

/// For the last requests of a writer that has hung up.
const LEAVING_PATIENCE: Duration = Duration::from_secs(3);

/// Call it before a new client of the disk gets its seat. It blocks.
pub fn let_writer_leave(disk: &str, writers: &Writers) {
    // Nothing tells the daemon when a block device's last user closes it.
    if writers.writer() == Some(Client::BlockDevice) && !is_in_use(disk) {
        writers.relieve(&Client::BlockDevice);
    }
    let started = Instant::now();
    while writers.is_writer_leaving() && started.elapsed() < LEAVING_PATIENCE {
        std::thread::sleep(Duration::from_millis(1));
    }
}
