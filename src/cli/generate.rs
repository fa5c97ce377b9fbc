//! `evictd generate`, for packagers.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

/// Write the man pages and shell completions
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {
    /// The output directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(Args { directory }: Args) -> anyhow::Result<()> {
    let write = || {
        fs::create_dir_all(&directory)?;
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut super::Cli::command(), "evictd", &directory)?;
        }
        clap_mangen::generate_to(super::Cli::command(), &directory)
    };
    write().with_context(|| format!("cannot write to {}", directory.display()))
}
