//! What share of a miss's neighbourhood is read later, for each category and width.

use crate::model::category::Category;

/// Neighbourhoods are aligned, and hold 4, 16, 64 and 256 pieces.
pub const WIDTHS: usize = 4;
/// Later categories share the last place.
const MAX_CATEGORIES: usize = 32;
/// Before any evidence, this many pieces count as read, of four times as many.
const ASSUMED_USES: f32 = 2.0;
/// The counts halve at this many neighbourhoods, so that they follow the workload.
const REMEMBERED_NEIGHBOURHOODS: f32 = 1024.0;

pub const fn pieces_in(width: usize) -> u64 {
    4 << (2 * width)
}

/// Of the pieces that a width adds to the next narrower one.
#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    used: f32,
    offered: f32,
}

#[derive(Debug, Default)]
pub struct Promises {
    categories: Vec<(Category, [Counts; WIDTHS])>,
}

impl Promises {
    pub fn place_of(&mut self, category: Category) -> usize {
        let found = self.categories.iter().position(|it| it.0 == category);
        if found.is_none() && self.categories.len() < MAX_CATEGORIES {
            self.categories.push((category, Default::default()));
        }
        found.unwrap_or(self.categories.len() - 1)
    }

    pub fn note_opened(&mut self, place: usize, width: usize) {
        let (counts, added) = (&mut self.categories[place].1[width], pieces_in(width) / 4 * 3);
        counts.offered += added as f32;
        if counts.offered > REMEMBERED_NEIGHBOURHOODS * added as f32 {
            *counts = Counts { used: counts.used / 2.0, offered: counts.offered / 2.0 };
        }
    }

    pub fn note_used(&mut self, place: usize, width: usize) {
        self.categories[place].1[width].used += 1.0;
    }

    /// Each category's share, by its place. One with little evidence is taken to be like the others.
    pub fn of_width(&self, width: usize) -> impl Iterator<Item = f64> {
        let all = self.categories.iter().map(move |it| it.1[width]);
        let sum = |count: fn(Counts) -> f32| all.clone().map(count).sum::<f32>();
        let usual =
            (sum(|it| it.used) + ASSUMED_USES) / (sum(|it| it.offered) + 4.0 * ASSUMED_USES);
        all.map(move |it| {
            f64::from((it.used + ASSUMED_USES) / (it.offered + ASSUMED_USES / usual)).min(1.0)
        })
    }
}
