//! Aligned columns for a terminal.

use std::fmt;

use crate::text::printable;

pub struct Table {
    pub(super) left_aligned: Vec<bool>,
    /// The first holds the headings.
    pub(super) rows: Vec<Vec<String>>,
}

impl Table {
    /// Columns are aligned to the right, unless their heading starts with `<`.
    pub fn new(headings: &[&str]) -> Self {
        let titles = headings.iter().map(|heading| heading.trim_start_matches('<').to_owned());
        let left_aligned = headings.iter().map(|heading| heading.starts_with('<')).collect();
        Self { left_aligned, rows: vec![titles.collect()] }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(|cell| printable(&cell)).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let width_of = |column: usize| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
        };
        let widths: Vec<usize> = (0..self.left_aligned.len()).map(width_of).collect();
        for row in &self.rows {
            let cells = row.iter().zip(&widths).zip(&self.left_aligned);
            let padded = cells.map(|((cell, &width), &left)| match left {
                true => format!("  {cell:<width$}"),
                false => format!("  {cell:>width$}"),
            });
            writeln!(out, "{}", padded.collect::<String>().trim_end())?;
        }
        Ok(())
    }
}
