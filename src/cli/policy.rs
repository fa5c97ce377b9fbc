//! `evictd policy`.

use evictd_protocol::Query;

use super::setting::Target;
use crate::policy::Spec;

/// Show or swap the policy
///
/// A swap loses no object, count or connection, and the new policy ranks by the history already
/// gathered. It lasts through reloads and restarts, until the configured policy of that cache is
/// itself changed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd policy
  evictd policy auto:goal=bytes
  evictd policy luv:lambda=0.0001,goal=latency --cache default")]
pub struct Args {
    /// The new policy, as name[:key=value,...]; `evictd policies` lists them
    spec: Option<Spec>,

    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    match args.spec.map(|spec| spec.to_string()) {
        Some(spec) => args.target.change(|all| Query::Policy {
            spec: Some(&spec),
            all,
        }),
        None => args.target.show(|all| Query::Policy { spec: None, all }),
    }
}
