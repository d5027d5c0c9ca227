//! Brings into flash what an operator names: a range, or whatever is read for a while.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::Volume;
use crate::engine::flash::Flash;
use crate::engine::flash::warming::Warmed;
use crate::engine::payload::blocks_of;
use crate::engine::settings::Mode;

impl Volume {
    fn flash_to_warm(&self) -> io::Result<Rc<Flash>> {
        self.disk.check_running()?;
        match self.flash().filter(|flash| flash.has_log()) {
            _ if self.mode() == Mode::PassThrough => {
                Err(io::Error::other("it is in pass-through mode, which reads nothing from flash"))
            }
            _ if self.disk.is_remote_copy => Err(io::Error::other("its home is another host")),
            Some(flash) => Ok(flash),
            None => Err(io::Error::other("it has no flash that works")),
        }
    }

    /// It may be dropped at any time.
    pub async fn warm(&self, bytes: Range<u64>) -> io::Result<Warmed> {
        self.flash_to_warm()?
            .warm(blocks_of(&(bytes.start..bytes.end.min(self.size_bytes()))))
            .await
    }

    /// For files, whose blocks only their filesystem can find. A new call replaces the time.
    pub fn warm_reads_for(&self, duration_ns: u64) -> io::Result<()> {
        self.flash_to_warm()?;
        self.warming_until_ns.set(self.runtime().now_ns() + duration_ns);
        Ok(())
    }

    pub(super) fn is_warming(&self, now_ns: u64) -> bool {
        now_ns < self.warming_until_ns.get()
    }
}
