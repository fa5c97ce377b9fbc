//! The trial's own judgement: what it draws, and that each check can fail.

use std::collections::BTreeSet;

use clap::ValueEnum;
use serde_json::json;

use super::check::check;
use super::record::{Claim, Load, Record, Sample, Side};
use super::scenario::{Feature, Proxy, Scenario};
use super::site::{Id, Kind, Site};
use super::status::{Reading, Spans, spared};
use super::traffic::{Ask, Request, Visitor};
use super::verdict::{confirm, smallest};
use crate::http::{Head, Response};

fn load(requests: f64, bytes: f64) -> Load {
    Load { requests, bytes }
}

#[test]
fn fifty_seeds_draw_every_feature_of_each_proxy() {
    for &proxy in Proxy::value_variants() {
        let drawn: BTreeSet<_> = (1..=50)
            .flat_map(|seed| Scenario::draw(proxy, seed).features)
            .collect();
        let all = Feature::value_variants().iter().copied();
        assert_eq!(drawn, all.filter(|it| it.chance(proxy) > 0).collect());
    }
}

#[test]
fn a_reply_is_bad_if_its_object_version_variant_range_or_length_is() {
    let site = Site::new(&Scenario::draw(Proxy::Nginx, 1));
    let (mut object, other) = (
        site.object(Id(Kind::Large, 1)),
        site.object(Id(Kind::Large, 2)),
    );
    object.varies = true;
    let request = Request {
        object,
        ask: Ask::Range(10..90),
        variant: 1,
        visitor: Visitor::Regular,
    };
    let is_right = |status, version: u64, stated: &str, body: Vec<&[u8]>| {
        let head = format!("-\nX-Version: {version}\nContent-Range: bytes {stated}/1\n\n");
        let head = Head::read(&mut head.as_bytes()).unwrap().unwrap();
        let body = body.concat();
        check(&site, &request, &Response { status, head, body }, 3..=4).is_ok()
    };
    let body = |version, variant, range| object.content(version, variant, range).collect();
    assert!(is_right(206, 3, "10-89", body(3, 1, 10..90)));
    assert!(is_right(200, 4, "", body(4, 1, 0..object.size)));

    assert!(!is_right(503, 3, "10-89", body(3, 1, 10..90)));
    assert!(!is_right(304, 3, "10-89", Vec::new()));
    assert!(!is_right(
        206,
        3,
        "10-89",
        other.content(3, 1, 10..90).collect()
    ));
    assert!(!is_right(206, 2, "10-89", body(2, 1, 10..90)));
    assert!(!is_right(206, 3, "10-89", body(4, 1, 10..90)));
    assert!(!is_right(206, 3, "10-89", body(3, 2, 10..90)));
    assert!(!is_right(206, 3, "11-90", body(3, 1, 10..90)));
    for range in [11..91, 10..89, 10..91] {
        assert!(!is_right(206, 3, "10-89", body(3, 1, range)));
    }
}

/// A record whose sides are identical, with a demand of 10,000 requests and bytes.
fn even() -> Record {
    let side = Side {
        samples: vec![Sample {
            stored_bytes: 1000,
            memory_bytes: 1000,
            ..Sample::default()
        }],
        origin: load(1000.0, 1000.0),
        ..Side::default()
    };
    let demand = load(1e4, 1e4);
    let claim = Claim {
        demand,
        ..Claim::default()
    };
    Record {
        stock: side.clone(),
        subject: side.clone(),
        control: Some(side),
        demand,
        pace: 1.0,
        has_plugin: false,
        is_full: true,
        at_fill: None,
        status: Some(claim),
        status_unknown: None,
        status_later: claim,
        disagreement: None,
        was_simulated: true,
        promise: Ok(claim),
    }
}

fn broken_rules(first: &Record, second: &Record) -> Vec<u8> {
    let scenario = Scenario::draw(Proxy::Squid, 1);
    let mut over = first.figures(scenario.proxy);
    over.retain(|figure| figure.is_over());
    let (broken, _) = confirm(over, first, second, &scenario);
    broken.iter().map(|figure| figure.rule).collect()
}

#[test]
fn each_rule_holds_up_to_its_limit_and_no_further() {
    type Change = fn(&mut Record, u16);
    let cases: [(u8, u16, Change); 9] = [
        (1, 0, |it, by| {
            it.subject.faults = (0..by.into()).map(|at| (at, String::new())).collect()
        }),
        (1, 0, |it, by| it.subject.crash = (by > 0).then(String::new)),
        (2, 10, |it, by| it.subject.origin.requests += f64::from(by)),
        (2, 10, |it, by| it.subject.origin.bytes += f64::from(by)),
        (3, 50, |it, by| {
            it.subject.samples[0].stored_bytes += u64::from(by)
        }),
        (3, 50, |it, by| {
            it.subject.samples[0].memory_bytes += u64::from(by)
        }),
        (4, 150, |it, by| {
            it.status.as_mut().unwrap().seen.bytes = by.into()
        }),
        (4, 150, |it, by| it.status_later.stated.requests = by.into()),
        (5, 200, |it, by| {
            it.promise.as_mut().unwrap().stated.requests = by.into()
        }),
    ];
    for (rule, limit, change) in cases {
        for (by, expected) in [(limit, vec![]), (limit + 1, vec![rule])] {
            let mut record = even();
            change(&mut record, by);
            assert_eq!(
                broken_rules(&record, &record),
                expected,
                "rule {rule} at {by}"
            );
        }
    }
}

#[test]
fn noise_or_a_second_run_excuses_a_figure_but_not_replies_that_stock_always_serves() {
    let mut worse = even();
    worse.subject.origin.requests += 20.0;
    assert!(broken_rules(&worse, &even()).is_empty());
    let mut noisy = worse.clone();
    noisy.control.as_mut().unwrap().origin.requests -= 15.0;
    assert!(broken_rules(&worse, &noisy).is_empty());

    let mut cut_off = even();
    cut_off.subject.faults = [1, 2].map(|at| (at, String::new())).into();
    assert_eq!(broken_rules(&cut_off, &even()), [1]);
}

#[test]
fn status_is_summed_over_caches_and_compared_only_within_spans() {
    let known = json!({"spared": {"requests": -3, "bytes": 40}});
    let unknown = json!({"spared": null, "gain_unknown": "purges"});
    assert_eq!(
        spared(&json!({"caches": [known, known]})),
        Ok(load(-6.0, 80.0))
    );
    assert_eq!(
        spared(&json!({"caches": [known, unknown]})),
        Err("purges".into())
    );

    let reading = |stated, seen| Reading {
        stated: Ok(load(stated, 0.0)),
        seen: load(seen, 0.0),
        demand: Load::default(),
    };
    let mut spans = Spans::new();
    spans.end(reading(10.0, 11.0));
    spans.begin(reading(500.0, 20.0));
    spans.end(reading(505.0, 22.0));
    let claim = spans.while_governing.unwrap();
    assert_eq!((claim.stated.requests, claim.seen.requests), (15.0, 13.0));
}

#[test]
fn a_failure_shrinks_to_the_features_that_cause_it() {
    let mut scenario = Scenario::draw(Proxy::Nginx, 5);
    let causes = BTreeSet::from([Feature::UseStale, Feature::Outage]);
    scenario.features.extend(&causes);
    assert!(scenario.features.len() > 10);
    assert_eq!(
        smallest(&scenario, |it| it.features.is_superset(&causes)).features,
        causes
    );
}
