//! Comparing servers, by capturing each first.

use std::time::SystemTime;

use super::capture::{self, Reading};
use super::job::Place;
use super::net::Clock;
use super::{CaptureOptions, Endpoint, Error, ErrorKind, Remedy, Server, check_files};
use crate::Timestamp;
use crate::dataset::{DatabaseMap, Source};
use crate::rdb::{Expired, LossKind};
use crate::tools::{self, Diff, DiffOptions, UncomparedKey};

/// One side of a [`diff`]. It is made from a [`Source`] or an [`Endpoint`].
#[derive(Clone, Debug)]
pub struct DiffInput(Side);

#[derive(Clone, Debug)]
enum Side {
    Stored(Source),
    Live(Box<(Server, CaptureOptions)>),
}

impl DiffInput {
    /// A server that is read as `options` say. The comparison sets their filter, their monitor and what is dispensable.
    pub fn server(server: Server, options: CaptureOptions) -> Self {
        Self(Side::Live(Box::new((server, options))))
    }
}

impl From<Source> for DiffInput {
    fn from(source: Source) -> Self {
        Self(Side::Stored(source))
    }
}

impl From<Endpoint> for DiffInput {
    fn from(endpoint: Endpoint) -> Self {
        match endpoint {
            Endpoint::File(path) => Source::file(path).into(),
            Endpoint::Stdin => Source::stdin().into(),
            Endpoint::Server(server) => Self::server(*server, CaptureOptions::default()),
        }
    }
}

/// Like [`tools::diff`], where either side may be a server or a cluster.
///
/// A server is first [captured](super::capture()), so what is compared is of one moment only as a snapshot.
/// A URL that names a database narrows the comparison to it, and two such URLs may name different ones.
/// Between two servers, keys and fields that have expired by the end of the scans are left out.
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
    let files = Vec::from_iter(sides.iter().filter_map(Side::stored).cloned());
    let forking = Vec::from_iter(sides.iter().filter_map(Side::forking));
    for (server, options) in &forking {
        check_files(server, options, &files, &[])?;
    }
    let watched = files.first().filter(|_| !forking.is_empty()).map(|file| (file, written_at(file)));
    let mut scans = Scans::default();
    let started = Timestamp::now();
    let mut read = |side: &Side| {
        let source = side.as_source(&options, &mut scans);
        source.map_err(|error| error.without(Remedy::AllowLoss))
    };
    let before = read(&sides[0])?;
    let after = read(&sides[1])?;
    // A server that hides its settings has not been checked.
    if let Some((file, _)) = watched.filter(|(file, earlier)| written_at(file) != *earlier) {
        let message =
            format!("{file} was rewritten while the snapshot was taken; compare a copy of the file");
        return Err(Error::new(ErrorKind::Usage, message));
    }
    // What one scan saw may have expired before the other came to it.
    if let Some(now) = scans.clocks.iter().map(|clock| clock.now()).min() {
        if scans.clocks.len() == 2 && options.filter.expired == Expired::Keep {
            options.filter.expired = Expired::Drop;
            options.filter.now = now;
        } else if options.filter.expired == Expired::Drop {
            let elapsed = now.as_millis().saturating_sub(started.as_millis());
            options.filter.now =
                Timestamp::from_millis(options.filter.now.as_millis().saturating_add(elapsed));
        }
    }
    let mut diff = tools::diff(&before, &after, &options)?;
    scans.amend(&mut diff);
    Ok(diff)
}

/// When an RDB file last changed. A log may well grow meanwhile.
fn written_at(source: &Source) -> Option<SystemTime> {
    let metadata = source.path()?.metadata().ok()?;
    metadata.modified().ok().filter(|_| metadata.is_file() && !source.is_log())
}

/// What the files that servers were scanned into do not say.
#[derive(Default)]
struct Scans {
    clocks: Vec<Clock>,
    lacks_module_state: bool,
    unreadable: Vec<Place>,
    /// By how many milliseconds the deadlines may be off, on both sides together.
    deadline_slack: i64,
    notices: Vec<String>,
}

impl Scans {
    fn amend(mut self, diff: &mut Diff) {
        self.unreadable.sort_unstable();
        self.unreadable.dedup();
        let is_unreadable = |db, name: &Vec<u8>| {
            self.unreadable.binary_search_by_key(&(db, name), |(db, name)| (*db, name)).is_ok()
        };
        diff.keys.retain_mut(|key| {
            let deadlines =
                key.before.and_then(|key| key.expires_at).zip(key.after.and_then(|key| key.expires_at));
            let apart = deadlines.map(|(a, b)| a.as_millis().abs_diff(b.as_millis()));
            if key.expiry_changed && apart.is_some_and(|apart| apart <= self.deadline_slack.unsigned_abs()) {
                key.expiry_changed = false;
                let is_same = !(key.type_changed() || key.value_changed || key.field_expiry_changed);
                diff.same_keys += u64::from(is_same);
                return !is_same;
            }
            !is_unreadable(key.db, &key.name)
        });
        let unreadable =
            self.unreadable.into_iter().map(|(db, name)| UncomparedKey { db, name, is_unreadable: true });
        diff.not_comparable.extend(unreadable);
        diff.not_comparable.sort_unstable_by(|a, b| (a.db, &a.name).cmp(&(b.db, &b.name)));
        if self.lacks_module_state && !std::mem::take(&mut diff.module_state).is_empty() {
            self.notices.push(
                "module state, such as a search index, cannot be read from a server, and was not compared"
                    .to_owned(),
            );
        }
        diff.notices = self.notices;
    }
}

impl Side {
    fn stored(&self) -> Option<&Source> {
        if let Self::Stored(source) = self { Some(source) } else { None }
    }

    fn forking(&self) -> Option<&(Server, CaptureOptions)> {
        if let Self::Live(live) = self { live.1.snapshot.then_some(live) } else { None }
    }

    fn database(&self) -> Option<u32> {
        match self {
            Self::Stored(_) => None,
            Self::Live(live) => live.0.database(),
        }
    }

    fn as_source(&self, compared: &DiffOptions, scans: &mut Scans) -> Result<Source, Error> {
        let (server, options) = match self {
            Self::Stored(source) => return Ok(source.clone()),
            Self::Live(live) => &**live,
        };
        // What no command gives is left out of the comparison, but libraries are a part of it.
        let mut options = options.clone().filter(compared.filter.clone());
        options.dispensable = vec![LossKind::SearchIndexes, LossKind::CompactionRules];
        options.monitor = compared.monitor.clone();
        let mut database_map = DatabaseMap::default();
        if let (Some(named), [compared_as]) = (server.database(), &compared.filter.databases[..]) {
            options.filter.databases.clear();
            database_map.insert(named, *compared_as);
        }
        let Reading { capture, clock, deadline_slack, unreadable } =
            capture::read(server, &options, database_map)?;
        scans.clocks.push(clock);
        scans.lacks_module_state |= !options.snapshot;
        scans.unreadable.extend(unreadable);
        scans.deadline_slack = scans.deadline_slack.saturating_add(deadline_slack);
        for notice in capture.notices {
            let is_named =
                notice.strip_prefix(&server.to_string()).is_some_and(|rest| rest.starts_with([' ', ':']));
            scans.notices.push(if is_named { notice } else { format!("{server}: {notice}") });
        }
        for count in capture.failed.iter() {
            scans.notices.push(format!("{server}: {count}"));
        }
        for loss in capture.losses.data().filter(|_| options.snapshot) {
            scans.notices.push(format!("{server}: did not read {loss}"));
        }
        Ok(capture.source)
    }
}
