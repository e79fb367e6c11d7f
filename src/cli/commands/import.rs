//! `snapdict import`

use std::path::{Path, PathBuf};

use snapdict::rdb::Target;
use snapdict::tools::{ImportError, ImportOptions, import};

use crate::args::{ReadArgs, TARGET_HELP};
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::{output, rewrite, show, terminal};

/// Build an RDB file from JSON Lines
///
/// Reads what `export` writes: one object on each line, such as
/// {"db":0,"key":"user:1","type":"hash","value":{"name":"Ada"}}. With no --target, the file gets
/// the oldest format from RDB 9 up that loses no data.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict import keys.jsonl -o dump.rdb --target valkey-9.1
  snapdict export old.rdb | jq -c 'del(.expires_at_ms)' | snapdict import - -o new.rdb")]
pub struct Args {
    /// The JSON Lines file, plain or compressed, or - for standard input
    #[arg(value_name = "JSONL")]
    file: PathBuf,
    /// The RDB file to write, or - for standard output
    #[arg(long, short, value_name = "OUT")]
    output: PathBuf,
    #[arg(long, help = TARGET_HELP)]
    target: Option<Target>,
    /// Leave out what the target cannot hold rather than fail
    #[arg(long)]
    allow_loss: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    read: ReadArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        self.filter.keep_lists_from("-o", Some(&self.output))?;
        let source = self.read.source(&self.file);
        output::refuse_to_replace(&source, Some(&*self.output).filter(|path| *path != Path::new("-")), "-o")?;
        let mut options = ImportOptions::default();
        options.target = self.target;
        options.allow_loss = self.allow_loss;
        options.filter = self.filter.filter(&[&self.file])?;
        options.threads = self.read.threads();
        let (imported, mut words) = rewrite::write_rdb(&self.output, |out| {
            let imported = import(&source, out, &options).map_err(|error| match error {
                ImportError::Rdb(error) => error.into(),
                _ => Failure::data(format_args!("{source}: {error}")),
            })?;
            // An empty pipe is what a command that failed leaves.
            if imported.objects == 0 && source.size().is_none() && rewrite::replaces_file(&self.output) {
                return Err(Failure::data(format_args!(
                    "{source} is empty, so {} is left as it was; check that whatever wrote it succeeded",
                    show::path(&self.output)
                )));
            }
            if rewrite::replaces_file(&self.output) {
                options.filter.check_replacing(&self.output, imported.keys)?;
            }
            Ok(imported)
        })?;
        terminal::report_losses(&imported.losses);
        if let Some(line) = imported.first_line_like_seconds {
            terminal::warn(format_args!(
                "{source}: in {}, from line {line} on, a deadline looks like seconds; as milliseconds it passed in the 1970s, so multiply it by 1000",
                show::counted(imported.deadlines_like_seconds, "key")
            ));
        }
        self.filter.report(&options.filter, imported.keys)?;
        if imported.keys == 0 && !options.filter.chose_nothing(0) {
            terminal::warn(format_args!("{source} gave no keys; check that whatever wrote it succeeded"));
        }
        Ok(writeln!(
            words,
            "{}",
            rewrite::written(&self.output, imported.keys, imported.bytes, imported.target)
        )?)
    }
}
