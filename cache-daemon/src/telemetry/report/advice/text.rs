//! The advice on a terminal.

use std::fmt::{Display, Formatter, Result};

use super::Advice;
use crate::text::printable;

const LINE_CHARACTERS: usize = 104;

/// With the number of disks.
pub struct AdviceText<'a>(pub &'a Advice, pub usize);

impl Display for AdviceText<'_> {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let Self(advice, disks) = *self;
        writeln!(out, "Advice\n\n{}\n", wrapped(&advice.headline()))?;
        for (title, table, _) in advice.size_tables() {
            writeln!(out, "{title}:\n\n{table}")?;
        }
        advice.notes().iter().try_for_each(|note| writeln!(out, "{}", wrapped(note)))?;
        if let Some((introduction, table)) = advice.split_table(disks) {
            write!(out, "\n{}\n\n{table}", wrapped(&introduction))?;
        }
        advice.command.iter().try_for_each(|command| {
            writeln!(out, "\n{}\n\n  {}", advice.command_introduction(), printable(command))
        })
    }
}

fn wrapped(paragraph: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < LINE_CHARACTERS => line.extend([" ", word]),
            _ => lines.push(word.to_owned()),
        }
    }
    lines.join("\n")
}
