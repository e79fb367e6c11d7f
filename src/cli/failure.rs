//! How a command ends when it does not succeed.

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::process::ExitCode;

use snapdict::migrate;
use snapdict::rdb::{self, ErrorKind, LossKind};

use crate::{passwords, show, terminal};

pub const EXIT_STATUS_HELP: &str = "Exit status: 0 success; 1 the data says no (damaged, different, a refused loss, an error reply); 2 usage or I/O.";

#[derive(Debug)]
pub struct Failure {
    status: u8,
    message: Option<String>,
}

impl Failure {
    /// The data says no.
    pub fn data(message: impl Display) -> Self {
        Self { status: 1, message: Some(message.to_string()) }
    }

    /// The data says no, and the output has already said why.
    pub fn data_reported() -> Self {
        Self { status: 1, message: None }
    }

    /// The arguments or the system are at fault.
    pub fn usage(message: impl Display) -> Self {
        Self { status: 2, message: Some(message.to_string()) }
    }

    /// For an error in reading all of a source. If that is damaged, it says how to go on.
    pub fn of_damaged(error: rdb::Error) -> Self {
        use ErrorKind::*;
        match error.kind() {
            NotRdb(what) if what.contains("text-mode") => Self::data(format_args!(
                "{error}\nIf only its line endings changed, `snapdict salvage FILE -o NEW-FILE` restores it."
            )),
            NotRdb(_) | UnsupportedVersion(_) | NotReplayable { .. } | NotInLog { .. } | Loss(_) => {
                error.into()
            }
            _ if error.is_about_data() => Self::data(format_args!(
                "{error}\n`snapdict salvage FILE -o NEW-FILE` recovers the keys that are intact."
            )),
            _ => error.into(),
        }
    }

    /// Whoever reads our output has all they want.
    fn closed_pipe() -> Self {
        Self { status: 0, message: None }
    }

    pub fn report(self) -> ExitCode {
        if let Some(message) = self.message {
            terminal::say(format_args!("error: {}", passwords::without_passwords_of_arguments(message)));
        }
        ExitCode::from(self.status)
    }
}

/// For errors in writing to standard output. Others should name their file.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        rdb::Error::from(error).into()
    }
}

impl From<rdb::Error> for Failure {
    fn from(error: rdb::Error) -> Self {
        match error.kind() {
            ErrorKind::Io(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Self::closed_pipe(),
            ErrorKind::Io(_) if error.path().is_some_and(names_server) => Self::usage(format_args!(
                "{}: this command takes a file, not a server; save the server's data first with `snapdict migrate URL dump.rdb`",
                show::path(error.path().unwrap_or(Path::new("")))
            )),
            ErrorKind::Loss(losses)
                if losses
                    .data()
                    .all(|loss| matches!(loss.kind, LossKind::MemberExpiry | LossKind::ForkValues)) =>
            {
                Self::data(format_args!("{error}\nPass --allow-loss to go on without these."))
            }
            ErrorKind::Loss(_) => Self::data(format_args!(
                "{error}\nChoose another --target, or pass --allow-loss to go on without these."
            )),
            ErrorKind::NotReplayable { .. } => Self::data(format_args!("{error}\n{SKIP_COMMANDS}")),
            ErrorKind::NotInLog { earliest: Some(time), .. } => {
                Self::data(format_args!("{error}\nThe earliest is --until {}.", show::time(*time)))
            }
            ErrorKind::NothingChosen => Self::data(format_args!("{error}\n{ALLOW_EMPTY}")),
            _ if is_newer(&error) => Self::data(format_args!("{error}\n{ALLOW_NEWER}")),
            _ if error.is_about_data() => Self::data(error),
            _ => Self::usage(error),
        }
    }
}

impl From<snapdict::Error> for Failure {
    fn from(error: snapdict::Error) -> Self {
        match error {
            snapdict::Error::Rdb(error) => error.into(),
            snapdict::Error::Locked { .. } => {
                Self::usage(format_args!("{error}; write through that, or end it first"))
            }
            other => Self::usage(other),
        }
    }
}
const SKIP_COMMANDS: &str = "Pass --allow-loss to skip such commands, or --until to stop before this one.";
pub const ALLOW_EMPTY: &str =
    "Check the source and the filter, or pass --allow-empty to replace the file all the same.";
const ALLOW_NEWER: &str = "Pass --allow-newer to read it as far as its types are known.";

fn is_newer(error: &rdb::Error) -> bool {
    matches!(error.kind(), ErrorKind::UnsupportedVersion(16..=79 | 81..)) && error.offset().is_none()
}

fn names_server(path: &Path) -> bool {
    let is_server = matches!(migrate::Endpoint::parse(path), Ok(migrate::Endpoint::Server(_)));
    is_server || path.to_string_lossy().contains("://")
}

impl From<migrate::Error> for Failure {
    fn from(error: migrate::Error) -> Self {
        let message = match error.remedy().and_then(advice_for) {
            Some(advice) => format!("{error}\nTo go on, {advice}."),
            None if matches!(error.rdb().map(rdb::Error::kind), Some(ErrorKind::NothingChosen)) => {
                format!("{error}\n{ALLOW_EMPTY}")
            }
            None if matches!(error.rdb().map(rdb::Error::kind), Some(ErrorKind::NotReplayable { .. })) => {
                format!("{error}\n{SKIP_COMMANDS}")
            }
            None if error.rdb().is_some_and(|cause| is_newer(cause) && cause.path().is_some()) => {
                format!("{error}\n{ALLOW_NEWER}")
            }
            None if error.kind() == migrate::ErrorKind::WritesArriving => format!(
                "{error}\nRun it again with its --checkpoint, and stop all writers before you finish."
            ),
            None => error.to_string(),
        };
        if error.is_about_data() { Self::data(message) } else { Self::usage(message) }
    }
}

fn advice_for(remedy: migrate::Remedy) -> Option<String> {
    use migrate::Remedy::*;
    let advice = match remedy {
        AllowLoss => "pass --allow-loss, which does without what is named above",
        NameTarget => "say what the server is with --target, such as redis-7.4",
        AnotherTarget => "choose another --target",
        MaxBulkLen => "give its proto-max-bulk-len with --max-bulk-len",
        OnConflict => "pass --on-conflict skip or --on-conflict replace",
        MapDatabase(0) => "send them to a database that it has, by its URL or with --map-db",
        MapDatabase(db) => {
            return Some(format!("move them with --map-db {db}:0, or choose other keys with --db"));
        }
        ChooseDatabases => "choose the databases to read with --db",
        AllowSourceEviction => {
            "give it room, or pass --allow-source-eviction if its keys may go or its writes fail"
        }
        TrustCertificate => "give --cacert a file with the server's own certificate, or with its CA's",
        NameServer => "give --sni the name in the certificate",
        NoSnapshot => {
            "leave out --snapshot, which reads key by key and so not at one moment; or take a backup file from the server or its provider, and read that"
        }
        _ => return None,
    };
    Some(advice.to_owned())
}
