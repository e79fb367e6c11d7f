//! A file that is loaded for the first command and locked for the first write.

use std::fs::{File, Metadata};
use std::io;
use std::mem::ManuallyDrop;
use std::path::Path;
use std::time::Duration;

use snapdict::command::{Command, Connection, Engine, Host, Reply, Session};
use snapdict::{FileLock, SaveOptions, Store, Timestamp, rdb};

use crate::failure::Failure;
use crate::store_file::{self, StoreArgs, is_missing, is_stdin, name};

pub struct Workspace<'a> {
    args: &'a StoreArgs,
    first_db: u32,
    /// Freeing a large store takes long, and the process is about to end.
    engine: Option<ManuallyDrop<Engine>>,
    /// The file as it was loaded. While it is open, no other file can take its identity.
    loaded: Option<(File, Metadata)>,
    lock: Option<FileLock>,
    /// What to call ourselves, if we may hold the lock for long.
    pub holder: Option<&'static str>,
    pub session: Session,
    pub disk: Disk<'a>,
}

/// The file's side of things.
pub struct Disk<'a> {
    pub path: &'a Path,
    options: SaveOptions,
    /// Whether there is no such file yet.
    pub missing: bool,
    /// How many commands have changed something since the last save.
    pub unsaved: u64,
    /// The store's count of changes when it was last looked at.
    changes_seen: u64,
    saved_at: Option<Timestamp>,
}

impl<'a> Workspace<'a> {
    pub fn new(path: &'a Path, args: &'a StoreArgs, first_db: u32) -> Self {
        let (options, missing) = (args.save_options(), is_missing(path));
        let disk = Disk { path, options, missing, unsaved: 0, changes_seen: 0, saved_at: None };
        Self {
            args,
            first_db,
            engine: None,
            loaded: None,
            lock: None,
            holder: None,
            session: Session::new(),
            disk,
        }
    }

    pub fn store(&self) -> Option<&Store> {
        self.engine.as_ref().map(|engine| engine.store())
    }

    /// Whether a command has asked to write.
    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    pub fn load(&mut self) -> Result<(), Failure> {
        let path = self.disk.path;
        // Opening a named pipe here would use it up.
        let file = Some(path)
            .filter(|path| !is_stdin(path) && path.is_file())
            .and_then(|path| File::open(path).ok());
        let loaded = file.and_then(|file| file.metadata().ok().map(|metadata| (file, metadata)));
        let missing = is_missing(path);
        let mut engine = self.args.load(path, missing)?;
        if self.engine.is_none()
            && engine.execute(&mut self.session, &["SELECT", &self.first_db.to_string()]).has_error()
        {
            return Err(Failure::usage(format_args!("{} has no database {}", name(path), self.first_db)));
        }
        self.disk.saved_at =
            loaded.as_ref().and_then(|(_, metadata)| metadata.modified().ok()).map(Timestamp::from);
        (self.loaded, self.disk.missing, self.disk.changes_seen) =
            (loaded, missing, engine.store().changes());
        drop(self.engine.replace(ManuallyDrop::new(engine)).map(ManuallyDrop::into_inner));
        Ok(())
    }

    /// Whether the store is what the file holds now.
    fn is_current(&self) -> bool {
        let version = |metadata: &Metadata| {
            #[cfg(unix)]
            let identity = std::os::unix::fs::MetadataExt::ino(metadata);
            #[cfg(not(unix))]
            let identity = metadata.created().ok();
            (identity, metadata.len(), metadata.modified().ok())
        };
        let now = self.disk.path.metadata().ok();
        self.engine.is_some()
            && self.loaded.as_ref().map(|(_, then)| version(then)) == now.as_ref().map(version)
    }

    /// Nothing is unsaved before this, so loading again what another writer has saved loses nothing.
    fn prepare_to_write(&mut self) -> Result<(), Failure> {
        let lock = store_file::lock(self.disk.path, self.holder)?;
        if !self.is_current() {
            self.load()?;
        }
        self.store().into_iter().try_for_each(|store| store_file::refuse_tail(self.disk.path, store))?;
        self.lock = Some(lock);
        Ok(())
    }

    pub fn execute(&mut self, words: &[Vec<u8>]) -> Result<Reply, Failure> {
        let writes = Command::find(words).is_some_and(Command::writes) && !only_copies(words);
        if writes && !self.is_locked() {
            self.prepare_to_write()?;
        }
        let Some(engine) = &mut self.engine else {
            self.load()?;
            return self.execute(words);
        };
        let reply = engine.execute_with(&mut self.disk, &mut self.session, words);
        let changes = engine.store().changes();
        let changed = std::mem::replace(&mut self.disk.changes_seen, changes) != changes;
        let creates = writes && self.disk.missing && self.disk.unsaved == 0;
        self.disk.unsaved +=
            u64::from(changed || (creates && !reply.has_error() && !self.session.in_transaction()));
        Ok(reply)
    }

    /// Saves if there is anything to save.
    pub fn save(&mut self) -> Result<(), rdb::Error> {
        match &self.engine {
            Some(engine) if self.disk.unsaved > 0 => self.disk.write(engine.store()),
            _ => Ok(()),
        }
    }
}

/// `MIGRATE ... COPY` changes nothing here, so it works on any file that can be read.
fn only_copies(words: &[Vec<u8>]) -> bool {
    let is = |word: &Vec<u8>, keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
    is(&words[0], "migrate")
        && words.iter().skip(6).find(|word| !is(word, "replace")).is_some_and(|word| is(word, "copy"))
}

impl Disk<'_> {
    fn write(&mut self, store: &Store) -> Result<(), rdb::Error> {
        store_file::report_saved(self.path, &store.save_with(self.path, self.options)?);
        (self.missing, self.unsaved, self.changes_seen) = (false, 0, store.changes());
        self.saved_at = Some(Timestamp::now());
        Ok(())
    }
}

impl Host for Disk<'_> {
    fn save(&mut self, store: &Store) -> io::Result<()> {
        self.write(store).map_err(io::Error::other)
    }

    fn last_save(&self) -> Option<Timestamp> {
        self.saved_at
    }

    fn connect(&mut self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Connection>> {
        snapdict::server::connect(host, port, timeout)
    }
}
