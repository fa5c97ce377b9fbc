//! The report as one web page, with no script and nothing to fetch.

use std::collections::BTreeSet;
use std::io::{self, Write};

use super::chart::{Chart, Series, Stroke};
use super::headline::{CAUSES_NOTE, Headline};
use super::{ADVICE_TITLE, Measure, Outcome, facts};
use crate::simulate::outcome::Row;

/// `command` is how the user would run this simulation again.
pub fn write(outcome: &Outcome, command: &str, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>evictd simulate</title>\n<style>\n{}</style>",
        include_str!("page.css")
    )?;
    let trace = &outcome.trace;
    write_headline(&Headline::new(outcome, command), facts::period(trace), out)?;
    write_charts(outcome, out)?;
    writeln!(out, "<h2>How the log was read</h2>\n<dl>")?;
    for facts in facts::of(outcome).chunk_by(|a, b| a.0 == b.0) {
        let lines: Vec<_> = facts.iter().map(|(_, fact)| escape(fact)).collect();
        writeln!(
            out,
            "<dt>{}</dt><dd>{}</dd>",
            facts[0].0,
            lines.join("<br>")
        )?;
    }
    writeln!(out, "</dl>")?;
    for warning in trace.lesser_warnings() {
        writeln!(out, "<p class=\"warning\">Warning: {}</p>", escape(warning))?;
    }
    write_advice(outcome, out)?;
    writeln!(out, "<h2>Every policy</h2>\n<div class=\"tables\">")?;
    for measure in outcome.measures() {
        write_table(outcome, *measure, out)?;
    }
    writeln!(
        out,
        "</div>\n<p class=\"note\">Bold leads at that capacity. {}</p>\n</html>",
        super::legend(outcome)
    )
}

fn write_headline(
    headline: &Headline,
    period: Option<String>,
    out: &mut impl Write,
) -> io::Result<()> {
    let title = headline.verdict.as_deref();
    let title = title.unwrap_or("What each policy would have served");
    let period = period.map(|period| format!(", {period}"));
    writeln!(
        out,
        "<header>\n<p class=\"note\">evictd simulate{}</p>\n<h1>{}</h1>",
        period.unwrap_or_default(),
        escape(title)
    )?;
    if let Some(detail) = &headline.detail {
        writeln!(out, "<p class=\"lead\">{}</p>", escape(detail))?;
    }
    writeln!(out, "<div class=\"tables\"><div>\n<table class=\"answer\">")?;
    for row in &headline.table {
        let [name, hits, bytes] = row.each_ref().map(|cell| escape(cell));
        writeln!(
            out,
            "<tr><th>{name}</th><td>{hits}</td><td>{bytes}</td></tr>"
        )?;
    }
    let notes = escape(&headline.notes.join(" "));
    writeln!(out, "</table>\n<p class=\"note\">{notes}</p></div>")?;
    if let Some((whose, causes)) = &headline.causes {
        writeln!(
            out,
            "<div><table class=\"causes\"><caption>{whose}</caption>"
        )?;
        for (cause, percent) in causes {
            writeln!(
                out,
                "<tr><th>{cause}</th><td>{percent:.0}%</td><td><div style=\"width: {percent:.1}%\"></div></td></tr>"
            )?;
        }
        writeln!(out, "</table>\n<p class=\"note\">{CAUSES_NOTE}</p></div>")?;
    }
    writeln!(out, "</div>")?;
    for caution in &headline.cautions {
        writeln!(out, "<p class=\"warning\">Caution: {}</p>", escape(caution))?;
    }
    for (purpose, command) in &headline.next {
        writeln!(out, "<p>{purpose}:</p>\n<pre>{}</pre>", escape(command))?;
    }
    writeln!(out, "</header>")
}

