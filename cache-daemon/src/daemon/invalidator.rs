//! Carries out the guard's findings on a disk's worker, one batch at a time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::guard::Stale;
use crate::engine::health::Fault;
use crate::engine::volume::Volume;

#[derive(Default)]
pub struct Invalidator {
    pending: RefCell<Stale>,
    /// The pending batch holds a write that has not been acted on before.
    has_news: Cell<bool>,
    is_running: Cell<bool>,
}

impl Invalidator {
    pub fn add(self: &Rc<Self>, name: &str, volume: &Rc<Volume>, stale: &Stale, is_news: bool) {
        self.pending.borrow_mut().add(stale);
        self.has_news.set(self.has_news.get() || is_news);
        if !self.is_running.replace(true) {
            volume.runtime().spawn(self.clone().run(name.to_owned(), volume.clone()));
        }
    }

    /// Stale copies must be gone before the cache is closed as warm.
    pub async fn finish(&self, volume: &Volume) {
        while self.is_running.get() {
            volume.runtime().sleep(crate::units::MILLISECOND_NS).await;
        }
    }

    async fn run(self: Rc<Self>, name: String, volume: Rc<Volume>) {
        let health = volume.health();
        while !self.pending.borrow().is_empty() {
            let is_news = self.has_news.take();
            let stale = self.pending.take();
            let overlaps_dirty = match &stale {
                Stale::Ranges(ranges) => volume.invalidate(ranges).await.map(|blocks| blocks > 0),
                Stale::Everything => {
                    volume.invalidate_all().await.map(|()| health.has_dirty_data())
                }
            };
            // Nodes come second, or they could fetch this cache's stale copies again.
            let whole = 0..volume.size_bytes();
            let ranges = match &stale {
                Stale::Ranges(ranges) => &ranges[..],
                Stale::Everything => std::slice::from_ref(&whole),
            };
            for bytes in ranges {
                volume.recall(bytes).await;
            }
            match overlaps_dirty {
                Ok(true) if is_news && !health.has(Fault::WriteConflict) => {
                    health.set(Fault::WriteConflict, true);
                    tracing::error!(
                        "{name}: another process wrote to the disk where the cache may hold dirty data, \
                         which is kept and will overwrite it; stop that process and check the filesystem"
                    );
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::error!("{name}: cannot drop stale blocks: {error}; detach the disk")
                }
            }
        }
        self.is_running.set(false);
    }
}
