//! The file or directory behind `exec` and `serve`.

use std::io::ErrorKind;
use std::path::{Path, is_separator};
use std::time::{Duration, Instant};

use snapdict::command::Engine;
use snapdict::rdb::{self, Target};
use snapdict::text::Escaped;
use snapdict::tools::Source;
use snapdict::{Error, LoadOptions, PersistentOptions, PersistentStore, SaveOptions, Saved, Store};

use crate::args::{ClockArgs, ReadArgs, TARGET_HELP};
use crate::failure::Failure;
use crate::replay::UntilArgs;
use crate::terminal;

#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct StoreArgs {
    #[arg(long, help = TARGET_HELP)]
    target: Option<Target>,
    /// Leave out what the target cannot hold rather than fail; in a log, also skip the
    /// commands that cannot be replayed
    #[arg(long)]
    allow_loss: bool,
    #[command(flatten)]
    clock: ClockArgs,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    until: UntilArgs,
}

impl StoreArgs {
    fn load_options(&self) -> LoadOptions {
        let options = LoadOptions::new()
            .threads(self.read.threads())
            .expired(self.clock.expired)
            .allow_newer(self.read.allow_newer());
        let options = self.until.until.clone().into_iter().fold(options, LoadOptions::until);
        self.clock.now.into_iter().fold(options, LoadOptions::clock)
    }

    fn save_options(&self) -> SaveOptions {
        let options = SaveOptions::new().allow_loss(self.allow_loss).threads(self.read.threads());
        self.target.into_iter().fold(options, SaveOptions::target)
    }

    pub fn persistent_options(&self) -> PersistentOptions {
        PersistentOptions::new().load(self.load_options()).save(self.save_options())
    }

    /// An engine that only reads the file, or over an empty store if it is `missing`.
    pub fn load(&self, path: &Path, missing: bool) -> Result<Engine, Failure> {
        let mut store = Store::new();
        if !missing {
            let source = self.read.source(path);
            let loaded = source.load(&self.load_options().allow_loss(self.allow_loss));
            store = loaded
                .map_err(|error| if path.is_dir() { Failure::of_damaged(error) } else { error.into() })?;
            terminal::report_reading(&source, store.load_warnings());
        }
        if let Some(now) = self.clock.now {
            store.set_clock(now);
        }
        Ok(self
            .target
            .into_iter()
            .fold(Engine::new(store), |engine, target| engine.dump_target(target, self.allow_loss)))
    }

    /// Opens the file or directory to change it.
    ///
    /// It waits for another short job, but not for a holder that has given its name.
    pub fn open(&self, path: &Path, options: &PersistentOptions) -> Result<PersistentStore, Failure> {
        let is_directory = names_directory(path);
        if !is_directory {
            refuse_other_than_plain_file(path)?;
        }
        // A sweep is logged, and would remove for good what has expired only by a made-up time.
        let unswept = (is_directory && self.clock.now.is_some()).then(|| options.clone().sweep(false));
        let options = unswept.as_ref().unwrap_or(options);
        let started = Instant::now();
        let mut told = false;
        let store = loop {
            let is_slow = started.elapsed() > Duration::from_millis(500);
            match if is_directory { options.open(path) } else { options.open_file(path) } {
                Err(Error::Locked { holder, .. }) if holder.is_none() || !is_slow => {}
                Err(Error::Rdb(error)) if is_directory => return Err(of_store(error)),
                other => break other?,
            }
            if is_slow && !std::mem::replace(&mut told, true) {
                terminal::note(format_args!("waiting for another process to finish changing {}", name(path)));
            }
            std::thread::sleep(Duration::from_millis(5));
        };
        store.read(|store| terminal::report_warnings(self.read.source(path), store.load_warnings()));
        Ok(store)
    }

    /// Fails now if the target would make every save fail.
    pub fn rehearse_save(&self, store: &Store) -> Result<(), Failure> {
        if self.target.is_some() && !self.allow_loss {
            store.write_to(std::io::sink(), self.save_options().compress(false))?;
        }
        Ok(())
    }
}

/// A store that is to be changed cannot skip a command, so it gets other advice than one that is read.
fn of_store(error: rdb::Error) -> Failure {
    match error.kind() {
        rdb::ErrorKind::NotReplayable { .. } => Failure::data(format_args!(
            "{error}\n`snapdict convert DIR -o NEW-DIR/ --allow-loss` makes a store without such commands."
        )),
        _ => Failure::of_damaged(error),
    }
}

/// Whether the path is of a store with a log: a directory, or a name that ends in a slash.
pub fn names_directory(path: &Path) -> bool {
    path.is_dir()
        || path.as_os_str().as_encoded_bytes().last().is_some_and(|last| is_separator((*last).into()))
}

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn is_missing(path: &Path) -> bool {
    !is_stdin(path) && path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

pub fn name(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_encoded_bytes())
}

fn cannot_change(path: &Path, reason: impl std::fmt::Display) -> Failure {
    Failure::usage(format_args!("{} cannot be changed: {reason}", name(path)))
}

/// Standard input, a pipe and a compressed file can be read, but a save cannot replace them.
fn refuse_other_than_plain_file(path: &Path) -> Result<(), Failure> {
    if is_missing(path) {
        return crate::output::refuse_compressed_name(path, |program| {
            format!("use a plain name, and run {program} on the file afterwards")
        });
    }
    if is_stdin(path) || !path.is_file() {
        return Err(cannot_change(path, "it is not a regular file"));
    }
    match Source::file(path).open_bytes()? {
        (_, Some(compression)) => Err(cannot_change(
            path,
            format_args!(
                "it is compressed with {compression}; `snapdict convert FILE -o COPY` makes a copy that can be"
            ),
        )),
        _ => Ok(()),
    }
}

pub fn report_saved(path: &Path, saved: &Saved) {
    terminal::report_losses(&saved.losses);
    if let Some(before) = saved.raised_from {
        let before = before.format();
        let now = saved.target.format();
        terminal::note(format_args!("{} is now {now}, since {before} cannot hold its data", name(path)));
    }
}
