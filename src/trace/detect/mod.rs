//! Finds a file's format from its first lines.

mod guess;
mod known;
mod naming;
mod skeleton;
pub mod trial;

use anyhow::{Result, bail};

use super::field;
use super::field::columns::Columns;
use super::field::role::{self, Role};
use super::parse::cells::Cells;
use super::parse::dialect::LogFormat;
use super::parse::envelope::{Envelope, Prefix};
use super::parse::format::{Format, Syntax};
use super::parse::json::{self, Picker};
use super::parse::pattern::Pattern;
use super::parse::row::Row;
use super::parse::sample::{self, Sample};
use super::parse::table::{Header, HeaderFinder};
use trial::{Example, Line, Trial};

/// The most lines that detection examines.
const SAMPLED_LINES: usize = 1000;
/// The number of non-blank lines that are searched for a header.
const SEARCHED_LINES: usize = 50;
/// The JSON fields in which Docker, the journal and log shippers put a program's line.
const MESSAGE_FIELDS: [&str; 5] = ["log", "MESSAGE", "message", "textPayload", "line"];

/// The user's overrides of detection, and settings for reading.
#[derive(Clone, Default)]
pub struct Options {
    pub columns: Columns,
    pub log_format: Option<LogFormat>,
    /// Go on however many lines cannot be read.
    pub skip_unreadable: bool,
    /// Also replay lines with a cache status that do not show the object's size: a HEAD, a server
    /// error, and a 304 or a range before any whole reply. A real proxy may have a hit for any of
    /// them.
    pub replays_unsized: bool,
    /// The proxy is known not to cache ranges as objects of their own.
    pub without_slices: bool,
}

/// A detected format, with an example line and warnings about ambiguous fields.
#[derive(Clone)]
pub struct Detection {
    pub format: Format,
    pub example: Option<Example>,
    pub warnings: Vec<String>,
}

/// None if the text is blank.
pub fn detect(head: &[u8], options: &Options) -> Result<Option<Detection>> {
    let lines = (1..).zip(head.split(|byte| *byte == b'\n').map(field::trim_line));
    let lines: Vec<Line> = lines
        .filter(|(_, line)| !line.trim_ascii().is_empty())
        .map(|(number, line)| (number, line.to_vec()))
        .take(SAMPLED_LINES)
        .collect();
    if lines.is_empty() {
        return Ok(None);
    }
    // An apparent envelope may be the line's own first field, so try without each layer too.
    let mut fallback = None;
    let layers = layers(lines);
    for (envelope, lines) in layers.iter().rev() {
        if lines
            .iter()
            .take(SEARCHED_LINES)
            .any(|(_, line)| is_store_log(line))
        {
            bail!("this is Squid's store log, which has no hits; give its access log");
        }
        for mut detection in candidates(lines, options)? {
            detection.format.envelope = envelope.clone();
            let trial = Trial::run(&detection.format, lines);
            let flag = detection.format.flag();
            let implausible_fields = trial.implausible_fields();
            (detection.warnings).extend(
                implausible_fields.map(|what| format!("{what}; {flag} names the right field")),
            );
            detection.example = trial.example().map(|example| {
                let whole = layers[0]
                    .1
                    .iter()
                    .find(|(number, _)| *number == example.line);
                let outer_ms = whole.and_then(|(_, line)| envelope.opener().open(line).0);
                Example {
                    time_ms: example.time_ms.or(outer_ms),
                    ..example
                }
            });
            if trial.readable > trial.unreadable {
                return Ok(Some(detection));
            }
            // Keep the best poor fit: reading the file with it reports which lines fail, and why.
            if fallback
                .as_ref()
                .is_none_or(|(most, _)| trial.readable > *most)
            {
                fallback = Some((trial.readable, detection));
            }
        }
    }
    match fallback {
        Some((_, detection)) => Ok(Some(detection)),
        None => bail!(refusal(head, &layers[layers.len() - 1].1, options)),
    }
}

/// Detects a format from one line. It must have a time and a size.
pub fn of_line(line: &[u8]) -> Option<Format> {
    let format = guessed(&[(0, line.to_vec())])?.format;
    let has = |role| format.binding.has(role);
    (has(Role::Time) && has(Role::Size)).then_some(format)
}

