//! Opening a directory: making a new log, or recovering one as a crash left it.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::end::seal_at;
use super::listing::Listing;
use super::rewrite::base_of;
use super::{LogDirectory, LogEnd, Rewrites, Syncer, Ticket};
use crate::disk::{self, Content, Directory, FileLock, GrowingFile, SystemDirectory};
use crate::log::{Ending, Manifest, Role, manifest_among};
use crate::persistent::shared::{Form, Shared, take_lock};
use crate::persistent::{PersistentOptions, StoreEvent};
use crate::rdb;
use crate::store::{Error, Redo, Result, Store};

const COPY_BYTES: usize = 1 << 20;

/// A log that is ready for its next commit.
struct Opened {
    store: Store,
    rewrites: Rewrites,
    /// The last increment, which is synced and sealed.
    file: Arc<dyn GrowingFile>,
    len: u64,
    db: u32,
    /// Whether its base is missing, or not in the target's format.
    needs_base: bool,
}

fn refusal(kind: io::ErrorKind, reason: &str, path: &Path) -> Error {
    rdb::Error::from(io::Error::new(kind, reason)).in_file(path).into()
}

/// With `first`, the directory must be new, and starts as that store.
pub(in crate::persistent) fn open(
    path: &Path,
    first: Option<Store>,
    options: &PersistentOptions,
) -> Result<Shared> {
    let invalid = |reason| Err(refusal(io::ErrorKind::InvalidInput, reason, path));
    if options.save.allow_loss {
        return invalid("a store with a log keeps every write, so it cannot allow loss");
    }
    if options.load.reads_in_part() {
        return invalid(
            "a store with a log goes on from all of its writes, so none can be left out; make a new one from that state",
        );
    }
    if options.load.changes_deadlines() {
        return invalid("a store with a log keeps its deadlines as they were written");
    }
    if options.save.target.is_some_and(|target| target.format().version() < Redo::OLDEST_FORMAT.version()) {
        return invalid(
            "servers before Redis 7.0 have no append-only directory, so they cannot be its target",
        );
    }
    if path.metadata().is_ok_and(|found| !found.is_dir()) {
        return invalid("it is a file, and a store with a log needs a directory");
    }
    let in_directory = |error| rdb::Error::from(error).in_file(path);
    std::fs::create_dir_all(path).map_err(in_directory)?;
    let lock = take_lock(&std::path::absolute(path).map_err(in_directory)?.join("log"), path, options)?;
    open_in(Arc::new(SystemDirectory::new(path).map_err(in_directory)?), Some(lock), first, options)
}

pub(in crate::persistent) fn open_in(
    directory: Arc<dyn Directory>,
    lock: Option<FileLock>,
    first: Option<Store>,
    options: &PersistentOptions,
) -> Result<Shared> {
    let path = directory.path().to_owned();
    let names = directory.list().map_err(|error| rdb::Error::from(error).in_file(&path))?;
    let prefix = manifest_among(&names)
        .map_err(|error| error.in_file(&path))?
        .and_then(|name| name.strip_suffix(".manifest"));
    let listing = Listing { directory, prefix: prefix.unwrap_or(Listing::DEFAULT_PREFIX).to_owned() };
    let opened = match (prefix, first) {
        (Some(_), Some(_)) => {
            return Err(refusal(io::ErrorKind::AlreadyExists, "it already holds a store", &path));
        }
        (Some(_), None) => recover(&listing, options)?,
        (None, first) => create(&listing, &names, first, options)?,
    };

    let Opened { store, rewrites, file, len, db, needs_base } = opened;
    let last = rewrites.manifest.parts().last().map_or(path, |listed| listing.path_of(&listed.name));
    let directory = LogDirectory {
        syncer: Syncer::new(Arc::clone(&file), last, len, options),
        listing,
        options: options.clone(),
        lock: Mutex::new(lock),
        rewriting: Mutex::default(),
        rewrites: Mutex::new(rewrites),
    };
    let shared =
        Shared::new(store, Form::Directory(directory), Some(LogEnd::new(file, Ticket(0), len, db)), options);
    if let (true, Form::Directory(directory)) = (needs_base, &shared.form) {
        directory.rewrite(&shared)?;
    }
    Ok(shared)
}

fn create(
    listing: &Listing,
    names: &[String],
    first: Option<Store>,
    options: &PersistentOptions,
) -> Result<Opened> {
    refuse_other_data(listing, names)?;
    listing.about("", || listing.directory.sync_parents())?;
    let mut manifest = Manifest::default();
    let mut base_bytes = 0;
    // An empty store gets its base once it has a manifest, so that a crash here leaves nothing that looks like data.
    if let Some(store) = &first {
        let (base, saved) = listing.write_base(&manifest, base_of(store, options.save))?;
        manifest.0.push(base);
        base_bytes = saved.bytes;
    }
    let listed = list_new_increment(listing, &mut manifest);
    if listed.is_err() && listing.is_blank(&listing.manifest_name()) {
        for listed in manifest.with_role(Role::Base) {
            listing.directory.remove(&listed.name).ok();
        }
    }
    let (file, len) = listed?;
    let needs_base = first.is_none();
    let store = first.unwrap_or_else(|| options.load.empty_store());
    Ok(Opened { store, rewrites: Rewrites::new(manifest, base_bytes, 0), file, len, db: 0, needs_base })
}

