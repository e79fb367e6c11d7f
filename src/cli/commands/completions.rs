//! `snapdict completions`

use std::io::{self, Write};

use clap::CommandFactory;

use crate::failure::Failure;

/// Print a completion script for a shell
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict completions bash > ~/.local/share/bash-completion/completions/snapdict
  snapdict completions fish > ~/.config/fish/completions/snapdict.fish")]
pub struct Args {
    /// The shell to complete for
    shell: clap_complete::Shell,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        // The generator panics on a failed write, so it gets a buffer.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::Cli::command(), "snapdict", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
