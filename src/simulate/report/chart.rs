//! Curves against capacity as SVG. A dozen colours are too many to look up in a legend, so each
//! curve is named where it starts: at the smallest capacity, where policies differ most.

use std::io::{self, Write};

const WIDTH: f64 = 640.0;
const RIGHT: f64 = WIDTH - 44.0;
const TOP: f64 = 34.0;
/// The room below the plot, and that between it and the names.
const MARGIN: f64 = 44.0;
const INSET: f64 = 16.0;
const LINE_HEIGHT: f64 = 15.0;
const LETTER_WIDTH: f64 = 7.0;
const COLOURS: [&str; 8] = [
    "#d62728", "#1f6fc4", "#1d9148", "#d97706", "#8e4fd0", "#0e9aa7", "#d6409f", "#8c6d31",
];
const DASHES: [&str; 3] = ["none", "7 3", "2 2"];

pub enum Stroke {
    Baseline,
    Reference,
    Coloured(usize),
}

pub struct Series {
    /// Already escaped.
    pub name: String,
    pub stroke: Stroke,
    /// One for each tick.
    pub values: Vec<f64>,
}

pub struct Chart<'a> {
    pub title: String,
    /// Each capacity, with the two lines of its label.
    pub ticks: &'a [(u64, [String; 2])],
    pub series: Vec<Series>,
}

/// Maps values to pixels.
struct Scale {
    values: (f64, f64),
    pixels: (f64, f64),
}

impl Scale {
    fn at(&self, value: f64) -> f64 {
        let span = self.values.1 - self.values.0;
        let share = if span > 0.0 {
            (value - self.values.0) / span
        } else {
            0.5
        };
        self.pixels.0 + share * (self.pixels.1 - self.pixels.0)
    }
}

