//! Comparing servers, by scanning each into a temporary file.

use std::io;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{Endpoint, Error, Options, migrate};
use crate::dataset::Source;
use crate::disk::Unfinished;
use crate::tools::{self, Diff, DiffOptions};

/// One side of a [`diff`]. It is made from a [`Source`] or an [`Endpoint`].
#[derive(Clone, Debug)]
pub struct DiffInput(Side);

#[derive(Clone, Debug)]
enum Side {
    Stored(Source),
    Live { server: Box<Endpoint>, database: Option<u32> },
}

impl From<Source> for DiffInput {
    fn from(source: Source) -> Self {
        Self(Side::Stored(source))
    }
}

impl From<Endpoint> for DiffInput {
    fn from(endpoint: Endpoint) -> Self {
        match &endpoint {
            Endpoint::File(path) => Source::file(path).into(),
            Endpoint::Stdin => Source::stdin().into(),
            Endpoint::Server(server) => {
                Self(Side::Live { database: server.database(), server: endpoint.into() })
            }
        }
    }
}

/// Like [`tools::diff`], where either side may be a server or a cluster.
///
/// A server is first scanned into a temporary file, so what is compared is not of one moment. A URL
/// that names a database narrows the comparison to it, and two such URLs may name different ones.
///
/// ```no_run
/// use snapdict::migrate::{Endpoint, diff};
/// use snapdict::tools::{DiffOptions, Source};
///
/// let server = Endpoint::parse("redis://localhost:6379")?;
/// print!("{}", diff(Source::file("dump.rdb"), server, &DiffOptions::default())?);
/// # Ok::<(), snapdict::migrate::Error>(())
/// ```
pub fn diff(
    before: impl Into<DiffInput>,
    after: impl Into<DiffInput>,
    options: &DiffOptions,
) -> Result<Diff, Error> {
    let sides = [before.into().0, after.into().0];
    let mut options = options.clone();
    if options.filter.databases.is_empty() {
        options.filter.databases.extend(sides.iter().find_map(Side::database));
    }
    let mut temporary = TemporaryPaths(Vec::new());
    let before = sides[0].as_source(&options, &mut temporary)?;
    let after = sides[1].as_source(&options, &mut temporary)?;
    Ok(tools::diff(&before, &after, &options)?)
}

impl Side {
    fn database(&self) -> Option<u32> {
        match self {
            Self::Stored(_) => None,
            Self::Live { database, .. } => *database,
        }
    }

    fn as_source(&self, compared: &DiffOptions, temporary: &mut TemporaryPaths) -> Result<Source, Error> {
        let server = match self {
            Self::Stored(source) => return Ok(source.clone()),
            Self::Live { server, .. } => server,
        };
        let mut options = Options::default().filter(compared.filter.clone());
        options.monitor = compared.monitor.clone();
        if let (Some(named), [compared_as]) = (self.database(), &compared.filter.databases[..]) {
            options.filter.databases.clear();
            options.database_map.insert(named, *compared_as);
        }
        let path = temporary.new_file().map_err(Error::in_file(&std::env::temp_dir()))?;
        migrate(server, &Endpoint::File(path.clone()), &options)?;
        Ok(Source::file(path))
    }
}

/// Paths that go when the comparison ends, or the process is interrupted. The latest is first, so
/// that a directory is empty by its turn.
struct TemporaryPaths(Vec<Unfinished>);

impl TemporaryPaths {
    /// A name for a file, in a new directory.
    fn new_file(&mut self) -> io::Result<PathBuf> {
        let (path, directory) = Unfinished::create(|| {
            let directory = TempDir::with_prefix("snapdict-")?.keep();
            Ok((directory.join("scanned.rdb"), directory))
        })?;
        self.0.insert(0, directory);
        self.0.insert(0, Unfinished::create(|| Ok(((), path.clone())))?.1);
        Ok(path)
    }
}
