//! The names behind owner ids.

use std::collections::HashMap;

use super::category::{Category, OwnerId};

pub const MAX_OWNERS: usize = 4096;

/// The names come from outside, and may hold any character.
#[derive(Clone, Debug, Default)]
pub struct OwnerNames {
    names: Vec<String>,
    ids: HashMap<String, OwnerId>,
}

impl OwnerNames {
    /// The id of a name, or `None` for a new one once there are [`MAX_OWNERS`].
    pub fn intern(&mut self, name: &str) -> Option<OwnerId> {
        if name.is_empty() {
            return Some(OwnerId::UNKNOWN);
        }
        if let Some(&id) = self.ids.get(name) {
            return Some(id);
        }
        if self.names.len() == MAX_OWNERS {
            return None;
        }
        self.names.push(name.to_owned());
        let id = OwnerId(self.names.len() as u16);
        self.ids.insert(name.to_owned(), id);
        Some(id)
    }

    pub fn count(&self) -> usize {
        self.names.len()
    }

    pub fn name(&self, id: OwnerId) -> Option<&str> {
        self.names.get(usize::from(id.0).checked_sub(1)?).map(String::as_str)
    }

    pub fn category_name(&self, category: Category) -> String {
        category.name(self.name(category.owner))
    }
}

/// Bytes from outside as text. What is not UTF-8 becomes `\xNN`, so that names stay distinct.
pub fn name_from_bytes(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    chunks.map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}
