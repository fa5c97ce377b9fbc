//! Lines that are out of time order are sorted, or else the summary says that they were not.

use serde_json::json;

use crate::support::*;

#[test]
fn a_log_that_is_newest_first_or_joined_from_servers_gives_the_figures_of_the_sorted_one() {
    let rows = workload(3000);
    let sorted = quick(combined(&rows));
    let server = |number| -> Vec<_> { rows.iter().copied().skip(number).step_by(3).collect() };
    let servers = [0, 1, 2].map(|number| combined(&server(number)));
    let newest_first: Vec<_> = rows.iter().copied().rev().collect();
    let folder = Folder::new()
        .and("joined", servers.concat())
        .and("a", &servers[0])
        .and("b", &servers[1])
        .and("c", &servers[2])
        .and("reversed", combined(&newest_first));
    for (files, warning) in [
        ("joined", "several servers"),
        ("a b c", "several servers"),
        ("reversed", "newest first"),
    ] {
        let report = folder.json(&format!("{files} {QUICK}"));
        assert_eq!(results(&report), results(&sorted), "{files}");
        assert_says(&report["warnings"], warning);
    }
    // Without a temporary file, requests are replayed as they are read.
    let streamed = "--policy lru --capacity 1MB";
    assert_eq!(
        results(&folder.json(&format!("joined {streamed}"))),
        results(&Folder::with(combined(&rows)).json(&format!("trace {streamed}")))
    );

    let piped = with_stdin(
        folder.command("- --policy lru"),
        servers.concat().as_bytes(),
    );
    assert_says(succeeded(piped), "were replayed as they came");
}

#[test]
fn times_that_are_no_dates_and_a_few_late_lines_keep_their_order() {
    let mut rows = workload(3000);
    let in_order = quick(plain(&rows));
    rows.iter_mut().for_each(|row| row.seconds %= 1000);
    let restarting = quick(plain(&rows));
    assert_eq!(results(&restarting), results(&in_order));
    assert_says(&restarting["warnings"], "the times are no dates");

    let mut rows = workload(3000);
    (rows.iter_mut().skip(500).step_by(50)).for_each(|row| row.seconds -= 400);
    let with_downloads = quick(combined(&rows));
    assert_eq!(ratios(&with_downloads), ratios(&in_order));
    assert_eq!(with_downloads["warnings"], json!([]));
}