impl Chart<'_> {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let longest = self
            .series
            .iter()
            .map(|series| series.name.len())
            .max()
            .unwrap_or(0);
        let left = (MARGIN + longest as f64 * LETTER_WIDTH).min(WIDTH / 2.0);
        let bottom = TOP + (self.series.len() as f64 * LINE_HEIGHT).max(360.0);
        let title = &self.title;
        writeln!(
            out,
            "<svg viewBox=\"0 0 {WIDTH} {}\" role=\"img\" aria-label=\"{title} against capacity\">",
            bottom + MARGIN
        )?;
        writeln!(
            out,
            "<text class=\"title\" x=\"{left}\" y=\"16\">{title}</text>"
        )?;

        let (low, high) = extent(
            self.series
                .iter()
                .flat_map(|series| series.values.iter().copied()),
        );
        let step = round_step(high - low);
        let (first, last) = ((low / step).floor() as i32, (high / step).ceil() as i32);
        let y = Scale {
            values: (f64::from(first) * step, f64::from(last) * step),
            pixels: (bottom, TOP),
        };
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        for value in (first..=last).map(|steps| f64::from(steps) * step) {
            let at = y.at(value);
            writeln!(out, "<path class=\"grid\" d=\"M{left} {at:.1}H{RIGHT}\"/>")?;
            writeln!(
                out,
                "<text class=\"y\" x=\"{}\" y=\"{at:.1}\">{value:.decimals$}</text>",
                RIGHT + 6.0
            )?;
        }

        let points = self.write_capacities(left, bottom, out)?;
        let Some(&(start, start_x)) = points.first() else {
            return writeln!(out, "</svg>");
        };
        let starts: Vec<_> = self
            .series
            .iter()
            .map(|series| y.at(series.values[start]))
            .collect();
        for ((series, start_y), name_y) in
            self.series.iter().zip(&starts).zip(spread(&starts, bottom))
        {
            let (style, dashes) = match series.stroke {
                Stroke::Baseline => ("class=\"series baseline\"".into(), "none"),
                Stroke::Reference => ("class=\"series reference\"".into(), "4 4"),
                Stroke::Coloured(index) => (
                    format!(
                        "class=\"series\" color=\"{}\"",
                        COLOURS[index % COLOURS.len()]
                    ),
                    DASHES[index / COLOURS.len() % DASHES.len()],
                ),
            };
            let (name, name_x) = (&series.name, left - MARGIN + INSET);
            write!(out, "<g {style}>")?;
            let mut line = String::new();
            for &(tick, x) in &points {
                let (value, capacity) = (series.values[tick], &self.ticks[tick].1[0]);
                let y = y.at(value);
                line += &format!("{x:.1},{y:.1} ");
                write!(
                    out,
                    "<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"2.5\"><title>{name} at {capacity}: {value:.2}</title></circle>"
                )?;
            }
            write!(
                out,
                "<polyline points=\"{line}\" stroke-dasharray=\"{dashes}\"/>"
            )?;
            write!(
                out,
                "<path d=\"M{start_x:.1} {start_y:.1}L{:.1} {name_y:.1}\"/>",
                name_x + 3.0
            )?;
            writeln!(
                out,
                "<text x=\"{name_x}\" y=\"{name_y:.1}\">{name}</text></g>"
            )?;
        }
        writeln!(out, "</svg>")
    }

    /// Draws the logarithmic axis, and returns each tick's index and place, from left to right.
    fn write_capacities(
        &self,
        left: f64,
        bottom: f64,
        out: &mut impl Write,
    ) -> io::Result<Vec<(usize, f64)>> {
        let logs = || {
            self.ticks
                .iter()
                .map(|(capacity, _)| (*capacity as f64).max(1.0).ln())
        };
        let x = Scale {
            values: extent(logs()),
            pixels: (left + INSET, RIGHT - INSET),
        };
        let mut points: Vec<_> = logs().map(|log| x.at(log)).enumerate().collect();
        points.sort_by(|a, b| a.1.total_cmp(&b.1));
        let mut free_from = 0.0;
        for &(tick, at) in &points {
            writeln!(out, "<path class=\"grid\" d=\"M{at:.1} {TOP}V{bottom}\"/>")?;
            let [size, share] = &self.ticks[tick].1;
            let half_width = size.len() as f64 * LETTER_WIDTH / 2.0;
            if at - half_width >= free_from {
                free_from = at + half_width;
                for (line, label) in [(1.0, size), (2.0, share)] {
                    writeln!(
                        out,
                        "<text class=\"x\" x=\"{at:.1}\" y=\"{}\">{label}</text>",
                        bottom + line * LINE_HEIGHT
                    )?;
                }
            }
        }
        Ok(points)
    }
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::MAX, f64::MIN), |(low, high), value| {
        (low.min(value), high.max(value))
    })
}

/// 1, 2 or 5 times a power of ten, so that about eight steps cover the span.
fn round_step(span: f64) -> f64 {
    let least = (span / 8.0).max(0.01);
    let power = 10f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|step| *step >= least)
        .unwrap_or(10.0 * power)
}

/// Moves names apart, in their order, until none overlaps another or leaves the plot.
fn spread(wanted: &[f64], bottom: f64) -> Vec<f64> {
    let mut order: Vec<_> = (0..wanted.len()).collect();
    order.sort_by(|a, b| wanted[*a].total_cmp(&wanted[*b]));
    let mut placed = wanted.to_vec();
    let mut highest = TOP;
    for (rank, &index) in order.iter().enumerate() {
        let lowest = bottom - (order.len() - 1 - rank) as f64 * LINE_HEIGHT;
        placed[index] = wanted[index].min(lowest).max(highest);
        highest = placed[index] + LINE_HEIGHT;
    }
    placed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crowded_names_keep_their_order_and_stay_apart_inside_the_plot() {
        let placed = spread(&[399.0, 100.0, 400.0, 101.0, 398.0], 400.0);
        assert_eq!(placed, [385.0, 100.0, 400.0, 115.0, 370.0]);
    }
}
