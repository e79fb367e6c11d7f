//! One module for each command, holding its arguments and a `run`.

mod completions;

use crate::failure::Failure;

/// Each command's help is the comment on its `Args`.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    Completions(completions::Args),
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Completions(args) => args.run(),
        }
    }
}
