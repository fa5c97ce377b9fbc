//! The incidents of a scenario, and when they happen.

use super::scenario::{Feature, Proxy, Scenario, between, one_of};
use super::site::{BAN_GROUPS, Health};
use super::soak;

/// The share of a run for which the origin or the daemon is away: 2 seconds of 16.
const ABSENCE: f64 = 0.125;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Incident {
    Origin(Health),
    /// Varnish learns that the origin is down, as from a probe.
    OriginFoundSick,
    Reload,
    /// Resizes the cache to this multiple of its first size.
    Resize(f64),
    Ban(u64),
    /// Purges the images whose number ends in this digit.
    PurgeByName(u64),
    DeleteFiles,
    KillDaemon,
    StartDaemon,
    FreezeDaemon,
    ThawDaemon,
    Policy(&'static str),
    Mode(&'static str),
    Detach,
}

/// The incidents in order, each with the share of the requests that precede it. Most come after the
/// cache has filled.
pub fn incidents(scenario: &Scenario) -> Vec<(f64, Incident)> {
    use Incident::*;
    let mut all = Vec::new();
    for &feature in &scenario.features {
        let mut rng = scenario.rng(&format!("incident {feature}"));
        let at = between(&mut rng, 0.4, 0.75);
        let later = at + ABSENCE;
        match feature {
            Feature::Outage => all.extend([
                (
                    at,
                    Origin(one_of(&mut rng, [Health::Failing, Health::Silent])),
                ),
                (at + ABSENCE / 3.0, OriginFoundSick),
                (later, Origin(Health::Up)),
            ]),
            // Early, so that it cannot end an outage.
            Feature::SlowOrigin => all.extend([
                (at / 3.0, Origin(Health::Slow)),
                (at / 3.0 + ABSENCE, Origin(Health::Up)),
            ]),
            Feature::Reload => all.push((at, Reload)),
            Feature::Resize => {
                all.push((at - 0.15, Resize(one_of(&mut rng, [0.5, 0.7, 2.0, 8.0]))))
            }
            Feature::Bans => {
                all.extend([at / 2.0, at, later].map(|at| (at, Ban(rng.u64(..BAN_GROUPS)))))
            }
            // Stock Squid cannot purge all variants of a URL, and would keep what evictd's twin loses.
            Feature::NamePurges
                if scenario.proxy == Proxy::Squid && scenario.has(Feature::Vary) => {}
            Feature::NamePurges => {
                all.extend([at / 2.0, at].map(|at| (at, PurgeByName(rng.u64(..10)))))
            }
            Feature::DeletedFiles => all.push((at - 0.1, DeleteFiles)),
            Feature::DaemonKilled => all.extend([(at, KillDaemon), (later, StartDaemon)]),
            Feature::Watch | Feature::Off => {
                let mode = if feature == Feature::Off {
                    "off"
                } else {
                    "watch"
                };
                match rng.u8(..3) {
                    0 if feature == Feature::Watch => {
                        all.extend([(0.0, Mode(mode)), (at, Mode("govern"))])
                    }
                    1 => all.push((at, Mode(mode))),
                    _ => all.extend([(at, Mode(mode)), (later, Mode("govern"))]),
                }
            }
            Feature::Detach => all.push((at, Detach)),
            Feature::Soak => all.extend(soak::incidents()),
            _ => {}
        }
    }
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    all
}
