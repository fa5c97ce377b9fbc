//! Files as editors, spreadsheets and Windows save them give the clean file's figures.

use crate::support::*;

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn each_line(text: &str, change: impl Fn(&str) -> String) -> String {
    text.lines().map(|line| change(line) + "\n").collect()
}

#[test]
fn encodings_line_endings_case_and_titles_change_nothing() {
    let rows = workload(400);
    for text in [csv(&rows), squid(&rows), combined(&rows), plain(&rows)] {
        let clean = quick(&text);
        let marked = format!("\u{feff}{text}");
        for (variant, content) in [
            ("byte-order mark", marked.clone().into_bytes()),
            (
                "UTF-16LE",
                utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
            ),
            ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
            ("UTF-16 unmarked", utf16(&text, u16::to_le_bytes)),
            ("compressed UTF-16", gzip(&utf16(&marked, u16::to_le_bytes))),
            ("CRLF", text.replace('\n', "\r\n").into_bytes()),
            ("CR", text.replace('\n', "\r").into_bytes()),
            ("upper case", text.to_uppercase().into_bytes()),
            ("lower case", text.to_lowercase().into_bytes()),
            (
                "blank lines",
                format!("\n \n{}\n", text.replace('\n', "\n\n")).into_bytes(),
            ),
            (
                "padding",
                each_line(&text, |line| format!("  {line} ")).into_bytes(),
            ),
            (
                "title",
                format!("Traffic by key, March\n\n{text}").into_bytes(),
            ),
            (
                "comments",
                format!("# exported\n{text}# end\n").into_bytes(),
            ),
            ("no final newline", text.trim_end().into()),
        ] {
            assert_eq!(
                results(&quick(content)),
                results(&clean),
                "{variant} of {:.60}",
                text
            );
        }
    }
}

#[test]
fn spreadsheet_habits_change_nothing() {
    let text = csv(&workload(400));
    let clean = quick(&text);
    let (header, body) = text.split_once('\n').unwrap();
    for (variant, content) in [
        ("semicolons", text.replace(',', ";")),
        ("decimal commas", text.replace(',', ";").replace('.', ",")),
        (
            "separator hint",
            format!("sep=;\n{}", text.replace(',', ";")),
        ),
        ("pipes", text.replace(',', "|")),
        ("spaces", text.replace(',', "  ")),
        ("space after commas", text.replace(',', ", ")),
        (
            "quotes",
            each_line(&text, |line| format!("\"{}\"", line.replace(',', "\",\""))),
        ),
        (
            "columns reversed",
            each_line(&text, |line| line.rsplit(',').collect::<Vec<_>>().join(",")),
        ),
        (
            "empty cells around",
            each_line(&text, |line| format!(",{line},,")),
        ),
        ("empty rows", text.replace('\n', "\n,,,\n")),
        (
            "other names",
            format!("Timestamp,URL,Size (bytes),Latency (ms)\n{body}"),
        ),
        ("header as a comment", format!("# {text}")),
        ("header repeated", format!("{header}\n\u{feff}{text}")),
        (
            "notes of two lines",
            format!(
                "note,{header}\n{}",
                each_line(body, |line| format!("\"a,\nb\",{line}"))
            ),
        ),
    ] {
        assert_eq!(results(&quick(content)), results(&clean), "{variant}");
    }
}

#[test]
fn a_last_line_cut_anywhere_is_reported() {
    let rows = workload(20);
    for text in [csv(&rows), squid(&rows), common(&rows, ""), plain(&rows)] {
        let last = text.trim_end().rfind('\n').unwrap() + 1;
        for end in (last + 1..text.len()).step_by(3) {
            assert_says(&quick(&text[..end])["warnings"], "cut off");
        }
    }
    let binary = oracle(&rows);
    assert_says(
        &quick(&binary[..binary.len() - 5])["warnings"],
        "record 20, the last, is cut off",
    );
}
