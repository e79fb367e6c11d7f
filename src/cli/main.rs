//! The `snapdict` command: parses arguments, calls the library, and picks an exit status.

mod args;
mod commands;
mod failure;
mod output;
mod placement;
mod rewrite;
mod show;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

/// Inspect, edit, convert and migrate Redis and Valkey RDB files.
#[derive(Debug, Parser)]
#[command(name = "snapdict", version, max_term_width = 100, after_help = failure::EXIT_STATUS_HELP)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    Cli::parse().command.run().map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}
