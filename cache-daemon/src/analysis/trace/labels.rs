//! Turns the text of a trace's `category` column into categories.

use rustc_hash::FxHashMap;

use super::names::Spellings;
use crate::model::category::{Category, Kind, Pattern, SizeClass};
use crate::model::owner::{MAX_OWNERS, OwnerNames};

/// A category's full name, as `observe --record` writes it, fixes the whole category.
/// Any other text names the owner, and leaves pattern and size to the request.
#[derive(Clone, Copy, Default)]
pub(super) struct Label {
    category: Category,
    is_whole: bool,
}

impl Label {
    /// `classified` is what the request's own size and position say.
    #[inline]
    pub(super) fn category(self, classified: Category) -> Category {
        let Category { owner, kind, .. } = self.category;
        if self.is_whole { self.category } else { Category { owner, kind, ..classified } }
    }
}

#[derive(Default)]
pub(super) struct Labels {
    pub owners: OwnerNames,
    pub spellings: Spellings,
    known: FxHashMap<Vec<u8>, Label>,
}

impl Labels {
    #[inline(always)]
    pub(super) fn label(&mut self, text: &[u8], kind: Kind) -> Result<Label, String> {
        let mut label = Label::default();
        if !text.is_empty() {
            label = self.known.get(text).copied().map_or_else(|| self.learn(text), Ok)?;
        }
        if !label.is_whole {
            label.category.kind = kind;
        }
        Ok(label)
    }

    /// All that have been seen, as they were spelt.
    pub(super) fn texts(&self) -> impl Iterator<Item = &[u8]> {
        self.known.keys().map(Vec::as_slice)
    }

    #[cold]
    fn learn(&mut self, text: &[u8]) -> Result<Label, String> {
        let name = self.spellings.admit(text);
        let whole = split_full_name(&name);
        let (owner_name, category) = whole.unwrap_or((&name, Category::default()));
        let owner = self.owners.intern(owner_name).ok_or_else(|| {
            format!("there are more than {MAX_OWNERS} categories; group them, or drop the column")
        })?;
        let label = Label { category: Category { owner, ..category }, is_whole: whole.is_some() };
        self.known.insert(text.to_vec(), label);
        Ok(label)
    }
}

/// The inverse of [`Category::name`]: the owner's name, and the rest of the category.
fn split_full_name(name: &str) -> Option<(&str, Category)> {
    for kind in [Kind::Metadata, Kind::ReadAhead, Kind::Data] {
        for pattern in [Pattern::Random, Pattern::Sequential] {
            for size in [SizeClass::Small, SizeClass::Medium, SizeClass::Large] {
                let category = Category { kind, pattern, size, ..Category::default() };
                let owner = match name.strip_suffix(&category.name(None)) {
                    Some("") => Some(""),
                    before => before.and_then(|before| before.strip_suffix('/')),
                };
                if let Some(owner) = owner {
                    return Some((owner, category));
                }
            }
        }
    }
    None
}
