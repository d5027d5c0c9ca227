//! Line charts, as inline SVG.

use std::fmt::{Display, Formatter, Result};

use super::Text;
use crate::units::format_size;

const WIDTH: f64 = 460.0;
const HEIGHT: f64 = 180.0;
/// The edges of the area that the lines are drawn in.
const LEFT: f64 = 72.0;
const RIGHT: f64 = WIDTH - 36.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 24.0;
const MAX_STEPS: f64 = 5.0;
/// A line with more points gets no dots.
const MAX_DOTS: usize = 32;
const CLOCK_STEP_SECONDS: [f64; 13] = [
    15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 900.0, 1800.0, 3600.0, 7200.0, 21_600.0, 43_200.0,
    86_400.0,
];

/// What an axis measures.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    /// Logarithmic.
    CacheBytes,
    Seconds,
    Share,
    Count,
    Bytes,
}

impl Scale {
    fn label(self, value: f64) -> String {
        let rounded = |value: f64| (value * 100.0).round() / 100.0;
        match self {
            Self::CacheBytes | Self::Bytes => format_size(value as u64),
            Self::Share => format!("{}%", (value * 1000.0).round() / 10.0),
            Self::Count if value >= 10_000.0 => format!("{}k", rounded(value / 1000.0)),
            Self::Count if value < 0.1 => ((value * 1e5).round() / 1e5).to_string(),
            Self::Count => rounded(value).to_string(),
            Self::Seconds => {
                let (unit_seconds, unit) = time_unit(value.abs());
                format!("{} {unit}", rounded(value / unit_seconds))
            }
        }
    }

    fn linear(self, value: f64) -> f64 {
        if self == Self::CacheBytes { value.max(1.0).log2() } else { value }
    }

    /// The least round step that is this long.
    fn round_step(self, least: f64) -> f64 {
        let decimal = |least: f64| {
            let power = 10f64.powf(least.log10().floor());
            [1.0, 2.0, 5.0]
                .map(|it| it * power)
                .into_iter()
                .find(|&it| it >= least)
                .unwrap_or(10.0 * power)
        };
        match self {
            Self::CacheBytes => least.ceil().max(1.0),
            Self::Bytes => least.max(1.0).log2().ceil().exp2(),
            Self::Seconds => {
                let (unit_seconds, _) = time_unit(least);
                let step = CLOCK_STEP_SECONDS.into_iter().find(|&it| least > 10.0 && it >= least);
                step.unwrap_or(decimal(least / unit_seconds) * unit_seconds)
            }
            Self::Share | Self::Count => decimal(least),
        }
    }
}

fn time_unit(seconds: f64) -> (f64, &'static str) {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")];
    units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1.0, "s"))
}

/// Its ends and its step are linear values.
struct Axis {
    scale: Scale,
    low: f64,
    high: f64,
    step: f64,
}

impl Axis {
    fn new(scale: Scale, values: impl Iterator<Item = f64> + Clone) -> Self {
        let values = values.map(|value| scale.linear(value));
        let (low, high) =
            (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max));
        let high = if high > low { high } else { low + 1.0 };
        Self { scale, low, high, step: scale.round_step((high - low) / MAX_STEPS) }
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        let steps =
            (self.low / self.step).ceil() as i64..=(self.high / self.step + 1e-9).floor() as i64;
        let is_logarithmic = self.scale == Scale::CacheBytes;
        steps
            .map(|count| count as f64 * self.step)
            .map(move |it| if is_logarithmic { it.exp2() } else { it })
    }

    fn place(&self, value: f64, [from, to]: [f64; 2]) -> f64 {
        from + (to - from) * (self.scale.linear(value) - self.low) / (self.high - self.low)
    }
}

pub struct Line {
    pub name: &'static str,
    pub points: Vec<(f64, f64)>,
}

pub(super) struct Chart<'a> {
    pub title: &'a str,
    pub across: Scale,
    pub up: Scale,
    pub lines: &'a [Line],
}

impl Display for Chart<'_> {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let (title, points) = (Text(self.title), self.lines.iter().flat_map(|line| &line.points));
        write!(out, "<figure><figcaption>{title}</figcaption>")?;
        if points.clone().next().is_none() {
            return writeln!(out, "<p class=facts>There is nothing to show.</p></figure>");
        }
        let across = Axis::new(self.across, points.clone().map(|point| point.0));
        let ends = [0.0, if self.up == Scale::Share { 1.0 } else { 0.0 }];
        let mut up = Axis::new(self.up, points.map(|point| point.1).chain(ends));
        up.high = (up.high / up.step - 1e-9).ceil() * up.step;
        let x = |value: f64| across.place(value, [LEFT, RIGHT]);
        let y = |value: f64| up.place(value, [BOTTOM, TOP]);

        writeln!(out, r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#)?;
        for tick in up.ticks() {
            let (x, y, label) = (LEFT - 6.0, y(tick), self.up.label(tick));
            write!(out, r#"<line x1="{LEFT}" x2="{RIGHT}" y1="{y:.1}" y2="{y:.1}"/>"#)?;
            writeln!(out, r#"<text x="{x}" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#)?;
        }
        for tick in across.ticks() {
            let (x, y, label) = (x(tick), HEIGHT - 4.0, self.across.label(tick));
            write!(out, r#"<line x1="{x:.1}" x2="{x:.1}" y1="{TOP}" y2="{BOTTOM}"/>"#)?;
            writeln!(out, r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{label}</text>"#)?;
        }
        for (index, Line { points, .. }) in self.lines.iter().enumerate().rev() {
            write!(out, r#"<g class="line-{index}"><polyline points=""#)?;
            points
                .iter()
                .try_for_each(|point| write!(out, "{:.1},{:.1} ", x(point.0), y(point.1)))?;
            writeln!(out, r#""/>"#)?;
            for &(at, value) in points.iter().filter(|_| points.len() <= MAX_DOTS) {
                write!(out, r#"<circle cx="{:.1}" cy="{:.1}" r="3">"#, x(at), y(value))?;
                let (at, value) = (self.across.label(at), self.up.label(value));
                writeln!(out, "<title>{at}: {value}</title></circle>")?;
            }
            write!(out, "</g>")?;
        }
        write!(out, "</svg><p class=legend>")?;
        for (index, Line { name, .. }) in self.lines.iter().enumerate() {
            write!(out, r#"<span><b class="line-{index}">&#9679;</b> {name}</span> "#)?;
        }
        writeln!(out, "</p></figure>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_in_their_unit() {
        for (scale, ends, expected) in [
            (Scale::CacheBytes, [3e6, 2e9], "4 MiB, 16 MiB, 64 MiB, 256 MiB, 1 GiB"),
            (Scale::Seconds, [0.0, 7200.0], "0 s, 30 min, 1 h, 1.5 h, 2 h"),
            (Scale::Seconds, [-250.0, 0.0], "-4 min, -3 min, -2 min, -1 min, 0 s"),
            (Scale::Share, [0.0, 1.0], "0%, 20%, 40%, 60%, 80%, 100%"),
            (Scale::Count, [0.0, 45_000.0], "0, 10k, 20k, 30k, 40k"),
            (Scale::Bytes, [0.0, 0.0], "0 B, 1 B"),
        ] {
            let axis = Axis::new(scale, ends.into_iter());
            let labels: Vec<String> = axis.ticks().map(|tick| scale.label(tick)).collect();
            assert_eq!(labels.join(", "), expected);
        }
    }
}
