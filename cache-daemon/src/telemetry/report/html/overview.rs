//! The top of the live page: one row for each disk, and what the cache has done for them.

use std::fmt::{Display, Formatter, Result};

use super::chart::{Chart, Line, Scale};
use super::{Text, write_table};
use crate::telemetry::report::Table;
use crate::units::format_size;

/// A disk in equal parts.
pub struct DiskMap {
    pub name: String,
    pub cell_bytes: u64,
    /// Each part's recent requests, and the share of it that is on flash.
    pub cells: Vec<(f32, f32)>,
}

pub struct Overview {
    /// Its first column has the names.
    pub disks: Table,
    pub problems: Vec<String>,
    pub savings: Option<Table>,
    pub note: Option<String>,
    /// The spans of history, each with its address, which the one that is shown lacks.
    pub spans: Vec<(&'static str, Option<String>)>,
    /// Disk time, read latency and flash writes, by seconds before now.
    pub history: [Vec<Line>; 3],
    pub owners: Option<Table>,
    pub maps: Vec<DiskMap>,
    /// With the row of the present size.
    pub prospects: Option<(Table, Option<usize>)>,
}

impl Display for DiskMap {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let (name, count) = (Text(&self.name), self.cells.len());
        let title = format!("{name}, in parts of {}", format_size(self.cell_bytes));
        write!(
            out,
            r#"<span>{name}</span><svg viewBox="0 0 {count} 2" preserveAspectRatio="none" role="img">"#
        )?;
        write!(out, "<title>{title}</title>")?;
        let most = self.cells.iter().map(|it| it.0).fold(f32::MIN_POSITIVE, f32::max);
        for (x, &(requests, cached_share)) in self.cells.iter().enumerate() {
            // The root keeps what is faint in sight.
            for (y, level) in
                [requests / most, cached_share.min(1.0)].map(f32::sqrt).into_iter().enumerate()
            {
                if level >= 0.01 {
                    write!(
                        out,
                        r#"<rect class="row-{y}" x="{x}" y="{y}" width="1" height="1" opacity="{level:.2}"/>"#
                    )?;
                }
            }
        }
        writeln!(out, "</svg>")
    }
}

impl Overview {
    fn write_disks(&self, out: &mut Formatter) -> Result {
        write!(out, "<section id=disks><div class=scroll><table>")?;
        for (index, row) in self.disks.rows.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            write!(out, "<tr>")?;
            for (column, (cell, &is_text)) in
                row.iter().map(|it| Text(it)).zip(&self.disks.left_aligned).enumerate()
            {
                write!(out, "<{tag}{}>", if is_text { " class=text" } else { "" })?;
                match (index, column) {
                    (1.., 0) => write!(out, r#"<a href="?disk={cell}">{cell}</a></{tag}>"#),
                    _ => write!(out, "{cell}</{tag}>"),
                }?;
            }
            writeln!(out, "</tr>")?;
        }
        writeln!(out, "</table></div>")?;
        self.problems
            .iter()
            .try_for_each(|it| writeln!(out, "<p class=problem>{}</p>", Text(it)))?;
        writeln!(out, "</section>")
    }

    fn write_history(&self, out: &mut Formatter, savings: &Table) -> Result {
        write!(
            out,
            "<section id=history><h2>What the cache has saved</h2><p class=facts>Charts of the last"
        )?;
        for (nth, (title, address)) in self.spans.iter().enumerate() {
            write!(out, "{} ", if nth == 0 { "" } else { " |" })?;
            match address {
                Some(address) => write!(out, r#"<a href="{}">{title}</a>"#, Text(address)),
                None => write!(out, "<b>{title}</b>"),
            }?;
        }
        write!(out, "</p><div class=pair><div>")?;
        write_table(out, savings, None)?;
        self.note.iter().try_for_each(|it| write!(out, "<p class=facts>{}</p>", Text(it)))?;
        write!(out, "</div>")?;
        let charts = [
            ("Seconds of disk time each second", Scale::Count),
            ("Read latency, in milliseconds", Scale::Count),
            ("Flash written each second", Scale::Bytes),
        ];
        for ((title, up), lines) in charts.into_iter().zip(&self.history) {
            write!(out, "{}", Chart { title, across: Scale::Seconds, up, lines })?;
        }
        writeln!(out, "</div></section>")
    }
}

impl Display for Overview {
    fn fmt(&self, out: &mut Formatter) -> Result {
        self.write_disks(out)?;
        self.savings.iter().try_for_each(|savings| self.write_history(out, savings))?;
        if let Some(owners) = &self.owners {
            write!(out, "<section id=owners><h2>Whose reads gain most</h2>")?;
            write_table(out, owners, None)?;
            writeln!(
                out,
                "<p class=facts>Since each disk was attached. Requests with no known owner go by their kind.</p></section>"
            )?;
        }
        if !self.maps.is_empty() {
            write!(
                out,
                "<section id=map><h2>What is hot, and what is cached</h2><div class=maps>"
            )?;
            self.maps.iter().try_for_each(|map| map.fmt(out))?;
            writeln!(
                out,
                "</div><p class=legend><span>Each disk, from its start to its end:</span>\
                 <span><b class=row-0>&#9632;</b> requests of the last hours</span>\
                 <span><b class=row-1>&#9632;</b> on flash</span></p></section>"
            )?;
        }
        if let Some((table, present)) = &self.prospects {
            write!(out, "<section id=sizes><h2>What another size would give</h2>")?;
            write_table(out, table, *present)?;
            writeln!(
                out,
                "<p class=facts>An estimate for recent traffic, against having none of this cache. For flash, RAM's hits do not count, and wear does.</p></section>"
            )?;
        }
        Ok(())
    }
}
