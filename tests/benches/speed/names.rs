//! What names cost: memory an object, the time to answer a pattern, and the wait of other queries.

use std::time::Instant;

use anyhow::{Result, ensure};
use evictd_testkit::daemon::Daemon;
use evictd_testkit::process::resident_bytes;
use evictd_testkit::workload::skewed_rank;
use fastrand::Rng;

use crate::stalls::{print_waits, worst_waits};
use crate::table::{Series, Table, Target, objects};
use crate::wire::Wire;
use crate::{EVICTD, Plan};

/// A URL of 88 bytes on average, on one of 2,000 sites. A third each are pages with a title of
/// random words, images with a date and a query, and downloads with a SHA-1 digest.
fn url(number: u64) -> String {
    let mut random = Rng::with_seed(number);
    let word = |rank| {
        let mut letters = Rng::with_seed(rank);
        (0..letters.u8(3..10))
            .map(|_| letters.lowercase())
            .collect::<String>()
    };
    let site = word(skewed_rank(&mut random, 2000));
    let [a, b, c, d, e, f] = [(); 6].map(|()| word(skewed_rank(&mut random, 20_000)));
    let (id, year, month) = (
        random.u32(..10_000_000),
        random.u16(2015..2027),
        random.u8(1..13),
    );
    match number % 3 {
        0 => format!("https://www.{site}.com/{a}/articles/{b}-{c}-{d}-{e}-{f}-{id}.html"),
        1 => format!(
            "https://static.{site}.com/uploads/{year}/{month:02}/{a}-{b}-{id}.jpg?width=1280&v={}",
            random.u16(..)
        ),
        _ => format!(
            "https://cdn.{site}.com/depot/{id}/chunk/{:032x}{:08x}",
            random.u128(..),
            random.u32(..)
        ),
    }
}

/// A daemon that holds `count` objects, after as many more have passed through it in random order.
fn filled(count: u64, flags: &[&str]) -> Result<Daemon> {
    let daemon = Daemon::start(EVICTD, &[&["--policy", "size"], flags].concat())?;
    let mut wire = Wire::connect(&daemon.socket())?;
    wire.play_each(0..2 * count, |script, number| {
        script.admit(number);
        script.event("NAME", number, format_args!(" {}", url(number)));
        if number >= count {
            script.trim_after(number);
        }
    })?;
    Ok(daemon)
}

pub fn measure(plan: &Plan, table: &mut Table) -> Result<()> {
    let (count, held) = (plan.sizes[0] as u64, objects(plan.sizes[0]));
    let without_names = resident_bytes(filled(count, &[])?.pid()?)?;
    let daemon = filled(count, &["--names"])?;
    let extra = resident_bytes(daemon.pid()?)?.saturating_sub(without_names);
    let each = Series::of([extra as f64 / count as f64]);
    let text = Series::of([(0..30_000).map(|it| url(it).len() as f64).sum::<f64>() / 30_000.0]);
    let what = format!("memory of a name, {held}");
    table.absolute(
        &what,
        "B",
        &each,
        Some(("its text", &text)),
        Target::AtMost(60.0),
    );

    let (mut seconds, mut waits) = (Series::default(), [Series::default(), Series::default()]);
    for _ in 0..plan.rounds {
        let worst = worst_waits(&daemon, count, || {
            let began = Instant::now();
            let lines = daemon
                .run(&["ls", "*/uploads/2020/*.jpg*"])?
                .lines()
                .count();
            ensure!(lines as u64 > count / 50, "only {lines} objects match");
            seconds.push(began.elapsed().as_secs_f64());
            Ok(())
        })?;
        (waits.iter_mut().zip(worst)).for_each(|(series, wait)| series.push(wait));
    }
    let what = format!("`evictd ls` of a pattern that matches 3% of {held}");
    table.absolute(&what, "s", &seconds, None, Target::AtMost(2.0));
    print_waits(&format!("that listing, {held}"), &waits, table);
    Ok(())
}
