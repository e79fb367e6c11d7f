//! The server releases under test, what each can hold, and where they are installed.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Release {
    Redis62,
    Redis70,
    Redis74,
    Redis86,
    Valkey81,
    Valkey91,
}

impl Release {
    pub const ALL: [Self; 6] =
        [Self::Redis62, Self::Redis70, Self::Redis74, Self::Redis86, Self::Valkey81, Self::Valkey91];

    /// The name of the launcher, of the fixture and of the `--target`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Redis62 => "redis-6.2",
            Self::Redis70 => "redis-7.0",
            Self::Redis74 => "redis-7.4",
            Self::Redis86 => "redis-8.6",
            Self::Valkey81 => "valkey-8.1",
            Self::Valkey91 => "valkey-9.1",
        }
    }

    pub fn rdb_version(self) -> u16 {
        match self {
            Self::Redis62 => 9,
            Self::Redis70 => 10,
            Self::Valkey81 => 11,
            Self::Redis74 => 12,
            Self::Redis86 => 13,
            Self::Valkey91 => 80,
        }
    }

    pub fn is_valkey(self) -> bool {
        matches!(self, Self::Valkey81 | Self::Valkey91)
    }

    pub fn has_field_expiry(self) -> bool {
        self.rdb_version() >= 12
    }

    pub fn has_functions(self) -> bool {
        self.rdb_version() >= 10
    }

    /// Whether streams count entries added and read, and know their highest deleted ID.
    pub fn has_stream_counters(self) -> bool {
        self.rdb_version() >= 10
    }

    pub fn has_consumer_active_time(self) -> bool {
        self.rdb_version() >= 11
    }

    /// Whether streams remember idempotent producers.
    pub fn has_idmp(self) -> bool {
        self == Self::Redis86
    }

    /// Whether the installed [`Module`]s load into this release.
    pub fn has_modules(self) -> bool {
        self == Self::Redis74
    }

    pub fn binary(self) -> PathBuf {
        bin_directory().join(self.name())
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Module {
    Json,
    Bloom,
    TimeSeries,
    Search,
}

impl Module {
    pub const ALL: [Self; 4] = [Self::Json, Self::Bloom, Self::TimeSeries, Self::Search];

    pub fn path(self) -> PathBuf {
        bin_directory().with_file_name("modules").join(match self {
            Self::Json => "rejson.so",
            Self::Bloom => "redisbloom.so",
            Self::TimeSeries => "redistimeseries.so",
            Self::Search => "redisearch.so",
        })
    }
}

pub fn redis_cli() -> PathBuf {
    bin_directory().join("redis-cli")
}

/// The checker of Redis 8.6.
pub fn redis_check_rdb() -> PathBuf {
    bin_directory().join("redis-check-rdb")
}

/// The checker of Valkey 9.1.
pub fn valkey_check_rdb() -> PathBuf {
    bin_directory().join("valkey-check-rdb")
}

fn bin_directory() -> &'static Path {
    // The failure is kept too, so that every test reports it without installing again.
    static INSTALLED: OnceLock<Result<PathBuf, String>> = OnceLock::new();
    match INSTALLED.get_or_init(install_servers) {
        Ok(directory) => directory,
        Err(error) => panic!("scripts/install-servers failed: {error}"),
    }
}

fn install_servers() -> Result<PathBuf, String> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/install-servers");
    let output = Command::new(script).output().map_err(|error| error.to_string())?;
    match String::from_utf8_lossy(&output.stdout).lines().last() {
        Some(directory) if output.status.success() => Ok(directory.into()),
        _ => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
    }
}
