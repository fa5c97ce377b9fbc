//! The screen of `top`.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Axis, Block, Chart, Dataset, GraphType, Paragraph, Row, Table, TableState};

use super::contents::Contents;
use super::history::{History, Sample};
use crate::cli::status::{facts, headline, ratios};
use crate::cli::text::{bytes, count, counted, duration, percent, table};
use crate::daemon::report::CacheReport;

/// The most caches visible in the list, which scrolls.
const LISTED_CACHES: usize = 6;
/// The least height of a row of graphs, in lines.
const GRAPH_HEIGHT: u16 = 7;

type Curve = (&'static str, Color, fn(&Sample) -> Option<f64>);

struct Graph {
    curves: &'static [Curve],
    /// The top of the scale. `None` scales to the highest value.
    top: Option<f64>,
    label: fn(f64) -> String,
}

const GRAPHS: [Graph; 4] = [
    Graph {
        curves: &[
            ("hit ratio", Color::Green, |it| it.hit_ratio),
            ("LRU's", Color::Yellow, |it| it.lru_hit_ratio),
        ],
        top: Some(1.0),
        label: whole_percent,
    },
    Graph {
        curves: &[
            ("requests/s", Color::Cyan, |it| Some(it.requests)),
            ("evictions", Color::Magenta, |it| Some(it.evictions)),
            ("fallbacks", Color::Red, |it| Some(it.fallbacks)),
        ],
        top: None,
        label: rate,
    },
    Graph {
        curves: &[("byte hit ratio", Color::Green, |it| it.byte_hit_ratio)],
        top: Some(1.0),
        label: whole_percent,
    },
    Graph {
        curves: &[("bytes held", Color::Cyan, |it| Some(it.bytes))],
        top: None,
        label: |it| bytes(it as u64),
    },
];

fn whole_percent(ratio: f64) -> String {
    format!("{:.0}%", ratio * 100.0)
}

fn rate(per_second: f64) -> String {
    count(per_second.round() as u64)
}

pub fn draw(
    frame: &mut Frame,
    history: &History,
    selected: usize,
    contents: Option<&Contents>,
    trouble: Option<&str>,
) {
    let report = &history.latest;
    let header = header(history, trouble);
    let listed = report.caches.len().min(LISTED_CACHES) as u16;
    let [top, list, rest] =
        Layout::vertical([Length(header.len() as u16), Length(listed + 1), Fill(1)])
            .areas(frame.area());
    frame.render_widget(Paragraph::new(header), top);
    let Some(cache) = report.caches.get(selected) else {
        return frame.render_widget("No proxy has attached yet.", list);
    };
    frame.render_stateful_widget(
        caches(history),
        list,
        &mut TableState::new().with_selected(selected),
    );
    if let Some(contents) = contents {
        return draw_contents(frame, rest, contents);
    }

    // On a small screen the graphs keep their height, and the text is cut from its end.
    let text = table("", &ratios(cache)) + &table("", &facts(cache));
    let text_height = (text.lines().count() as u16).min(rest.height.saturating_sub(GRAPH_HEIGHT));
    let [graphs, details] = Layout::vertical([Fill(1), Length(text_height)]).areas(rest);
    frame.render_widget(Paragraph::new(text), details);
    let rows = if graphs.height >= 2 * GRAPH_HEIGHT {
        2
    } else {
        1
    };
    let rows = Layout::vertical(vec![Fill(1); rows]).split(graphs);
    let cells = rows
        .iter()
        .flat_map(|row| Layout::horizontal([Fill(1); 2]).areas::<2>(*row));
    for (graph, area) in GRAPHS.iter().zip(cells) {
        graph.draw(frame, area, history, &cache.name);
    }
}

fn draw_contents(frame: &mut Frame, area: Rect, contents: &Contents) {
    let tables = match &contents.latest {
        None => return frame.render_widget("Reading the contents...", area),
        Some(Err(error)) => return frame.render_widget(error.to_string().red(), area),
        Some(Ok(tables)) => tables,
    };
    let panes = [
        (" sites ", &tables.sites),
        (" next victims ", &tables.victims),
    ];
    for ((title, text), area) in panes
        .into_iter()
        .zip(Layout::vertical([Fill(1); 2]).areas::<2>(area))
    {
        frame.render_widget(
            Paragraph::new(text.as_str()).block(Block::bordered().title(title)),
            area,
        );
    }
}

fn header(history: &History, trouble: Option<&str>) -> Vec<Line<'static>> {
    let report = &history.latest;
    let latency = history
        .query_seconds
        .map(|it| format!(", {:.0} µs a query", it * 1e6));
    let load = counted(report.connections.into(), "connection") + &latency.unwrap_or_default();
    let mut lines = vec![
        Line::from(headline(report).bold()),
        Line::from(vec![
            load.into(),
            "    ↑↓ cache   c contents   q quit".dim(),
        ]),
    ];
    let problems = trouble
        .map(String::from)
        .into_iter()
        .chain(report.problems());
    lines.extend(problems.map(|problem| Line::from(problem.red())));
    lines
}