/// The lines as they are, and then with each further layer of envelope taken off.
fn layers(lines: Vec<Line>) -> Vec<(Envelope, Vec<Line>)> {
    let opened = |envelope: Envelope| {
        let mut opener = envelope.opener();
        let inner = (lines.iter()).map(|(number, line)| (*number, opener.open(line).1.to_vec()));
        let inner = inner.collect();
        (envelope, inner)
    };
    let mut layers: Vec<(Envelope, Vec<Line>)> = vec![opened(Envelope::default())];
    if let Some(field) = message_field(&lines) {
        layers.push(opened(Envelope {
            json_field: Some(field),
            prefixes: Vec::new(),
        }));
    }
    for _ in Prefix::ALL {
        let (envelope, inner) = &layers[layers.len() - 1];
        let is_usual = |prefix: &Prefix| is_mostly(inner, |line| prefix.strip(line).is_some());
        let Some(prefix) = Prefix::ALL.into_iter().find(is_usual) else {
            break;
        };
        let mut envelope = envelope.clone();
        envelope.prefixes.push(prefix);
        layers.push(opened(envelope));
    }
    layers
}

fn is_mostly(lines: &[Line], test: impl Fn(&[u8]) -> bool) -> bool {
    lines.iter().filter(|(_, line)| test(line)).count() * 2 > lines.len()
}

fn texts(lines: &[Line]) -> impl Iterator<Item = &[u8]> {
    lines.iter().map(|(_, line)| &line[..])
}

/// The JSON field that holds a log line. None if the JSON has a key and a size of its own.
fn message_field(lines: &[Line]) -> Option<String> {
    let names = Picker::names(texts(lines));
    let positions = naming::positions(&names, &Columns::default(), &Sample::default());
    let is_parsed = [Role::Key, Role::Size].map(|role| positions[role as usize].is_some());
    let mut fields = MESSAGE_FIELDS.into_iter().map(String::from);
    fields.find(|field| names.contains(field) && is_parsed != [true; 2])
}

/// The candidate formats for lines without an envelope, the likeliest first.
fn candidates(lines: &[Line], options: &Options) -> Result<Vec<Detection>> {
    if let Some(LogFormat(pattern)) = &options.log_format {
        return Ok(vec![given(pattern, lines)]);
    }
    let columns = &options.columns;
    let is_object = |line: &[u8]| json::object_in(line).is_some();
    if is_mostly(lines, is_object) {
        return Ok(Vec::from_iter(json_lines(lines, columns)));
    }
    if columns.numbered().is_some() {
        return Ok(Vec::from_iter(numbered_table(lines, columns)));
    }
    let table = table(lines, columns)?;
    let header = table.as_ref().and_then(|table| table.format.header());
    // A title may hold a column's name by chance, but hardly two.
    let is_table_likelier = header.is_some_and(|header| header.known > 1);
    let log = columns.is_empty().then(|| guessed(lines)).flatten();
    let is_log_likelier = log
        .as_ref()
        .is_some_and(|log| log.format.binding.has(Role::Size));
    // A program's own messages may outnumber its requests.
    let json = (texts(lines).any(is_object))
        .then(|| json_lines(lines, columns))
        .flatten();
    let all = if is_log_likelier && !is_table_likelier {
        [log, table, json]
    } else {
        [table, log, json]
    };
    Ok(all.into_iter().flatten().collect())
}

fn detection(
    name: &'static str,
    title: &'static str,
    fields: String,
    pattern: Pattern,
) -> Detection {
    Detection {
        format: Format {
            name,
            title,
            fields,
            envelope: Envelope::default(),
            binding: naming::pattern_binding(&pattern),
            syntax: Syntax::Pattern(pattern),
        },
        example: None,
        warnings: Vec::new(),
    }
}

fn guessed(lines: &[Line]) -> Option<Detection> {
    let lines: Vec<_> = texts(lines)
        .filter(|line| !line.starts_with(b"#"))
        .collect();
    let guess = guess::guess(&lines)?;
    Some(Detection {
        warnings: guess.warnings,
        ..detection(
            guess.known.name,
            guess.known.title,
            guess.text,
            guess.pattern,
        )
    })
}