fn write_advice(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let advice = outcome.advice();
    if advice.is_empty() {
        return Ok(());
    }
    writeln!(out, "<h2>{ADVICE_TITLE}</h2>\n<table class=\"advice\">")?;
    for advice in advice {
        let [gain, command] = super::advice_words(&advice).map(|words| escape(&words));
        writeln!(
            out,
            "<tr><th>{}</th><td>{gain}</td><td><code>{command}</code></td></tr>",
            advice.goal
        )?;
    }
    writeln!(out, "</table>")
}

fn write_charts(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    let around = outcome.curve.iter().map(|(_, capacity, _)| capacity);
    let capacities: BTreeSet<_> = outcome.capacities.iter().chain(around).copied().collect();
    let label = |capacity| (capacity, super::amount(&outcome.trace, capacity));
    let ticks: Vec<_> = capacities.into_iter().map(label).collect();
    let own_capacity = outcome.summary.as_ref().map(|summary| summary.capacity);
    // Without the proxy's real capacity, the logged ratio is drawn as a line across all capacities.
    let logged_at = own_capacity.filter(|_| !outcome.is_capacity_assumed);
    writeln!(
        out,
        "<h2>Against the cache's size</h2>\n<div class=\"charts\">"
    )?;
    for &measure in outcome.measures() {
        let logged = outcome.logged_hits().map(|served| {
            let percent = outcome.ratios(&served).percent(measure);
            let is_there = |(capacity, _): &&(u64, _)| logged_at.is_none_or(|it| it == *capacity);
            Series {
                name: format!("{}'s log", super::proxy_name(outcome)),
                stroke: Stroke::Logged,
                points: (ticks.iter().filter(is_there).map(|(at, _)| (*at, percent))).collect(),
            }
        });
        let curves = outcome.rows.iter().map(|row| curve(outcome, row, measure));
        let chart = Chart {
            title: measure.title(),
            ticks: &ticks,
            own_capacity,
            series: curves.chain(logged).collect(),
        };
        chart.write(out)?;
    }
    writeln!(out, "</div>")
}

fn curve(outcome: &Outcome, row: &Row, measure: Measure) -> Series {
    let is = |other: Option<&Row>| other.is_some_and(|other| other.policy == row.policy);
    let (stroke, name) = match is(outcome.compared()) {
        true if row.policy.is_default() => (Stroke::Chosen, "evictd".into()),
        true => (Stroke::Chosen, row.policy.to_string()),
        false if is(outcome.lru()) => (Stroke::Baseline, "LRU".into()),
        false => (Stroke::Quiet, row.policy.to_string()),
    };
    let around = outcome.curve.iter().filter(|(it, ..)| *it == row.policy);
    let points = (outcome.capacities.iter().zip(&row.ratios))
        .chain(around.map(|(_, capacity, ratios)| (capacity, ratios)));
    let mut points: Vec<_> = (points.map(|(at, ratios)| (*at, ratios.percent(measure)))).collect();
    points.sort_by_key(|(capacity, _)| *capacity);
    Series {
        name: escape(&name),
        stroke,
        points,
    }
}

fn write_table(outcome: &Outcome, measure: Measure, out: &mut impl Write) -> io::Result<()> {
    let title = measure.title();
    write!(
        out,
        "<div class=\"figures\"><table>\n<tr><th>{title}, %</th>"
    )?;
    for capacity in &outcome.capacities {
        let [size, share] = super::capacity_labels(outcome, *capacity);
        write!(out, "<th>{size} <small>{share}</small></th>")?;
    }
    for (name, cells) in super::table(outcome, measure) {
        write!(out, "</tr>\n<tr><th>{}</th>", escape(&name))?;
        for cell in cells {
            let class = if cell.leads { " class=\"leads\"" } else { "" };
            let gain = cell.points_over_lru.map(|points| format!("({points:+.1})"));
            write!(
                out,
                "<td{class}>{:.2} <small>{}</small></td>",
                cell.percent,
                gain.unwrap_or_default()
            )?;
        }
    }
    writeln!(out, "</tr>\n</table></div>")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
