//! `snapdict serve`

use std::io;
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use snapdict::Timestamp;
use snapdict::command::Engine;
use snapdict::server::{Event, Server, ServerOptions};
use snapdict::text::Escaped;
use snapdict::tools::as_utf8;

use crate::args::parse_size;
use crate::failure::Failure;
use crate::store_file::{self, StoreArgs, name};
use crate::{show, terminal};

/// Let redis-cli or any other client browse and edit a file
///
/// Changes are saved at an interval, on SAVE or BGSAVE, and on Ctrl-C or SIGTERM. A missing file is
/// created by the first save. There is no scripting, replication, pub/sub or TLS.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict serve backup.rdb --read-only --port 7000
  redis-cli -p 7000 --bigkeys
  snapdict serve state.rdb --bind 0.0.0.0 --password-file secret.txt")]
pub struct Args {
    /// The RDB file; with --read-only it may be compressed, or - for standard input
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
    /// The pause between saves while there are changes; 0 saves only when asked to or stopped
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
        let password = self.password()?;
        let _lock =
            (!self.read_only).then(|| store_file::lock(&self.file, Some("`snapdict serve`"))).transpose()?;
        let engine = password.into_iter().fold(self.load()?, Engine::password);
        let keys: usize = engine.store().databases().map(|(_, db)| db.len()).sum();
        let server = Server::bind((self.bind.trim_matches(['[', ']']), self.port), engine, self.options())
            .map_err(|error| self.cannot_listen(&error))?;
        // Freeing a large store takes long, and the process ends next.
        let server = ManuallyDrop::new(server);

        let stop = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&stop)).map_err(Failure::usage)?;
        }
        let (keys, mode) =
            (show::counted(keys as u64, "key"), if self.read_only { ", read-only" } else { "" });
        log(format_args!("serving {} ({keys}{mode}), listening on {}", name(&self.file), server.address()));
        server.run(&stop)?;
        log("stopped");
        Ok(())
    }

    fn load(&self) -> Result<Engine, Failure> {
        let missing = !self.read_only && store_file::is_missing(&self.file);
        let engine = self.store.load(&self.file, missing)?.read_only(self.read_only);
        if missing {
            terminal::note(format_args!(
                "{} does not exist; the first save will create it",
                name(&self.file)
            ));
        }
        if !self.read_only {
            store_file::refuse_tail(&self.file, engine.store())?;
            self.store.rehearse_save(engine.store())?;
        }
        Ok(engine)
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
        let (path, size) = (self.file.clone(), |bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
        let mut options = ServerOptions::default().on_event(move |event| {
            log(event);
            if let Event::Saved(saved) = event {
                store_file::report_saved(&path, saved);
            }
        });
        options.file = Some(self.file.clone());
        options.save = self.store.save_options();
        options.save_interval = (self.save_interval > 0).then(|| Duration::from_secs(self.save_interval));
        options.max_clients = size(self.max_clients.into());
        options.max_request_bytes = size(self.max_request);
        options.max_output_bytes = size(self.max_output);
        options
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

fn first_line(path: &Path) -> io::Result<String> {
    let text = io::read_to_string(as_utf8(io::Read::take(std::fs::File::open(path)?, 64 << 10))?)?;
    Ok(text.trim_start_matches('\u{feff}').lines().next().unwrap_or_default().to_owned())
}

fn log(message: impl std::fmt::Display) {
    terminal::say(format_args!("{} {message}", show::time(Timestamp::now())));
}