fn given(pattern: &Pattern, lines: &[Line]) -> Detection {
    let read = |pattern| detection("custom", "log of the given format", String::new(), pattern);
    let [exact, padded] = [pattern.clone(), pattern.clone().padded()].map(read);
    let fitted = |detection: &Detection| Trial::run(&detection.format, lines).exact;
    // Two spaces in a row are an empty field, unless the lines fit as well with them as padding.
    let has_runs = texts(lines).any(|line| line.windows(2).any(|pair| pair == b"  "));
    let is_padded = has_runs && fitted(&padded) >= fitted(&exact);
    let mut detection = if is_padded { padded } else { exact };
    let binding = &detection.format.binding;
    let key = binding.positions[Role::Key as usize].map(|at| pattern.names().swap_remove(at));
    if matches!(key.as_deref(), Some("uri" | "document_uri")) && !binding.has(Role::Query) {
        detection.warnings.push(
            "the format has the path without the query, which merges different objects and \
             overstates hits"
                .into(),
        );
    }
    detection
}

/// The format of a table or of JSON with these field names. None if no field is the key.
fn named(
    (name, title): (&'static str, &'static str),
    names: &[String],
    (columns, sample): (&Columns, &Sample),
    syntax: Syntax,
) -> Option<Detection> {
    let mut warnings = Vec::new();
    let mut binding = match columns.numbered() {
        Some(positions) => naming::binding(names, positions, sample),
        None => naming::named_fields(names, columns, sample, &mut warnings),
    };
    binding.decimal_comma = matches!(&syntax, Syntax::Table(header) if header.delimiter == b';');
    let pairs = Role::choosable().zip(binding.positions);
    let pairs = pairs
        .filter_map(|(role, at)| Some(format!("{}={}", role.name(), names[at?].escape_debug())));
    let format = Format {
        name,
        title,
        fields: pairs.collect::<Vec<_>>().join(","),
        envelope: Envelope::default(),
        syntax,
        binding,
    };
    format.binding.has(Role::Key).then_some(Detection {
        format,
        example: None,
        warnings,
    })
}

fn json_lines(lines: &[Line], columns: &Columns) -> Option<Detection> {
    let names = Picker::names(texts(lines));
    columns.find(&names)?;
    let mut picker = Picker::new(&names);
    let rows = texts(lines).filter_map(|line| picker.row(line).map(Row::to_vec).ok());
    let sample = Sample(rows.collect());
    let mut detection = named(
        ("json", "JSON lines"),
        &names,
        (columns, &sample),
        Syntax::Json(Vec::new()),
    )?;
    let positions = detection.format.binding.positions;
    let picked = |(at, name)| {
        if positions.contains(&Some(at)) {
            name
        } else {
            String::new()
        }
    };
    detection.format.syntax = Syntax::Json(names.into_iter().enumerate().map(picked).collect());
    Some(detection)
}

fn table(lines: &[Line], columns: &Columns) -> Result<Option<Detection>> {
    let mut finder = HeaderFinder::default();
    let mut best: Option<Detection> = None;
    let known = |detection: &Detection| detection.format.header().map_or(0, |header| header.known);
    for (number, line) in lines.iter().take(SEARCHED_LINES) {
        let header = finder.header(line, *number, columns);
        let better = header.filter(|header| header.known > best.as_ref().map_or(0, known));
        best = better
            .and_then(|header| under(header, lines, columns))
            .or(best);
        if best.as_ref().map_or(0, known) > 1 {
            break;
        }
    }
    if let Some(Detection { format, .. }) = &best
        && let Some(Header { names, line, .. }) = format.header()
    {
        let is_twice = |name: &&String| {
            let same = names
                .iter()
                .filter(|other| role::simplify(other) == role::simplify(name));
            same.count() > 1
        };
        let roles = Role::all()
            .zip(format.binding.positions)
            .take(Role::Status as usize + 1);
        let taken = roles.filter(|(role, _)| !columns.settles(*role));
        if let Some(name) = taken.filter_map(|(_, at)| names.get(at?)).find(is_twice) {
            bail!(
                "line {line}: two columns are named {}; choose by number, as in --columns key=2,size=3",
                field::quote(name.as_bytes())
            );
        }
    }
    Ok(best)
}

