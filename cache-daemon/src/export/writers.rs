//! Keeps a writer that has only just left from shutting out the next.

use std::time::{Duration, Instant};

use crate::engine::writers::Writers;

/// For the last requests of a writer that has hung up.
const LEAVING_PATIENCE: Duration = Duration::from_secs(3);

/// Call it before a new client of the disk gets its seat. It blocks.
pub fn let_writer_leave(writers: &Writers) {
    writers.relieve_block_device();
    let started = Instant::now();
    while writers.is_writer_leaving() && started.elapsed() < LEAVING_PATIENCE {
        std::thread::sleep(Duration::from_millis(1));
    }
}