/// A server that finds no manifest starts empty, whatever else is there. That is how data gets lost.
fn refuse_other_data(listing: &Listing, names: &[String]) -> Result<()> {
    for name in names {
        let advice = if name == "appendonlydir" {
            "name that directory, which holds the log"
        } else if name.contains(".base.") || (name.ends_with(".aof") && !listing.is_blank(name)) {
            "a log's manifest is missing, or its making was cut short"
        } else if name.ends_with(".rdb") {
            "open that as one file, or make a store from it in an empty directory"
        } else {
            continue;
        };
        let reason = format!(
            "it has no manifest but holds {}, so no store is made there: {advice}",
            crate::text::Quoted(name.as_bytes())
        );
        return Err(refusal(io::ErrorKind::AlreadyExists, &reason, listing.directory.path()));
    }
    Ok(())
}

fn list_new_increment(
    listing: &Listing,
    manifest: &mut Manifest,
) -> Result<(Arc<dyn GrowingFile>, u64), rdb::Error> {
    let new = listing.create_increment(manifest)?;
    manifest.0.push(new.listed);
    listing.stage(manifest)?;
    listing.about(&listing.manifest_name(), || listing.publish())?;
    Ok((new.file, new.len))
}

/// Changes no file until all of the log has been read and found sound.
fn recover(listing: &Listing, options: &PersistentOptions) -> Result<Opened> {
    let (replayed, log, mut manifest) = listing.replay(&options.load)?;
    let (Some(last), Some(name)) =
        (log.files.last(), manifest.parts().last().map(|listed| listed.name.clone()))
    else {
        unreachable!("a manifest lists a file");
    };
    if let Some(server) = disk::server_using(&last.path) {
        return Err(Error::Locked { path: listing.directory.path().to_owned(), holder: Some(server) });
    }
    replayed.store.check_fits(options.save).map_err(|error| error.in_file(listing.directory.path()))?;

    // The last process may have died before it synced the manifest that we have just read.
    listing.about("", || listing.directory.sync())?;
    listing.tidy(&manifest);
    let mut ending = replayed.ending;
    let mut file = listing.about(&name, || listing.directory.append_to(&name))?;
    if ending.offset < last.content.len() {
        let kept = keep_aside(listing, &name, &last.content, ending.offset)?;
        listing.about(&name, || file.truncate(ending.offset))?;
        options.report(StoreEvent::TailCut(&listing.path_of(&kept)));
    }
    listing.about(&name, || make_safe(listing, &name, &*file, &last.content, ending))?;

    let base_bytes =
        if manifest.with_role(Role::Base).next().is_some() { log.files[0].content.len() } else { 0 };
    let closed_bytes = (log.bytes() - last.content.len()).saturating_sub(base_bytes);
    if manifest.with_role(Role::Increment).next().is_none() {
        (file, ending.offset) = list_new_increment(listing, &mut manifest)?;
        ending.db = 0;
    } else if !ending.is_sealed {
        let seal = seal_at(ending.offset);
        ending.offset += seal.len() as u64;
        listing.about(&name, || file.append(&seal).and_then(|()| file.sync()))?;
    }
    let wanted = options.save.target.map(|target| target.format());
    Ok(Opened {
        needs_base: replayed
            .origin
            .is_none_or(|origin| wanted.is_some_and(|wanted| wanted != origin.format())),
        store: replayed.store,
        rewrites: Rewrites::new(manifest, base_bytes, closed_bytes),
        file,
        len: ending.offset,
        db: ending.db,
    })
}

/// Copies a torn tail to a file of its own, and returns the name of that.
fn keep_aside(listing: &Listing, name: &str, content: &Content, from: u64) -> Result<String, rdb::Error> {
    let taken = listing.about("", || listing.directory.list())?;
    let mut names = (1..).map(|attempt| format!("{name}.torn-{from}-{attempt}"));
    let kept = names.find(|name| !taken.contains(name)).unwrap_or_default();
    listing.about(&kept, || {
        let file = listing.create(&kept)?;
        for offset in (from..content.len()).step_by(COPY_BYTES) {
            file.append(&content.read_at(offset, COPY_BYTES)?)
                .inspect_err(|_| _ = listing.directory.remove(&kept))?;
        }
        file.sync()?;
        listing.directory.sync()
    })?;
    Ok(kept)
}

/// Syncs all that was replayed, as new commits will build on it.
///
/// If the last process saw a sync fail, the system may show pages that it will never write. So what
/// is not known to be synced is written again.
fn make_safe(
    listing: &Listing,
    name: &str,
    file: &dyn GrowingFile,
    content: &Content,
    ending: Ending,
) -> io::Result<()> {
    for offset in (ending.synced.unwrap_or(ending.offset)..ending.offset).step_by(COPY_BYTES) {
        let count = (ending.offset - offset).min(COPY_BYTES as u64) as usize;
        listing.directory.overwrite(name, offset, &content.read_at(offset, count)?)?;
    }
    file.sync()
}