/// The format of the table that has this header.
fn under(mut header: Header, lines: &[Line], columns: &Columns) -> Option<Detection> {
    let below = lines
        .iter()
        .filter(|(number, line)| *number > header.line && !line.starts_with(b"#"));
    // CloudFront separates names by spaces and values by tabs.
    if header.is_w3c && below.clone().take(1).any(|(_, line)| line.contains(&b'\t')) {
        header.delimiter = b'\t';
    }
    let mut cells = Cells::new(header.delimiter);
    let rows = below.filter_map(|(_, line)| Some(header.row(&mut cells, line, 0).ok()??.to_vec()));
    let sample = Sample(rows.collect());
    let kind = if header.is_w3c {
        ("w3c", "W3C log")
    } else {
        ("table", "table")
    };
    named(
        kind,
        &header.names.clone(),
        (columns, &sample),
        Syntax::Table(header),
    )
}

/// A table whose columns are given by number. The first line is a header only if it does not parse
/// as a row.
fn numbered_table(lines: &[Line], columns: &Columns) -> Option<Detection> {
    let mut finder = HeaderFinder::default();
    let searched = lines.iter().take(SEARCHED_LINES);
    let mut w3c = searched.filter_map(|(number, line)| finder.header(line, *number, columns));
    if let Some(header) = w3c.find(|header| header.is_w3c) {
        return under(header, lines, columns);
    }
    let (number, first) = lines.first()?;
    let header = finder.numbered(first, *number, columns.numbered()?)?;
    let without = Header {
        line: 0,
        names: (1..=header.names.len()).map(|at| at.to_string()).collect(),
        ..header
    };
    let without = under(without, lines, columns)?;
    let is_row = without.format.parser().parse(first).is_ok();
    if is_row {
        Some(without)
    } else {
        under(header, lines, columns)
    }
}

fn is_store_log(line: &[u8]) -> bool {
    let actions = ["RELEASE", "SWAPOUT", "SWAPIN", "CREATE", "SO_FAIL"];
    let mut words = field::words(line).skip(1);
    let second = words.next().unwrap_or_default();
    actions.iter().any(|action| second == action.as_bytes()) && words.count() > 8
}

/// Why no format fits, and what to do about it.
fn refusal(head: &[u8], lines: &[Line], options: &Options) -> String {
    let (number, first) = &lines[0];
    let found = format!("line {number} is {}", field::quote(first));
    let has_only_url = |line: &[u8]| {
        let mut words = field::words(line);
        let has_number = |word: &[u8]| {
            let value = field::split_once(word, b'=').filter(|_| !sample::is_url(word));
            field::integer(value.map_or(word, |(_, value)| value)).is_some()
        };
        words.clone().any(sample::is_url) && !words.any(has_number)
    };
    let json_names = Picker::names(texts(lines));
    if head.contains(&0) {
        "this is a binary file, and not oracleGeneral".into()
    } else if !json_names.is_empty() {
        format!(
            "no field of this JSON is known as the URL, or one that --columns names is missing; it \
             has {}. Name them, as in --columns key=link,size=octets",
            field::quote(json_names.join(" ").as_bytes())
        )
    } else if matches!(first.trim_ascii(), [b'{', ..] | [b'['] | [b'[', b'{', ..]) {
        format!(
            "this JSON is no series of objects, one for each request; {found}. If they are in a \
             list named NAME, `jq -c '.NAME[]'` writes them so"
        )
    } else if options.columns.numbered().is_some() {
        format!("there are fewer columns than --columns counts; {found}")
    } else if !options.columns.is_empty() {
        format!("no header has a key column and all the columns that --columns names; {found}")
    } else if is_mostly(lines, has_only_url) {
        format!(
            "these lines have a URL but no status and no size, as in a referrer log; {found}. Give \
             the access log, or describe this one with --log-format to count objects alone"
        )
    } else {
        format!(
            "this is not a Squid, common or other known access log, `time id size` text, or a \
             table whose header names a key; {found}. For a log, give the proxy's own format \
             string with --log-format. For a table, name the columns, as in \
             --columns key=link,size=octets or --columns time=1,key=2,size=3"
        )
    }
}
