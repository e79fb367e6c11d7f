//! `snapdict convert`

use std::io::{self, Seek, Write};
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};

use snapdict::rdb::Reader;
use snapdict::tools::{self, ConvertOptions, Source};
use snapdict::{LoadOptions, PersistentOptions};

use crate::failure::Failure;
use crate::rewrite::{self, RewriteArgs};
use crate::{interrupt, show, store_file, terminal};

/// Rewrite or merge RDB files for another server or release
///
/// Converts between Redis and Valkey, and down to older releases. If the target cannot hold some
/// of the data, it lists all that would be lost and writes nothing. OUT may be one of the inputs,
/// unless that is a log or a part of one.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict convert redis.rdb -o valkey.rdb --target valkey-9.1
  snapdict convert dump.rdb -o old.rdb --target redis-6.2 --allow-loss
  snapdict convert appendonlydir -o dump.rdb --until 2026-03-01T12:00:00Z
  snapdict convert dump.rdb -o state/
  snapdict convert a.rdb b.rdb -o all.rdb --on-conflict replace
  snapdict convert dump.rdb -o test.rdb --db 3 --map-db 3:0 --rename-prefix prod: test:
  snapdict convert backup.rdb.gz -o revived.rdb --expired persist --drop-modules")]
pub struct Args {
    /// The file to write, or - for standard output, or a directory (DIR/) to make a persistent store in
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    #[command(flatten)]
    rewrite: RewriteArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        self.rewrite.filter.keep_lists_from("-o", Some(&self.output))?;
        let sources = self.rewrite.sources()?;
        let options = self.rewrite.options()?;
        if store_file::names_directory(&self.output) {
            return self.make_store(&sources, &options);
        }
        let (converted, mut words) = rewrite::write_rdb(&self.output, |out| {
            let converted = tools::convert(&sources, out, &options)?;
            if rewrite::replaces_file(&self.output) {
                converted.check_replacing(&self.output, &sources)?;
            }
            Ok(converted)
        })?;
        self.rewrite.report(&sources, &options, &converted)?;
        Ok(writeln!(
            words,
            "{}",
            rewrite::written(&self.output, converted.keys, converted.bytes, converted.target)
        )?)
    }

    fn make_store(&self, sources: &[Source], options: &ConvertOptions) -> Result<(), Failure> {
        // Making the store refuses this too, but only after all the work.
        if Source::file(&self.output).is_log() {
            return Err(Failure::usage(format_args!(
                "{}: it already holds a store",
                show::path(&self.output)
            )));
        }
        let unkept = |error| {
            Failure::usage(format_args!("keeping the keys in a temporary file (TMPDIR says where): {error}"))
        };
        let mut file = tempfile::tempfile().map_err(unkept)?;
        let converted = tools::convert(sources, &mut file, options)?;
        file.rewind().map_err(unkept)?;
        let keys = LoadOptions::new().threads(options.threads).load(Reader::from_file(file)?)?;
        interrupt::give_way();
        let settings =
            options.target.into_iter().fold(PersistentOptions::new().sweep(false), PersistentOptions::target);
        let store = settings.create(&self.output, keys)?;
        // Freeing a large store takes long, and the process ends next.
        ManuallyDrop::new(store).close()?;
        keep_manifest_name(sources, &self.output).map_err(|error| {
            Failure::usage(format_args!("{}: naming the store's manifest: {error}", show::path(&self.output)))
        })?;
        self.rewrite.report(sources, options, &converted)?;
        // Up to RDB 11, the two families share their formats.
        let format = converted.target.format();
        if options.target.is_none() && format.version() > 11 {
            let family = if format.is_valkey() { "Valkey" } else { "Redis" };
            terminal::warn(format_args!(
                "only {family} can start on this store; --target names another server"
            ));
        }
        let keys = show::counted(converted.keys, "key");
        Ok(writeln!(io::stdout(), "{}: a new store of {keys}", show::path(&self.output))?)
    }
}

/// A server looks only for the manifest that its `appendfilename` names, and starts empty without it.
fn keep_manifest_name(sources: &[Source], store: &Path) -> io::Result<()> {
    let Some(path) = sources.first().filter(|source| source.is_log()).and_then(Source::path) else {
        return Ok(());
    };
    let candidates = match path.read_dir() {
        Ok(entries) => entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?,
        Err(_) => vec![path.to_owned()],
    };
    let mut names = candidates.iter().filter_map(|path| path.file_name()?.to_str());
    if let Some(name) = names.find(|name| name.ends_with(".manifest") && !name.starts_with("temp-")) {
        std::fs::rename(store.join("appendonly.aof.manifest"), store.join(name))?;
        std::fs::File::open(store)?.sync_all()?;
    }
    Ok(())
}
