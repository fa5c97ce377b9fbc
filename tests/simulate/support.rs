//! Runs the simulator on files in a scratch folder, and writes one workload in every format.

use std::fs;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub const EVICTD: &str = env!("CARGO_BIN_EXE_evictd");
/// Flags for a short run whose figures depend on the keys, the sizes and their order.
pub const QUICK: &str = "--policy lru --policy gdsf --capacity 10% --ideal";

pub struct Folder(pub TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A folder with one file, named `trace`.
    pub fn with(content: impl AsRef<[u8]>) -> Self {
        Self::new().and("trace", content)
    }

    pub fn and(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(EVICTD);
        command
            .current_dir(&self.0)
            .arg("simulate")
            .args(arguments.split_whitespace());
        command
    }

    pub fn text(&self, arguments: &str) -> String {
        succeeded(self.command(arguments).output().unwrap())
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{arguments} --json"))).unwrap()
    }

    /// A quick run on the file `trace` with `--log-format`, whose value may contain spaces.
    pub fn with_format(&self, format: &str) -> Command {
        let mut command = self.command(&format!("trace {QUICK} --json"));
        command.args(["--log-format", format]);
        command
    }

    /// The message of a run that must fail in an orderly way.
    pub fn error(&self, arguments: &str) -> String {
        failed(self.command(arguments).output().unwrap())
    }
}

pub fn succeeded(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

pub fn failed(output: Output) -> String {
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{}: {message}",
        output.status
    );
    assert!(output.stdout.is_empty());
    message
}

pub fn with_stdin(mut command: Command, input: &[u8]) -> Output {
    let piped = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    // It may refuse the input before it has read all of it.
    let _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

pub fn quick(content: impl AsRef<[u8]>) -> Value {
    Folder::with(content).json(&format!("trace {QUICK}"))
}

pub fn quick_with_format(content: impl AsRef<[u8]>, format: &str) -> Value {
    let output = Folder::with(content).with_format(format).output().unwrap();
    serde_json::from_str(&succeeded(output)).unwrap()
}

pub fn results(report: &Value) -> &[Value] {
    report["results"].as_array().unwrap()
}

/// The results without delay savings, which not every format can give.
pub fn ratios(report: &Value) -> Vec<[&Value; 4]> {
    let fields = ["capacity", "requests", "hit_ratio", "byte_hit_ratio"];
    results(report)
        .iter()
        .map(|result| fields.map(|field| &result[field]))
        .collect()
}

#[track_caller]
pub fn assert_says(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "expected {words:?} in: {text}");
}

#[derive(Clone, Copy)]
pub struct Row {
    pub seconds: u32,
    pub key: u64,
    pub size: u64,
    pub latency_ms: f32,
}

/// Skewed popularity, and sizes over three orders of magnitude.
pub fn workload(requests: u32) -> Vec<Row> {
    let mut random = fastrand::Rng::with_seed(3);
    let row = |seconds| {
        let key = (f64::from(requests) / 2.0).powf(random.f64()) as u64;
        let mut traits = fastrand::Rng::with_seed(key);
        let size = 2f64.powf(7.0 + 10.0 * traits.f64()) as u64;
        Row {
            seconds,
            key,
            size,
            latency_ms: f32::from(traits.u16(1..3000)),
        }
    };
    (0..requests).map(row).collect()
}

pub fn csv(rows: &[Row]) -> String {
    let line = |row: &Row| {
        format!(
            "{}.5,{},{},{}\n",
            row.seconds, row.key, row.size, row.latency_ms
        )
    };
    "time,key,size,latency_ms\n".to_owned() + &rows.iter().map(line).collect::<String>()
}

pub fn plain(rows: &[Row]) -> String {
    rows.iter()
        .map(|row| format!("{} {} {}\n", row.seconds, row.key, row.size))
        .collect()
}

pub fn squid_line(seconds: u32, elapsed_ms: f32, result: &str, size: u64, request: &str) -> String {
    let time = 1_700_000_000 + seconds;
    format!(
        "{time}.250 {elapsed_ms:>6} 192.0.2.1 {result} {size} {request} - HIER_DIRECT/192.0.2.9 text/html\n"
    )
}

pub fn squid(rows: &[Row]) -> String {
    let request = |row: &Row| format!("GET http://site.example/{}", row.key);
    rows.iter()
        .map(|row| {
            squid_line(
                row.seconds,
                row.latency_ms,
                "TCP_MISS/200",
                row.size,
                &request(row),
            )
        })
        .collect()
}

/// The common log format, with `extra` after each line's size.
pub fn common(rows: &[Row], extra: &str) -> String {
    let line = |&Row {
                    seconds, key, size, ..
                }: &Row| {
        let clock = format!(
            "{:02}:{:02}:{:02}",
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60
        );
        format!(
            "192.0.2.1 - - [01/Mar/2024:{clock} +0100] \"GET /{key} HTTP/1.1\" 200 {size}{extra}\n"
        )
    };
    rows.iter().map(line).collect()
}

pub fn combined(rows: &[Row]) -> String {
    common(rows, r#" "-" "Agent/1.0 (a \"quoted\" [name])""#)
}

pub fn oracle(rows: &[Row]) -> Vec<u8> {
    let record = |row: &Row| {
        let size = row.size as u32;
        [
            &row.seconds.to_le_bytes()[..],
            &row.key.to_le_bytes(),
            &size.to_le_bytes(),
            &(-1i64).to_le_bytes(),
        ]
        .concat()
    };
    rows.iter().flat_map(record).collect()
}

pub fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(content).unwrap();
    encoder.finish().unwrap()
}