fn caches(history: &History) -> Table<'_> {
    let row = |name: &str, policy: &str, figures: [String; 5]| {
        let figures = figures.map(|figure| Line::from(figure).right_aligned());
        Row::new(
            [name, policy]
                .map(|text| Line::from(text.to_owned()))
                .into_iter()
                .chain(figures),
        )
    };
    let cache_row = |cache: &CacheReport| {
        let last = history.of(&cache.name).next_back();
        let per_second = |read: fn(&Sample) -> f64| last.map_or("-".into(), |it| rate(read(it)));
        let hit_ratio = percent(last.and_then(|it| it.hit_ratio));
        let figures = [
            count(cache.objects),
            bytes(cache.bytes),
            per_second(|it| it.requests),
            per_second(|it| it.evictions),
            hit_ratio,
        ];
        row(&cache.name, &cache.policy, figures)
    };
    let titles = ["OBJECTS", "BYTES", "REQ/S", "EVICT/S", "HITS"].map(String::from);
    let longest_name = history
        .latest
        .caches
        .iter()
        .map(|cache| cache.name.len())
        .max();
    let name = Length(longest_name.unwrap_or(0).clamp(5, 32) as u16 + 1);
    let widths = [
        name,
        Fill(1),
        Length(10),
        Length(10),
        Length(7),
        Length(7),
        Length(6),
    ];
    Table::new(history.latest.caches.iter().map(cache_row), widths)
        .header(row("CACHE", "POLICY", titles).bold())
        .row_highlight_style(Style::new().reversed())
}

impl Graph {
    fn draw(&self, frame: &mut Frame, area: Rect, history: &History, cache: &str) {
        let newest = history.of(cache).next_back().map(|sample| sample.at);
        let ago = |sample: &Sample| newest.map_or(0.0, |newest| (newest - sample.at).as_secs_f64());
        let points = |(_, _, read): &Curve| -> Vec<_> {
            history
                .of(cache)
                .filter_map(|sample| Some((-ago(sample), read(sample)?)))
                .collect()
        };
        let points: Vec<_> = self.curves.iter().map(points).collect();
        let span = history.of(cache).next().map_or(0.0, ago).max(10.0);
        let highest = points
            .iter()
            .flatten()
            .fold(1.0, |highest, point| point.1.max(highest));
        let top = self.top.unwrap_or(highest);
        // The first curve is drawn last, over the others.
        let curves = self
            .curves
            .iter()
            .zip(&points)
            .rev()
            .map(|((_, color, _), points)| {
                Dataset::default()
                    .marker(Marker::Braille)
                    .graph_type(GraphType::Line)
                    .fg(*color)
                    .data(points)
            });
        let legend = self
            .curves
            .iter()
            .map(|(name, color, _)| Span::from(format!(" {name} ")).fg(*color));
        let block = Block::bordered()
            .title(Line::from_iter(legend))
            .title_bottom(Line::from(format!(" last {} ", duration(span))).right_aligned());
        let chart = Chart::new(curves.collect())
            .block(block)
            .x_axis(Axis::default().bounds([-span, 0.0]))
            .y_axis(
                Axis::default()
                    .bounds([0.0, top])
                    .labels([0.0, top].map(self.label)),
            );
        frame.render_widget(chart, area);
    }
}
