//! `snapdict serve`

use std::io;
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use snapdict::server::{Server, ServerOptions};
use snapdict::text::Escaped;
use snapdict::tools::as_utf8;
use snapdict::{Fsync, PersistentStore, StoreEvent, Timestamp};

use crate::args::parse_size;
use crate::failure::Failure;
use crate::store_file::{self, StoreArgs, name};
use crate::{allocator, interrupt, show, terminal};

/// Let redis-cli or any other client browse and edit a file or a store
///
/// A directory, or a path that ends in /, is a store with a log, which keeps every write. A file is
/// saved at an interval, on SAVE or BGSAVE, and on Ctrl-C, SIGTERM or SIGHUP. Either is created if
/// it is missing. There is no scripting, replication, pub/sub or TLS.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict serve state/ --fsync everysec
  snapdict serve backup.rdb --read-only --port 7000
  redis-cli -p 7000 --bigkeys
  snapdict serve state.rdb --bind 0.0.0.0 --password-file secret.txt")]
pub struct Args {
    /// The RDB file or the directory; with --read-only it may be compressed, or - for standard input
    file: PathBuf,
    /// The address to listen on; any but loopback needs a password
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1")]
    bind: String,
    /// The port to listen on; 0 takes a free one
    #[arg(long, short, value_name = "N", default_value_t = 6379)]
    port: u16,
    /// Refuse writes and MIGRATE, and never write the file
    #[arg(long)]
    read_only: bool,
    /// The password that clients must give; other users can see it here, but not in the environment
    #[arg(long, env = "SNAPDICT_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Take the password from the first line of this file instead
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// For a directory: when its log is synced; always by default
    #[arg(long, value_name = "WHEN", conflicts_with = "read_only", value_parser = fsync_modes())]
    fsync: Option<Fsync>,
    /// For a file: the pause between saves while there are changes; 0 saves only when asked to or stopped
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    save_interval: u64,
    /// How many clients may be connected
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    max_clients: u32,
    /// The size of the largest request
    #[arg(long, value_name = "SIZE", default_value = "512mb", value_parser = parse_size)]
    max_request: u64,
    /// How much a client may leave unread before its commands have to wait
    #[arg(long, value_name = "SIZE", default_value = "256mb", value_parser = parse_size)]
    max_output: u64,
    #[command(flatten)]
    store: StoreArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        allocator::share_one_heap();
        let options = self.password()?.into_iter().fold(self.options(), ServerOptions::password);
        let address = (self.bind.trim_matches(['[', ']']), self.port);
        let store = (!self.read_only).then(|| self.open()).transpose()?;
        let server = match &store {
            Some(store) => Server::bind_persistent(address, store.clone(), options),
            None => Server::bind(address, self.store.load(&self.file, false)?.read_only(true), options),
        };
        // Freeing a large store takes long, and the process ends next.
        let server = ManuallyDrop::new(server.map_err(|error| self.cannot_listen(&error))?);

        let stop = Arc::new(AtomicBool::new(false));
        for signal in interrupt::stop_signals() {
            signal_hook::flag::register(signal, Arc::clone(&stop)).map_err(Failure::usage)?;
        }
        let keys = server.snapshot().databases().map(|(_, db)| db.len() as u64).sum();
        let mode = if self.read_only { ", read-only" } else { "" };
        log(format_args!(
            "serving {} ({}{mode}), listening on {}",
            name(&self.file),
            show::counted(keys, "key"),
            server.address()
        ));
        let served = server.run(&stop);
        // The server has saved, unless a client has told it not to.
        let closed = store.map_or(Ok(()), |store| store.close_without_saving());
        served?;
        closed?;
        log("stopped");
        Ok(())
    }

    fn open(&self) -> Result<PersistentStore, Failure> {
        let is_directory = store_file::names_directory(&self.file);
        if self.fsync.is_some() && !is_directory {
            return Err(Failure::usage(format_args!(
                "--fsync is for a store with a log, and {} names one file; name a directory, with a / at the end if it is new",
                name(&self.file)
            )));
        }
        let path = self.file.clone();
        let options = (self.store.persistent_options())
            .fsync(self.fsync.unwrap_or_default())
            .save_interval((self.save_interval > 0).then(|| Duration::from_secs(self.save_interval)))
            .lock_holder("`snapdict serve`")
            .on_event(move |event| {
                log(event);
                if let StoreEvent::Saved(saved) = event {
                    store_file::report_saved(&path, saved);
                }
            });
        let store = self.store.open(&self.file, &options)?;
        if store_file::is_missing(&self.file) {
            terminal::note(format_args!(
                "{} does not exist; the first save will create it",
                name(&self.file)
            ));
        }
        // A store that saves on its own has made sure of this.
        if self.save_interval == 0 && !is_directory {
            store.read(|store| self.store.rehearse_save(store))?;
        }
        Ok(store)
    }

    fn password(&self) -> Result<Option<String>, Failure> {
        let password = match &self.password_file {
            Some(path) => Some(
                first_line(path).map_err(|error| Failure::usage(format_args!("{}: {error}", name(path))))?,
            ),
            None => self.password.clone(),
        };
        if password.as_deref() == Some("") {
            Err(Failure::usage("the password is empty"))
        } else {
            Ok(password)
        }
    }

    fn options(&self) -> ServerOptions {
        let size = |bytes| usize::try_from(bytes).unwrap_or(usize::MAX);
        ServerOptions::new()
            .max_clients(size(self.max_clients.into()))
            .max_request_bytes(size(self.max_request))
            .max_output_bytes(size(self.max_output))
            .on_event(|event| log(event))
    }

    fn cannot_listen(&self, error: &io::Error) -> Failure {
        let hint = match error.kind() {
            io::ErrorKind::AddrInUse => "; choose another with --port",
            io::ErrorKind::InvalidInput => "; set SNAPDICT_PASSWORD, or pass --password-file",
            _ => "",
        };
        Failure::usage(format_args!(
            "cannot listen on {}, port {}: {error}{hint}",
            Escaped(self.bind.as_bytes()),
            self.port
        ))
    }
}

fn fsync_modes() -> impl TypedValueParser<Value = Fsync> {
    PossibleValuesParser::new(["always", "everysec", "no"]).map(|name| match &name[..] {
        "everysec" => Fsync::EverySecond,
        "no" => Fsync::Never,
        _ => Fsync::Always,
    })
}

fn first_line(path: &Path) -> io::Result<String> {
    let text = io::read_to_string(as_utf8(io::Read::take(std::fs::File::open(path)?, 64 << 10))?)?;
    Ok(text.trim_start_matches('\u{feff}').lines().next().unwrap_or_default().to_owned())
}

fn log(message: impl std::fmt::Display) {
    terminal::say(format_args!("{} {message}", show::time(Timestamp::now())));
}
