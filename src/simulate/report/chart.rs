//! Curves against capacity as SVG. Two curves stand out and have a legend. The others are grey,
//! and show their names when pointed at.

use std::io::{self, Write};

/// The chart's width. All lengths here are SVG user units. At 400, the text stays legible on a
/// phone.
const WIDTH: f64 = 400.0;
const HEIGHT: f64 = 330.0;
/// The left edge of the plot area. The next three constants are its other edges.
const LEFT: f64 = 36.0;
const RIGHT: f64 = WIDTH - 6.0;
const TOP: f64 = 66.0;
const BOTTOM: f64 = HEIGHT - 26.0;
/// The room beside the outermost points, for half a label.
const INSET: f64 = 26.0;
const LINE_HEIGHT: f64 = 17.0;
const LETTER_WIDTH: f64 = 7.0;
const SWATCH_WIDTH: f64 = 18.0;

/// In the order of painting.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stroke {
    Quiet,
    Baseline,
    Chosen,
    /// What the proxy really served.
    Logged,
}

impl Stroke {
    fn class(self) -> &'static str {
        match self {
            Self::Quiet => "quiet",
            Self::Baseline => "baseline",
            Self::Chosen => "chosen",
            Self::Logged => "logged",
        }
    }

    fn radius(self) -> f64 {
        match self {
            Self::Quiet => 2.0,
            Self::Baseline | Self::Chosen => 3.2,
            Self::Logged => 6.5,
        }
    }
}

pub struct Series {
    /// Already escaped.
    pub name: String,
    pub stroke: Stroke,
    /// Capacities in ascending order, each with its percentage.
    pub points: Vec<(u64, f64)>,
}

pub struct Chart<'a> {
    pub title: &'a str,
    /// The capacities of all points in ascending order, each with its label.
    pub ticks: &'a [(u64, String)],
    /// The capacity that the summary is for.
    pub own_capacity: Option<u64>,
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
    pub fn write(mut self, out: &mut impl Write) -> io::Result<()> {
        let title = self.title;
        writeln!(
            out,
            "<svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"{title} against capacity\">\n\
             <text class=\"title\" x=\"0\" y=\"10\">{title}, %</text>"
        )?;
        self.series.sort_by_key(|series| series.stroke);
        self.write_legend(out)?;
        let (y, x) = (self.write_percentages(out)?, self.write_capacities(out)?);
        for Series {
            name,
            stroke,
            points,
        } in &self.series
        {
            write!(out, "<g class=\"series {}\">", stroke.class())?;
            let place = |&(capacity, percent): &(u64, f64)| (x.at(log(capacity)), y.at(percent));
            let line = points
                .iter()
                .map(place)
                .map(|(x, y)| format!("{x:.1},{y:.1} "));
            write!(out, "<polyline points=\"{}\"/>", line.collect::<String>())?;
            for (point, (x, y)) in points.iter().zip(points.iter().map(place)) {
                write!(
                    out,
                    "<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"{}\"><title>{name}: {:.2}%</title></circle>",
                    stroke.radius(),
                    point.1
                )?;
            }
            writeln!(
                out,
                "<text x=\"{}\" y=\"{}\">{name}</text></g>",
                LEFT + 6.0,
                TOP + 10.0
            )?;
        }
        writeln!(out, "</svg>")
    }

    /// Writes the legend, on up to two lines.
    fn write_legend(&self, out: &mut impl Write) -> io::Result<()> {
        let (mut x, mut y) = (0.0, 13.0 + LINE_HEIGHT);
        for alike in self.series.chunk_by(|a, b| a.stroke == b.stroke).rev() {
            let stroke = alike[0].stroke;
            let name = if alike.len() > 1 {
                "others"
            } else {
                &alike[0].name
            };
            let width = SWATCH_WIDTH + (name.len() + 2) as f64 * LETTER_WIDTH;
            if x > 0.0 && x + width > WIDTH {
                (x, y) = (0.0, y + LINE_HEIGHT);
            }
            writeln!(
                out,
                "<g class=\"{}\"><circle cx=\"{}\" cy=\"{y}\" r=\"{}\"/><text x=\"{}\" y=\"{y}\">{name}</text></g>",
                stroke.class(),
                x + 8.0,
                stroke.radius().max(4.0),
                x + SWATCH_WIDTH
            )?;
            x += width;
        }
        Ok(())
    }

    fn write_percentages(&self, out: &mut impl Write) -> io::Result<Scale> {
        let points = self.series.iter().flat_map(|series| &series.points);
        let (low, high) = extent(points.map(|(_, percent)| *percent));
        let step = round_step(high - low);
        let (first, last) = ((low / step).floor() as i32, (high / step).ceil() as i32);
        let y = Scale {
            values: (f64::from(first) * step, f64::from(last) * step),
            pixels: (BOTTOM, TOP),
        };
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        for value in (first..=last).map(|steps| f64::from(steps) * step) {
            let at = y.at(value);
            writeln!(
                out,
                "<path class=\"grid\" d=\"M{LEFT} {at:.1}H{RIGHT}\"/>\
                 <text class=\"y\" x=\"{}\" y=\"{at:.1}\">{value:.decimals$}</text>",
                LEFT - 5.0
            )?;
        }
        Ok(y)
    }

    /// Writes the logarithmic capacity axis. Labels that would overlap are left out, except that of
    /// the operator's own capacity.
    fn write_capacities(&self, out: &mut impl Write) -> io::Result<Scale> {
        let x = Scale {
            values: extent(self.ticks.iter().map(|(capacity, _)| log(*capacity))),
            pixels: (LEFT + INSET, RIGHT - INSET),
        };
        let mut ticks: Vec<_> = self.ticks.iter().collect();
        ticks.sort_by_key(|(capacity, _)| Some(*capacity) != self.own_capacity);
        let mut taken: Vec<(f64, f64)> = Vec::new();
        for (capacity, label) in ticks {
            let at = x.at(log(*capacity));
            let own = if Some(*capacity) == self.own_capacity {
                " own"
            } else {
                ""
            };
            writeln!(
                out,
                "<path class=\"grid{own}\" d=\"M{at:.1} {TOP}V{BOTTOM}\"/>"
            )?;
            let half = label.len() as f64 * LETTER_WIDTH / 2.0;
            if (taken.iter()).all(|(other, other_half)| (at - other).abs() >= half + other_half) {
                taken.push((at, half));
                let y = BOTTOM + 14.0;
                writeln!(
                    out,
                    "<text class=\"x{own}\" x=\"{at:.1}\" y=\"{y}\">{label}</text>"
                )?;
            }
        }
        Ok(x)
    }
}

fn log(capacity: u64) -> f64 {
    (capacity as f64).max(1.0).ln()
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
