//! What the commands that rewrite RDB files share: their arguments, their output and their summary.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use snapdict::rdb::{ErrorKind, Target};
use snapdict::text::Quoted;
use snapdict::tools::{ConvertError, ConvertOptions, Converted, OnConflict, Source};

use crate::args::{ReadArgs, TARGET_HELP};
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::placement::PlacementArgs;
use crate::replay::UntilArgs;
use crate::show::{self, counted};
use crate::{output, terminal};

#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct RewriteArgs {
    /// The RDB files or logs, plain or compressed, or - for standard input; several are merged
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[arg(long, value_name = "TARGET", help = format!("{TARGET_HELP} [default: the format of FILE]"))]
    target: Option<Target>,
    /// Leave out what the target cannot hold, rather than refuse; in a log, also skip the
    /// commands that cannot be replayed
    #[arg(long)]
    allow_loss: bool,
    /// Leave out all that belongs to modules, so that a server without them starts
    #[arg(long)]
    drop_modules: bool,
    /// Leave out the keys and state of one module: a type as `info` lists it, or json, bloom, search,
    /// timeseries or graph (may repeat)
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    drop_module: Vec<String>,
    /// Rename keys that begin with FROM to begin with TO; either may be '' (may repeat)
    #[arg(long, num_args = 2, value_names = ["FROM", "TO"])]
    rename_prefix: Vec<OsString>,
    #[command(flatten)]
    placement: PlacementArgs,
    #[command(flatten)]
    pub filter: FilterArgs,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    until: UntilArgs,
}

/// The values of `--rename-prefix`, which come in twos.
pub fn prefix_pairs(words: &[OsString]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let bytes = |text: &OsString| text.as_encoded_bytes().to_vec();
    words.as_chunks().0.iter().map(|[from, to]| (bytes(from), bytes(to))).collect()
}

impl RewriteArgs {
    pub fn sources(&self) -> Result<Vec<Source>, Failure> {
        Ok(self.read.sources(&self.files)?.into_iter().map(|source| self.until.apply(source)).collect())
    }

    pub fn options(&self) -> Result<ConvertOptions, Failure> {
        let mut options = ConvertOptions::default();
        options.target = self.target;
        options.allow_loss = self.allow_loss;
        options.filter = self.filter.filter_at(&self.files, &self.until)?;
        options.on_conflict = self.placement.on_conflict;
        options.database_map = self.placement.database_map()?;
        options.renamed_prefixes = prefix_pairs(&self.rename_prefix);
        options.drop_modules = self.drop_modules;
        options.dropped_modules.clone_from(&self.drop_module);
        options.threads = self.read.threads();
        Ok(options)
    }

    /// Says what was odd in the sources, and what was left out.
    pub fn report(
        &self,
        sources: &[Source],
        options: &ConvertOptions,
        converted: &Converted,
    ) -> Result<(), Failure> {
        for (source, odd) in sources.iter().zip(&converted.warnings) {
            terminal::report_warnings(source, odd);
        }
        terminal::report_losses(&converted.losses);
        for loss in converted.dropped.data() {
            terminal::note(format_args!("dropped {loss}"));
        }
        for name in &converted.absent_modules {
            terminal::warn(format_args!(
                "nothing of a module {} was met; `snapdict info` lists a file's modules",
                Quoted(name.as_bytes())
            ));
        }
        if !converted.conflicts.is_empty() {
            let kept = if self.placement.on_conflict == OnConflict::Skip { "first" } else { "last" };
            terminal::note(format_args!("kept the {kept} of each name for {}", converted.conflicts));
        }
        if converted.expired_keys > 0 {
            terminal::note(format_args!(
                "a server will drop {} as expired when it loads them; --expired persist revives them, and --expired shift gives them the time they had left",
                counted(converted.expired_keys, "key")
            ));
        }
        self.filter.report(&options.filter, converted.keys)
    }
}

/// Adds advice on the arguments that would help.
impl From<ConvertError> for Failure {
    fn from(error: ConvertError) -> Self {
        let advice = match error {
            ConvertError::Rdb(ref error) if matches!(error.kind(), ErrorKind::RepeatedMember) => {
                "\n`snapdict salvage FILE -o NEW-FILE` keeps the first of each."
            }
            ConvertError::Rdb(error) => return error.into(),
            ConvertError::Conflict(_) => {
                "\nPass --on-conflict skip to keep the first of each, or replace to keep the last."
            }
            ConvertError::NotInDatabaseZero { .. } => {
                "\nLeave the other databases out with --db 0, or move them with --map-db N:0."
            }
            ConvertError::UnownedSlot { .. } => "\nAssign the slot to a node, or choose slots with --slot.",
            ConvertError::ReplacesUnread { .. } | ConvertError::ReplacesLog { .. } => {
                "\nThe file is as it was. Choose another output for -o."
            }
            _ => "",
        };
        Self::data(format_args!("{error}{advice}"))
    }
}

/// Has `job` write an RDB file to `path`, or to standard output for `-`.
///
/// Also returns where words can go without getting into that file.
pub fn write_rdb<T>(
    path: &Path,
    job: impl FnOnce(&mut dyn Write) -> Result<T, Failure>,
) -> Result<(T, Box<dyn Write>), Failure> {
    let file = Some(path).filter(|path| *path != Path::new("-"));
    if file.is_none() && io::stdout().is_terminal() {
        return Err(Failure::usage("an RDB file is binary; redirect standard output, or name a file"));
    }
    let outcome = output::write_to(file, job)?;
    Ok((
        outcome,
        if file.is_some_and(Path::is_file) { Box::new(io::stdout()) } else { Box::new(io::stderr()) },
    ))
}

/// Whether [`write_rdb`] to `path` takes the place of a file.
pub fn replaces_file(path: &Path) -> bool {
    path != Path::new("-") && path.is_file()
}

/// One line about a file that was written.
pub fn written(path: &Path, key_count: u64, bytes: u64, target: Target) -> impl Display {
    let format = target.release().map(|_| format!(" ({})", target.format())).unwrap_or_default();
    let path = show::path(path);
    let size = indicatif::HumanBytes(bytes);
    format!("{path}: {}, {size}, for {target}{format}", counted(key_count, "key"))
}
