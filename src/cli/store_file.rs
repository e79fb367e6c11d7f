//! Loading, locking and saving the file behind `exec` and `serve`.

use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};

use snapdict::command::Engine;
use snapdict::rdb::{Target, WarningKind};
use snapdict::text::Escaped;
use snapdict::tools::Source;
use snapdict::{FileLock, LoadOptions, SaveOptions, Saved, Store};

use crate::args::{ClockArgs, ReadArgs, TARGET_HELP};
use crate::failure::Failure;
use crate::terminal;

#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct StoreArgs {
    #[arg(long, help = TARGET_HELP)]
    target: Option<Target>,
    /// Leave out what the target cannot hold rather than fail
    #[arg(long)]
    allow_loss: bool,
    #[command(flatten)]
    clock: ClockArgs,
    #[command(flatten)]
    read: ReadArgs,
}

impl StoreArgs {
    /// An engine over the file, or over an empty store if it is `missing`.
    pub fn load(&self, path: &Path, missing: bool) -> Result<Engine, Failure> {
        let mut store = Store::new();
        if !missing {
            let options = LoadOptions::new().threads(self.read.threads()).expired(self.clock.expired);
            let options = self.clock.now.into_iter().fold(options, LoadOptions::clock);
            let source = self.read.source(path);
            store = options.load(source.open()?).map_err(|error| source.blame(error))?;
            terminal::report_warnings(&source, store.load_warnings());
        }
        self.clock.now.into_iter().for_each(|now| store.set_clock(now));
        Ok(self
            .target
            .into_iter()
            .fold(Engine::new(store), |engine, target| engine.dump_target(target, self.allow_loss)))
    }

    /// Fails now if the target would make every save fail.
    pub fn rehearse_save(&self, store: &Store) -> Result<(), Failure> {
        if self.target.is_some() && !self.allow_loss {
            store.write_to(std::io::sink(), self.save_options().compress(false))?;
        }
        Ok(())
    }

    pub fn save_options(&self) -> SaveOptions {
        let options = SaveOptions::new().allow_loss(self.allow_loss).threads(self.read.threads());
        self.target.into_iter().fold(options, SaveOptions::target)
    }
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

const COPY_HINT: &str = "`snapdict convert FILE -o COPY` makes a copy that can be";

/// Takes the right to change the file, once sure that a save can replace it.
///
/// It waits for another short job, but not for a holder that has announced itself, as one that
/// gives `holder` does.
pub fn lock(path: &Path, holder: Option<&str>) -> Result<FileLock, Failure> {
    if is_missing(path) {
        crate::output::refuse_compressed_name(path, |program| {
            format!("use a plain name, and run {program} on the file afterwards")
        })?;
    } else {
        if is_stdin(path) || !path.is_file() {
            return Err(cannot_change(path, "it is not a regular file"));
        }
        if let (_, Some(compression)) = Source::file(path).open_bytes()? {
            return Err(cannot_change(
                path,
                format_args!("it is compressed with {compression}; {COPY_HINT}"),
            ));
        }
    }
    let (started, mut told) = (Instant::now(), false);
    loop {
        let taken = FileLock::try_acquire(path).map_err(|error| {
            cannot_change(path, format_args!("making a lock file beside it failed: {error}"))
        })?;
        if let Some(lock) = taken {
            // Without the word others wait and say so, which is no reason to fail.
            holder.map(|holder| lock.announce(&format!("{holder} (process {})", std::process::id())));
            return Ok(lock);
        }
        if started.elapsed() > Duration::from_millis(500) {
            if let Some(holder) = FileLock::holder(path) {
                let holder = Escaped(holder.as_bytes());
                return Err(cannot_change(
                    path,
                    format_args!("{holder} holds it; write through that, or end it first"),
                ));
            }
            if !std::mem::replace(&mut told, true) {
                terminal::note(format_args!("waiting for another process to finish changing {}", name(path)));
            }
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A save would drop what follows the checksum, which in an append-only file is the newest data.
pub fn refuse_tail(path: &Path, store: &Store) -> Result<(), Failure> {
    store.load_warnings().iter().try_for_each(|warning| match warning.kind {
        WarningKind::TrailingBytes(count) => Err(cannot_change(
            path,
            format_args!(
                "a save would destroy the {count} bytes after its snapshot; without them, {COPY_HINT}"
            ),
        )),
        _ => Ok(()),
    })
}

pub fn report_saved(path: &Path, saved: &Saved) {
    terminal::report_losses(&saved.losses);
    if let Some(before) = saved.raised_from {
        let (before, now) = (before.format(), saved.target.format());
        terminal::note(format_args!("{} is now {now}, since {before} cannot hold its data", name(path)));
    }
}
