//! One module for each command, holding its arguments and a `run`.

mod check;
mod completions;
mod convert;
mod decode;
mod diff;
mod dump;
mod exec;
mod export;
mod import;
mod info;
mod log;
mod migrate;
mod report;
mod salvage;
mod serve;
mod split;

use crate::failure::Failure;
use crate::interrupt;

/// Each command's help is the comment on its `Args`.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    Info(info::Args),
    Check(check::Args),
    Exec(exec::Args),
    Export(export::Args),
    Import(import::Args),
    Diff(diff::Args),
    Log(log::Args),
    Dump(dump::Args),
    Decode(decode::Args),
    Report(report::Args),
    Convert(convert::Args),
    Split(split::Args),
    Salvage(salvage::Args),
    Migrate(migrate::Args),
    Serve(serve::Args),
    Completions(completions::Args),
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        // `exec` and `serve` see to signals themselves, and the rest write no file.
        if matches!(
            self,
            Self::Export(_)
                | Self::Import(_)
                | Self::Diff(_)
                | Self::Report(_)
                | Self::Convert(_)
                | Self::Split(_)
                | Self::Salvage(_)
                | Self::Migrate(_)
        ) {
            interrupt::watch()?;
        }
        match self {
            Self::Info(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Exec(args) => args.run(),
            Self::Export(args) => args.run(),
            Self::Import(args) => args.run(),
            Self::Diff(args) => args.run(),
            Self::Log(args) => args.run(),
            Self::Dump(args) => args.run(),
            Self::Decode(args) => args.run(),
            Self::Report(args) => args.run(),
            Self::Convert(args) => args.run(),
            Self::Split(args) => args.run(),
            Self::Salvage(args) => args.run(),
            Self::Migrate(args) => args.run(),
            Self::Serve(args) => args.run(),
            Self::Completions(args) => args.run(),
        }
    }
}
