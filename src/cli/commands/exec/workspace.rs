//! A file or directory that is loaded for the first command, and opened for the first write.

use std::io;
use std::mem::ManuallyDrop;
use std::path::Path;
use std::time::Duration;

use snapdict::command::{Command, Connection, Engine, Host, Reply, Session};
use snapdict::{Fsync, PersistentStore, Snapshot, Store, StoreEvent, Timestamp};

use crate::failure::Failure;
use crate::store_file::{self, StoreArgs, is_missing, name, names_directory};
use crate::terminal;

pub struct Workspace<'a> {
    args: &'a StoreArgs,
    first_db: u32,
    /// Freeing a large store takes long, and the process is about to end.
    access: ManuallyDrop<Access>,
    /// What to call ourselves, if we may hold the lock for long.
    pub holder: Option<&'static str>,
    pub session: Session,
    pub disk: Disk<'a>,
}

enum Access {
    Unloaded,
    Reading(Box<Engine>),
    Writing(PersistentStore),
}

/// The file's side of things.
pub struct Disk<'a> {
    pub path: &'a Path,
    /// Whether there is no such file yet.
    pub missing: bool,
    /// How many commands have changed something that is not yet safe on disk.
    pub unsaved: u64,
}

impl<'a> Workspace<'a> {
    pub fn new(path: &'a Path, args: &'a StoreArgs, first_db: u32) -> Self {
        let disk = Disk { path, missing: is_missing(path), unsaved: 0 };
        Self {
            args,
            first_db,
            access: ManuallyDrop::new(Access::Unloaded),
            holder: None,
            session: Session::new(),
            disk,
        }
    }

    /// What `read` makes of the store, if that is loaded.
    pub fn read<T>(&self, read: impl FnOnce(&Store) -> T) -> Option<T> {
        match &*self.access {
            Access::Unloaded => None,
            Access::Reading(engine) => Some(read(engine.store())),
            Access::Writing(store) => Some(store.read(read)),
        }
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        self.read(Store::snapshot)
    }

    /// Whether a command has asked to write.
    pub fn is_locked(&self) -> bool {
        matches!(*self.access, Access::Writing(_))
    }

    /// Loads it for reading, unless it is loaded.
    pub fn load(&mut self) -> Result<(), Failure> {
        if matches!(*self.access, Access::Unloaded) {
            *self.access = Access::Reading(Box::new(self.args.load(self.disk.path, self.disk.missing)?));
            self.select_first_db()?;
        }
        Ok(())
    }

    fn select_first_db(&mut self) -> Result<(), Failure> {
        if self.run(&[b"SELECT".to_vec(), self.first_db.to_string().into_bytes()]).has_error() {
            return Err(Failure::usage(format_args!(
                "{} has no database {}",
                name(self.disk.path),
                self.first_db
            )));
        }
        Ok(())
    }

    /// It is loaded afresh under the lock, as another writer may have changed it since it was read.
    fn open_to_write(&mut self) -> Result<(), Failure> {
        let path = self.disk.path.to_owned();
        // A script's replies wait for one sync at its end. Somebody at a prompt expects each write to stand.
        let options = (self.args.persistent_options())
            .fsync(if self.holder.is_some() { Fsync::Always } else { Fsync::Never })
            .save_interval(None)
            .sweep(false)
            .lock_holder(self.holder.unwrap_or_default())
            .on_event(move |event| match event {
                StoreEvent::Saved(saved) => store_file::report_saved(&path, saved),
                StoreEvent::TailCut(_) | StoreEvent::RewriteFailed(_) => terminal::warn(event),
                _ => {}
            });
        let store = self.args.open(self.disk.path, &options)?;
        self.disk.missing = is_missing(self.disk.path);
        match std::mem::replace(&mut *self.access, Access::Writing(store)) {
            Access::Unloaded => self.select_first_db(),
            _ => Ok(()),
        }
    }

    fn run(&mut self, words: &[Vec<u8>]) -> Reply {
        match &mut *self.access {
            Access::Unloaded => unreachable!("it is loaded first"),
            Access::Reading(engine) => engine.execute_with(&mut self.disk, &mut self.session, words),
            Access::Writing(store) => store.execute_with(&mut self.disk, &mut self.session, words),
        }
    }

    pub fn execute(&mut self, words: &[Vec<u8>]) -> Result<Reply, Failure> {
        let command = Command::find(words);
        let writes = command.is_some_and(Command::writes) && !only_copies(words);
        if writes && !self.is_locked() {
            self.open_to_write()?;
        }
        self.load()?;
        let changes = self.read(Store::changes);
        let reply = self.run(words);
        let has_run = !reply.has_error() && !self.session.in_transaction();
        let creates = writes && has_run && self.disk.missing && self.disk.unsaved == 0;
        let is_synced = self.holder.is_some() && names_directory(self.disk.path);
        self.disk.unsaved += u64::from(!is_synced && (creates || self.read(Store::changes) != changes));
        match command.map(Command::name) {
            Some("save") if has_run => self.disk.note_saved(),
            // Nothing may be left to the background of a process that is about to end.
            Some("bgsave") if has_run => self.save()?,
            _ => {}
        }
        Ok(reply)
    }

    /// Saves if there is anything to save.
    pub fn save(&mut self) -> Result<(), Failure> {
        if let (Access::Writing(store), 1..) = (&*self.access, self.disk.unsaved) {
            // A write makes a missing file even if it changes nothing.
            if self.disk.missing { store.rewrite() } else { store.sync() }?;
            self.disk.note_saved();
        }
        Ok(())
    }
}

impl Drop for Workspace<'_> {
    /// What is to be kept has been [saved](Self::save).
    fn drop(&mut self) {
        if let Access::Writing(store) = &*self.access {
            store.close_without_saving().ok();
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
    fn note_saved(&mut self) {
        self.missing = false;
        self.unsaved = 0;
    }
}

impl Host for Disk<'_> {
    fn last_save(&self) -> Option<Timestamp> {
        self.path.metadata().and_then(|file| file.modified()).ok().map(Timestamp::from)
    }

    fn connect(&mut self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Connection>> {
        snapdict::server::connect(host, port, timeout)
    }
}
