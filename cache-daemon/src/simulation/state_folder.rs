//! A state folder in memory.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Mutex, MutexGuard};

use crate::lifecycle::markers::MarkerStore;
use crate::runtime::locked;

pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
pub struct Contents {
    pub files: Files,
    /// Changes in place, which a power cut loses.
    pub overwritten: Files,
    pub is_full: bool,
    pub errors: u64,
}

#[derive(Default)]
pub struct SimulatedFolder(Mutex<Contents>);

impl SimulatedFolder {
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        locked(&self.0)
    }

    fn change(&self, name: &str, contents: Option<&[u8]>) -> io::Result<()> {
        let mut folder = self.contents();
        tracing::trace!("the note {name}: {:?}", contents.map(String::from_utf8_lossy));
        if folder.is_full && contents != folder.files.get(name).map(Vec::as_slice) {
            folder.errors += 1;
            return Err(io::ErrorKind::StorageFull.into());
        }
        folder.overwritten.remove(name);
        match contents {
            Some(contents) => folder.files.insert(name.to_owned(), contents.to_vec()),
            None => folder.files.remove(name),
        };
        Ok(())
    }
}

impl std::fmt::Display for SimulatedFolder {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("the simulated folder")
    }
}

impl MarkerStore for SimulatedFolder {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let folder = self.contents();
        Ok(folder.overwritten.get(name).or(folder.files.get(name)).cloned())
    }

    fn write(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        self.change(name, Some(contents))
    }

    fn overwrite(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        self.contents().overwritten.insert(name.to_owned(), contents.to_vec());
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(name, None)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.contents().files.keys().cloned().collect())
    }
}
