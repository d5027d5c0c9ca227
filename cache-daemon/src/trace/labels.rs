//! Turns the text of a trace's `category` column into categories.

use std::collections::HashMap;

use super::names::Spellings;
use crate::model::category::{Category, Kind, OwnerId, Pattern, SizeClass};
use crate::model::owner::{MAX_OWNERS, OwnerNames};

/// A category's full name, as `observe --record` writes it, fixes the whole category.
/// Any other text names the owner, and leaves pattern and size to the request.
#[derive(Clone, Copy)]
enum Label {
    Whole(Category),
    Owner(OwnerId),
}

#[derive(Default)]
pub(super) struct Labels {
    pub owners: OwnerNames,
    pub spellings: Spellings,
    known: HashMap<Vec<u8>, Label>,
}

impl Labels {
    /// `classified` is what the request's own size and position say.
    #[inline]
    pub(super) fn category(
        &mut self,
        text: &[u8],
        classified: Category,
    ) -> Result<Category, String> {
        if text.is_empty() {
            return Ok(classified);
        }
        let label = match self.known.get(text) {
            Some(&label) => label,
            None => self.learn(text)?,
        };
        Ok(match label {
            Label::Whole(category) => category,
            Label::Owner(owner) => Category { owner, ..classified },
        })
    }

    fn learn(&mut self, text: &[u8]) -> Result<Label, String> {
        let name = self.spellings.admit(text);
        let whole = split_full_name(&name);
        let (owner_name, category) = whole.unwrap_or((&name, Category::default()));
        let owner = self.owners.intern(owner_name).ok_or_else(|| {
            format!("there are more than {MAX_OWNERS} categories; group them, or drop the column")
        })?;
        let category = Category { owner, ..category };
        let label = if whole.is_some() { Label::Whole(category) } else { Label::Owner(owner) };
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
