//! Function libraries, which a store keeps for a server to run.

mod source;

use std::collections::HashSet;

pub(crate) use source::Registration;

use super::journal::{Effect, Undo};
use super::{Error, Store};
use crate::rdb::{Metadata, Needs, Target, function_payload};

/// A function library: Lua code that a server runs, and that a store only keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Library<'a> {
    /// The name that its first line gives.
    pub name: &'a [u8],
    /// Its code, with that line.
    pub source: &'a [u8],
}

impl<'a> Library<'a> {
    fn of(record: &'a Metadata) -> Option<Self> {
        let Metadata::Function(source) = record else { return None };
        Some(Self { name: record.function_name().unwrap_or_default(), source })
    }
}

/// What to do about the libraries that a store already has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LibraryPolicy {
    /// Keep them, and fail if one has the name of a new one.
    #[default]
    Append,
    /// Replace those that have the names of new ones.
    Replace,
    /// Remove them all.
    Flush,
}

/// One step of a change to the libraries. It has been checked, so it cannot fail.
#[derive(Clone, Copy, Debug)]
pub(super) enum LibraryEffect<'a> {
    /// `FUNCTION LOAD REPLACE source`.
    Put(Library<'a>),
    /// `FUNCTION DELETE name`.
    Remove(&'a [u8]),
    /// `FUNCTION FLUSH`.
    Clear,
}

fn refused(reason: impl ToString) -> Error {
    Error::Library(reason.to_string())
}

/// Function libraries. They belong to no database, and a save writes them to the file.
impl Store {
    /// Every change to the libraries goes through here.
    fn change_libraries(&mut self, effect: LibraryEffect<'_>) {
        let goes = |library: Library<'_>| match effect {
            LibraryEffect::Put(Library { name, .. }) | LibraryEffect::Remove(name) => library.name == name,
            LibraryEffect::Clear => true,
        };
        let mut records = self.metadata.to_vec();
        records.retain(|record| !Library::of(record).is_some_and(goes));
        if let LibraryEffect::Put(library) = effect {
            records.push(Metadata::Function(library.source.to_vec()));
        }
        let old = std::mem::replace(&mut self.metadata, records.into());
        if let Some(journal) = self.journal() {
            journal.record(0, &[], Effect::Library(effect));
            journal.undo.push(0, Undo::Libraries(old));
        }
        self.library_changes += 1;
    }

    /// The function libraries.
    #[doc(alias = "FUNCTION")]
    pub fn libraries(&self) -> impl Iterator<Item = Library<'_>> {
        self.metadata.iter().filter_map(Library::of)
    }

    /// Adds a library, and returns its name.
    ///
    /// The code is not compiled here, and a server refuses to load a file whose code does not compile.
    ///
    /// ```
    /// use snapdict::{LibraryPolicy, Store};
    ///
    /// let mut store = Store::new();
    /// let source = "#!lua name=greetings\nredis.register_function('hello', function() return 'hi' end)";
    /// assert_eq!(store.insert_library(source, LibraryPolicy::Replace)?, b"greetings");
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Library`] if the first line is not like `#!lua name=mylib`, the code registers no
    /// function, or the name of the library or of one of its functions is taken.
    pub fn insert_library(
        &mut self,
        source: impl AsRef<[u8]>,
        policy: LibraryPolicy,
    ) -> Result<Vec<u8>, Error> {
        let record = Metadata::Function(source.as_ref().to_vec());
        let library = source::check_first_line(&record).map_err(refused)?;
        if policy == LibraryPolicy::Append && self.libraries().any(|present| present.name == library.name) {
            return Err(refused(format_args!("Library '{}' already exists", library.name.escape_ascii())));
        }
        if !library.may_register_functions() {
            return Err(refused("No functions registered"));
        }
        self.check_clashes(&[library], policy)?;
        self.put_libraries(&[library], policy);
        Ok(library.name.to_vec())
    }

    /// Removes a library, and returns whether there was one of that name.
    pub fn remove_library(&mut self, name: impl AsRef<[u8]>) -> bool {
        let present = self.libraries().any(|library| library.name == name.as_ref());
        if present {
            self.change_libraries(LibraryEffect::Remove(name.as_ref()));
        }
        present
    }

    /// Removes every library.
    pub fn clear_libraries(&mut self) {
        if self.libraries().next().is_some() {
            self.change_libraries(LibraryEffect::Clear);
        }
    }

    /// All libraries as a payload for `FUNCTION RESTORE`, which every server that has functions takes.
    pub fn dump_libraries(&self) -> Vec<u8> {
        self.dump_libraries_for(Some(Target::default()))
    }

    /// The same for `target`, or else for the format of the store's file, if that has functions.
    pub(crate) fn dump_libraries_for(&self, target: Option<Target>) -> Vec<u8> {
        let mut needs = Needs::default();
        needs.add_metadata(&Metadata::Function(Vec::new()));
        let format = target.unwrap_or(self.target).raised_to(needs).format();
        function_payload::encode(self.libraries().map(|library| library.source), format)
    }

    /// Adds the libraries of a `FUNCTION DUMP` payload: all of them, or none.
    ///
    /// # Errors
    /// [`Error::Rdb`] for a bad payload, or [`Error::Library`] as from [`insert_library`](Self::insert_library).
    pub fn restore_libraries(
        &mut self,
        payload: impl AsRef<[u8]>,
        policy: LibraryPolicy,
    ) -> Result<(), Error> {
        let records = function_payload::decode(payload.as_ref())?;
        let libraries: Vec<_> =
            records.iter().map(source::check_first_line).collect::<Result<_, _>>().map_err(refused)?;
        self.check_clashes(&libraries, policy)?;
        self.put_libraries(&libraries, policy);
        Ok(())
    }

    /// Adds libraries that a server has accepted. It knew better than a look at their code can.
    pub(crate) fn insert_accepted_libraries(&mut self, records: &[Metadata], policy: LibraryPolicy) {
        self.put_libraries(&records.iter().filter_map(Library::of).collect::<Vec<_>>(), policy);
    }

    /// A server refuses a file in which two libraries, or two of their functions, have one name.
    fn check_clashes(&self, new: &[Library<'_>], policy: LibraryPolicy) -> Result<(), Error> {
        let stays = |present: &Library<'_>| match policy {
            LibraryPolicy::Append => true,
            LibraryPolicy::Replace => new.iter().all(|library| library.name != present.name),
            LibraryPolicy::Flush => false,
        };
        let kept: Vec<_> = self.libraries().filter(stays).collect();
        let mut names: HashSet<_> = kept.iter().map(|library| library.name).collect();
        if let Some(library) = new.iter().find(|library| !names.insert(library.name)) {
            return Err(refused(format_args!("Library {} already exists", library.name.escape_ascii())));
        }
        let functions = |libraries: &[Library<'_>]| {
            libraries.iter().flat_map(|library| library.functions()).collect::<Vec<_>>()
        };
        let mut names: HashSet<_> =
            functions(&kept).iter().map(|function| function.name.to_ascii_lowercase()).collect();
        match functions(new).iter().find(|function| !names.insert(function.name.to_ascii_lowercase())) {
            Some(function) => {
                Err(refused(format_args!("Function {} already exists", function.name.escape_ascii())))
            }
            None => Ok(()),
        }
    }

    fn put_libraries(&mut self, libraries: &[Library<'_>], policy: LibraryPolicy) {
        if policy == LibraryPolicy::Flush {
            self.clear_libraries();
        }
        // A function may move between libraries, and a server that follows these steps must never see it twice.
        for library in libraries.iter().skip(1) {
            self.remove_library(library.name);
        }
        for library in libraries {
            self.change_libraries(LibraryEffect::Put(*library));
        }
    }
}
