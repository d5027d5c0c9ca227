//! Walks through archives, and the archives in them, in one pass.

use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Input;
use crate::model::owner::name_from_bytes;

/// Reading gives the bytes of the latest member.
pub(in super::super) trait Archive: Read + Send {
    /// Moves to the next member that is no folder, and returns its path.
    fn next_member(&mut self) -> io::Result<Option<Vec<u8>>>;
}

/// The member's reader and the walk take turns at the one stream.
#[derive(Clone)]
struct Shared(Arc<Mutex<Box<dyn Archive>>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Box<dyn Archive>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Read for Shared {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.lock().read(buffer)
    }
}

pub(in super::super) struct Member {
    /// After the paths of the inner archives that hold it.
    pub path: String,
    pub layers: usize,
    /// Valid until the next member is asked for.
    pub input: Input,
}

struct Level {
    archive: Shared,
    folder: String,
    layers: usize,
}

#[derive(Default)]
pub(in super::super) struct Members {
    levels: Vec<Level>,
}

impl Members {
    /// The archive's members come next. `path` is empty for the outermost.
    pub(in super::super) fn enter(&mut self, archive: Box<dyn Archive>, path: &str, layers: usize) {
        let folder = if path.is_empty() { String::new() } else { format!("{path}/") };
        self.levels.push(Level { archive: Shared(Arc::new(Mutex::new(archive))), folder, layers });
    }

    pub(in super::super) fn next(&mut self) -> io::Result<Option<Member>> {
        while let Some(Level { archive, folder, layers }) = self.levels.last() {
            let name = archive.lock().next_member()?;
            let Some(name) = name else {
                self.levels.pop();
                continue;
            };
            let name = name_from_bytes(name.strip_prefix(b"./").unwrap_or(&name));
            let input = Box::new(archive.clone());
            return Ok(Some(Member { path: format!("{folder}{name}"), layers: *layers, input }));
        }
        Ok(None)
    }
}
