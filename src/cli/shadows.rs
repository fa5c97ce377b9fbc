//! `evictd shadows`.

use evictd_protocol::{Query, Specs};

use super::setting::Target;
use crate::daemon::tuning::Shadows;

/// Show or set the policies that are simulated beside the live one
///
/// A shadow evicts nothing. It follows a sample of the live traffic, and `evictd status` shows the
/// hit ratios that it would have had. Keep lru in the list to see evictd's gain over LRU.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evictd shadows
  evictd shadows lru gdsf s3-fifo
  evictd shadows none --cache default")]
pub struct Args {
    /// The new list, or `none`. Policies that stay on it keep their figures
    #[arg(value_name = "SPEC")]
    specs: Vec<String>,

    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.specs.is_empty() {
        return args.target.show(|all| Query::Shadows {
            specs: Specs(""),
            all,
        });
    }
    let list = Shadows::words(Shadows::parse(args.specs.iter().map(String::as_str))?.specs());
    args.target.change(|all| Query::Shadows {
        specs: Specs(&list),
        all,
    })
}
