//! A report, or a daemon's state, as one page that needs no other file and has no script.
//!
//! Whatever is not a constant or a number is written through [`Text`].

mod chart;
mod overview;
mod panel;

use std::fmt::{Display, Formatter, Result, Write};

pub use self::chart::Line;
pub use self::overview::{DiskMap, Overview};
pub use self::panel::Panel;
use super::advice::Advice;
use super::{Report, Table};
use crate::text::printable;

/// How every page begins, by which an older one is known.
pub const PAGE_START: &str = "<!doctype html>\n<!-- ringcache -->\n";
/// Should a name ever slip through, it can neither run nor fetch anything.
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
const REFRESH_SECONDS: u32 = 10;
const MAX_PANELS: usize = 64;

/// Text that stays text, in an element or in a quoted attribute.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut Formatter) -> Result {
        printable(self.0).chars().try_for_each(|character| match character {
            '&' | '<' | '>' | '"' | '\'' => write!(out, "&#{};", u32::from(character)),
            _ => out.write_char(character),
        })
    }
}

pub struct Page<'a> {
    /// What the page is about, in a sentence.
    pub subject: String,
    /// It reloads itself, and times count back from now.
    pub is_live: bool,
    pub advice: Option<&'a Advice>,
    pub overview: Option<Overview>,
    pub panels: Vec<Panel>,
}

impl<'a> Page<'a> {
    pub fn of(report: &'a Report) -> Self {
        let mut subject = "What a cache would do for these disks.".to_owned();
        if report.dropped_events > 0 {
            subject += &format!(" The probe dropped {} requests.", report.dropped_events);
        }
        let panels = report.disks.iter().map(Panel::of).collect();
        Self { subject, is_live: false, advice: report.advice.as_ref(), overview: None, panels }
    }

    fn write_head(&self, out: &mut Formatter) -> Result {
        writeln!(out, r#"{PAGE_START}<html lang="en"><head><meta charset="utf-8">"#)?;
        writeln!(out, r#"<meta http-equiv="Content-Security-Policy" content="{CONTENT_POLICY}">"#)?;
        writeln!(out, r#"<meta name="viewport" content="width=device-width, initial-scale=1">"#)?;
        if self.is_live {
            writeln!(out, r#"<meta http-equiv="refresh" content="{REFRESH_SECONDS}">"#)?;
        }
        writeln!(out, r#"<title>ringcache</title><link rel="icon" href="data:,">"#)?;
        writeln!(out, "<style>\n{}</style></head>", include_str!("style.css"))
    }

    fn write_advice(&self, out: &mut Formatter, advice: &Advice) -> Result {
        write!(
            out,
            "<section id=advice><h2>{}</h2><div class=pair><div>",
            Text(&advice.headline())
        )?;
        for (title, table, chosen_row) in advice.size_tables() {
            write!(out, "<h3>{title}</h3>")?;
            write_table(out, &table, chosen_row)?;
        }
        if let Some((introduction, table)) = advice.split_table(self.panels.len()) {
            write!(out, "<p>{}</p>", Text(&introduction))?;
            write_table(out, &table, None)?;
        }
        write!(out, "</div><div>")?;
        advice.notes().iter().try_for_each(|note| writeln!(out, "<p>{}</p>", Text(note)))?;
        write!(out, "</div></div>")?;
        if let Some(command) = &advice.command {
            write!(out, "<p>{}</p><pre>{}</pre>", advice.command_introduction(), Text(command))?;
        }
        writeln!(out, "</section>")
    }
}

impl Display for Page<'_> {
    fn fmt(&self, out: &mut Formatter) -> Result {
        self.write_head(out)?;
        let link = if self.is_live {
            r#" <a href=".">All disks</a> <a href="metrics">Metrics</a>"#
        } else {
            ""
        };
        writeln!(
            out,
            "<body><header><h1>ringcache</h1><p>{}{link}</p></header>",
            Text(&self.subject)
        )?;
        self.advice.map_or(Ok(()), |advice| self.write_advice(out, advice))?;
        self.overview.iter().try_for_each(|overview| overview.fmt(out))?;
        let mut panels: Vec<&Panel> = self.panels.iter().collect();
        if panels.len() > MAX_PANELS {
            writeln!(out, "<p>These are the {MAX_PANELS} busiest of {} disks.</p>", panels.len())?;
            panels.sort_by_cached_key(|panel| !panel.requests());
        }
        panels.iter().take(MAX_PANELS).try_for_each(|panel| panel.write(out, self.is_live))?;
        writeln!(out, "</body></html>")
    }
}

fn write_table(out: &mut Formatter, table: &Table, chosen_row: Option<usize>) -> Result {
    write!(out, "<div class=scroll><table>")?;
    for (index, row) in table.rows.iter().enumerate() {
        let is_chosen = chosen_row.is_some_and(|chosen| chosen + 1 == index);
        write!(out, "<tr{}>", if is_chosen { " class=chosen" } else { "" })?;
        let tag = if index == 0 { "th" } else { "td" };
        for (cell, &is_text) in row.iter().zip(&table.left_aligned) {
            // A category's name may break after any of its parts.
            let cell = Text(cell).to_string().replace('/', "/<wbr>");
            write!(out, "<{tag}{}>{cell}</{tag}>", if is_text { " class=text" } else { "" })?;
        }
        writeln!(out, "</tr>")?;
    }
    writeln!(out, "</table></div>")
}
