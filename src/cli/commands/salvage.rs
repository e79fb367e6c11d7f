//! `snapdict salvage`

use std::io::{self, Write};
use std::path::PathBuf;

use snapdict::rdb::Target;
use snapdict::text::Quoted;
use snapdict::tools::{self, SalvageOptions, Salvaged};

use crate::args::{InputArgs, TARGET_HELP};
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::replay::UntilArgs;
use crate::show::{self, counted};
use crate::{output, rewrite, terminal};

/// Recover the intact keys of a damaged or truncated RDB file or log
///
/// Writes them to a valid file, lists the bytes and keys that were lost, and says whether the
/// checksum vouches for the rest. The exit status is 0 whenever a file was written. If no key is
/// recovered, an existing OUT is left as it was.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict salvage broken.rdb -o recovered.rdb
  snapdict salvage cut-short.rdb.gz -o recovered.rdb --expired persist > lost.txt")]
pub struct Args {
    /// The damaged file or log, plain or compressed, or - for standard input
    file: PathBuf,
    /// The file to write, or - for standard output; not FILE itself
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    #[arg(long, value_name = "TARGET", help = format!("{TARGET_HELP} [default: the format of FILE]"))]
    target: Option<Target>,
    /// Leave out what the target cannot hold, rather than refuse
    #[arg(long)]
    allow_loss: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    read: InputArgs,
    #[command(flatten)]
    until: UntilArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        self.filter.keep_lists_from("-o", Some(&self.output))?;
        let source = self.until.apply(self.read.source(&self.file));
        // The damaged file may hold more than can be recovered now.
        output::refuse_to_replace(&source, Some(&self.output), "-o")?;
        let mut options = SalvageOptions::default();
        options.target = self.target;
        options.allow_loss = self.allow_loss;
        options.filter = self.filter.filter_at(&[&self.file], &self.until)?;
        let (salvaged, words) = rewrite::write_rdb(&self.output, |out| {
            let salvaged = tools::salvage(&source, out, &options)?;
            if salvaged.keys == 0 && !options.filter.allow_empty && rewrite::replaces_file(&self.output) {
                return Err(Failure::data(format_args!(
                    "{source}: no key was recovered, so {} is left as it was",
                    show::path(&self.output)
                )));
            }
            Ok(salvaged)
        })?;
        // Its progress bar has to go before the summary comes.
        drop(source);
        let mut words = io::BufWriter::new(words);
        terminal::report_warnings(show::path(&self.file), &salvaged.warnings);
        terminal::report_losses(&salvaged.losses);
        self.filter.report(&options.filter, salvaged.keys)?;
        writeln!(
            words,
            "{}",
            rewrite::written(&self.output, salvaged.keys, salvaged.bytes, salvaged.target)
        )?;
        describe(&salvaged, &mut words)?;
        Ok(words.flush()?)
    }
}

fn describe(salvaged: &Salvaged, out: &mut impl Write) -> io::Result<()> {
    if let Some(repair) = salvaged.repair {
        writeln!(out, "repaired the file: {repair}")?;
    }
    if let Some(version) = salvaged.newer_version {
        writeln!(
            out,
            "version {version} is newer than snapdict, and was read as far as its types are known"
        )?;
    }
    for file in &salvaged.joined {
        write!(
            out,
            "another file begins at byte {}, and was read too: {}",
            file.offset,
            counted(file.keys, "key")
        )?;
        match file.repeated_keys {
            0 => writeln!(out)?,
            repeated => writeln!(out, ", of which {repeated} had come before; the earlier ones are kept")?,
        }
    }
    for damage in &salvaged.damage {
        writeln!(out, "lost {damage}")?;
    }
    let doubts = [
        (&salvaged.suspects, "it lay next to the damage"),
        (&salvaged.zeroed, "its value holds an aligned block of zeros"),
        (&salvaged.mended, "it had a member twice, and the first is kept"),
    ];
    for (keys, why) in doubts {
        for (db, name) in keys {
            writeln!(out, "check key {} in database {db}: {why}", Quoted(name))?;
        }
    }
    // In a sound file, the declared size is only a hint.
    for (db, database) in salvaged.databases.iter().filter(|_| !salvaged.damage.is_empty()) {
        let found = database.found;
        match database.declared {
            Some(declared) if found <= declared => {
                writeln!(out, "database {db}: found {found} of {}", counted(declared, "key"))?
            }
            Some(declared) => writeln!(
                out,
                "database {db}: found {} where {declared} were declared; some may belong to a later database",
                counted(found, "key")
            )?,
            None => writeln!(out, "database {db}: found {}", counted(found, "key"))?,
        }
    }
    writeln!(out, "{}", salvaged.checksum)
}
