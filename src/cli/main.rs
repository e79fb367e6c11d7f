//! The `snapdict` command: parses arguments, calls the library, and picks an exit status.

mod allocator;
mod args;
mod commands;
mod connection;
mod failure;
mod filter;
mod following;
mod interrupt;
mod live;
mod output;
mod passwords;
mod placement;
mod replay;
mod rewrite;
mod show;
mod store_file;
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
    // A usage error repeats arguments, so the one that is shown comes from a copy without passwords.
    let cli = Cli::try_parse().unwrap_or_else(|error| {
        let censored = Cli::try_parse_from(std::env::args_os().map(passwords::without_password));
        censored.err().unwrap_or_else(|| clap::Error::new(error.kind())).exit()
    });
    interrupt::survive_file_size_limit();
    let outcome = cli.command.run();
    interrupt::give_way();
    outcome.map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}
