//! Progress bars on standard error. They draw nothing unless that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn reading(bytes: Option<u64>) -> ProgressBar {
    match bytes {
        Some(bytes) => bar(bytes, "reading   {wide_bar} {percent:>3}%, {eta} left "),
        None => bar(0, "reading {binary_bytes} at {binary_bytes_per_sec}"),
    }
}

pub fn studying(requests: u64) -> ProgressBar {
    bar(requests, "statuses  {wide_bar} {percent:>3}%, {eta} left ")
}

pub fn replaying(requests: u64) -> ProgressBar {
    bar(requests, "replaying {wide_bar} {percent:>3}%, {eta} left ")
}

fn bar(length: u64, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates above are valid");
    ProgressBar::new(length)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}
