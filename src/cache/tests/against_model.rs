//! Every policy names the same victims as the brute-force model, whatever comes between.

use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, RngSeed, TestRunner};

use super::model::{Model, Rule};
use super::{cache, evict, key, restarted, settle, spec};
use crate::cache::{Cache, Reason};
use crate::policy::catalog;

#[derive(Clone, Debug)]
enum Step {
    Admit(String, u64, Option<f32>, Option<u8>),
    Hit(String, Option<u64>),
    Size(String, u64),
    Latency(String, f32),
    Remove(String),
    Keep(String),
    Have(String, u64, u32),
    Evict(u64, usize, bool),
    Swap(Rule, bool),
    Age,
    Restart,
}

fn steps(with_swaps: bool) -> impl Strategy<Value = Vec<Step>> {
    let name = || (0..20u8).prop_map(|number| format!("k{number}"));
    // Round numbers make ties, which are where orders go wrong.
    let size = || prop_oneof![select(vec![0, 1, 100, 200, 400, 4096, 5 << 30]), 0..5000u64];
    let latency = || prop_oneof![select(vec![0.0, 50.0, 200.0]), 0.0..1000f32];
    let step = prop_oneof![
        60 => (name(), size(), option::of(latency()), option::of(0..4u8)).prop_map(|(k, size, ms, origin)| Step::Admit(k, size, ms, origin)),
        60 => name().prop_map(|k| Step::Hit(k, None)),
        20 => (name(), size()).prop_map(|(k, bytes)| Step::Hit(k, Some(bytes))),
        10 => (name(), size()).prop_map(|(k, size)| Step::Size(k, size)),
        10 => (name(), latency()).prop_map(|(k, ms)| Step::Latency(k, ms)),
        6 => name().prop_map(Step::Remove),
        20 => name().prop_map(Step::Keep),
        6 => (name(), size(), 1..6u32).prop_map(|(k, size, refs)| Step::Have(k, size, refs)),
        24 => (0..6000u64, 1..4usize, any::<bool>()).prop_map(|(bytes, max, stored)| Step::Evict(bytes, max, stored)),
        4 => (select(Rule::all()), any::<bool>()).prop_map(|(rule, admission)| Step::Swap(rule, admission)),
        10 => Just(Step::Age),
        1 => Just(Step::Restart),
    ];
    let step = step.prop_filter("swaps are off", move |step| {
        with_swaps || !matches!(step, Step::Swap(..))
    });
    proptest::collection::vec(step, 0..400)
}

fn apply(step: Step, cache: &mut Cache, model: &mut Model) -> Result<(), TestCaseError> {
    match step {
        Step::Admit(name, size, latency, Some(origin)) => {
            super::admit_from(cache, &name, size, latency, &[origin]);
            model.admit(&name, size, latency);
            model.fetched(&name, origin);
        }
        Step::Admit(name, size, latency, None) => {
            cache.admit(key(&name), size, latency).unwrap();
            model.admit(&name, size, latency);
        }
        Step::Hit(name, bytes) => {
            cache.hit(key(&name), bytes);
            model.hit(&name, bytes);
        }
        Step::Size(name, size) => {
            cache.resize(key(&name), size);
            model.resize(&name, size);
        }
        Step::Latency(name, ms) => {
            cache.set_latency(key(&name), ms);
            model.set_latency(&name, ms);
        }
        Step::Remove(name) => {
            cache.remove(key(&name), Reason::Other);
            model.remove(&name);
        }
        Step::Keep(name) => {
            cache.keep(key(&name));
            model.keep(&name);
        }
        Step::Have(name, size, refs) => {
            cache.have(key(&name), size, Some(refs)).unwrap();
            model.have(&name, size, refs);
        }
        Step::Evict(mut wanted, max, stored) => {
            let victims = evict(cache, wanted, max, stored);
            for victim in &victims {
                prop_assert!(wanted > 0, "{victim} is one too many");
                wanted = wanted.saturating_sub(
                    model
                        .evict(victim, wanted, stored)
                        .map_err(TestCaseError::fail)?,
                );
            }
            prop_assert!(
                victims.len() == max
                    || (victims.len() < max && (wanted == 0 || model.items.is_empty()))
            );
        }
        Step::Swap(rule, admission) => {
            cache.swap(&spec(&rule.spec(admission)));
            model.swap(rule, admission);
        }
        Step::Age => {
            for name in model.age() {
                cache.remove(key(&name), Reason::Other);
            }
            cache.age();
        }
        Step::Restart => *cache = restarted(cache),
    }
    settle(cache);
    Ok(())
}

fn agree(rule: Rule, admission: bool, steps: Vec<Step>) -> Result<(), TestCaseError> {
    let (mut cache, mut model) = (cache(&rule.spec(admission)), Model::new(rule, admission));
    for step in steps {
        apply(step, &mut cache, &mut model)?;
        prop_assert_eq!(
            cache.bytes(),
            model.items.iter().map(|item| item.size).sum::<u64>()
        );
    }
    for item in &model.items {
        prop_assert_eq!(
            cache.explain(key(&item.key)).map(|known| known.refs),
            Some(item.refs),
            "{}",
            &item.key
        );
    }
    apply(
        Step::Evict(u64::MAX, usize::MAX, false),
        &mut cache,
        &mut model,
    )
}

fn check(with_swaps: bool) {
    for (seed, rule) in (0..).zip(Rule::all()) {
        let config = Config {
            cases: 40,
            // The default generator is very slow without optimisation.
            rng_algorithm: RngAlgorithm::XorShift,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            ..Config::default()
        };
        let inputs = (any::<bool>(), steps(with_swaps));
        let result = TestRunner::new(config)
            .run(&inputs, |(admission, steps)| agree(rule, admission, steps));
        result.unwrap_or_else(|failure| panic!("starting from {rule:?}: {failure}"));
    }
}

#[test]
fn each_policy_names_the_models_victims() {
    check(false);
}

#[test]
fn the_models_victims_are_named_across_swaps() {
    check(true);
}

#[test]
fn the_model_knows_every_fixed_policy() {
    let modelled: Vec<_> = Rule::all()
        .iter()
        .map(|rule| spec(&rule.spec(false)).name())
        .collect();
    for entry in catalog()
        .iter()
        .filter(|entry| !spec(entry.name).needs_model())
    {
        assert!(
            modelled.contains(&entry.name),
            "{} has no model",
            entry.name
        );
    }
}
