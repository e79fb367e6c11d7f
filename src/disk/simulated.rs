//! A directory in memory that can be crashed, for tests.
//!
//! It keeps what a process sees apart from what is on the disk. After a power cut, each change that
//! was not synced has or has not happened, in any order: names one by one, and bytes by small sectors.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::Location;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use super::{Content, Directory, GrowingFile};

const SECTOR: usize = 48;

/// The file and line of a call to sync.
pub(crate) type SyncSite = (&'static str, u32);

#[derive(Clone, Debug, Default)]
pub(crate) struct SimulatedDisk(Arc<Mutex<Machine>>);

#[derive(Debug, Default)]
struct Machine {
    image: Image,
    /// The image before each operation.
    history: Vec<Image>,
    trouble: Option<Trouble>,
    /// A sync that does nothing, as if its line were taken out.
    skipped: Option<SyncSite>,
    sites: BTreeSet<SyncSite>,
}

/// What goes wrong, counted in operations.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Trouble {
    FailsOnce(usize),
    /// From then on nothing can be made or grow.
    FillsUp(usize),
}

/// A disk at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Image {
    files: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<NameChange>,
    is_durable: bool,
    /// What the test had been promised by then: that this many commits survive a kill, and a power cut.
    pub(crate) acknowledged: u64,
    pub(crate) synced: u64,
}

#[derive(Clone, Debug, Default)]
struct Inode {
    bytes: Vec<u8>,
    dirty: Vec<bool>,
    durable: Vec<u8>,
}

/// One name that goes and one that comes, together.
#[derive(Clone, Debug)]
struct NameChange {
    removed: Option<String>,
    added: Option<(String, usize)>,
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        names.retain(|name, _| Some(name) != self.removed.as_ref());
        names.extend(self.added.clone());
    }
}

impl Inode {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        self.bytes.resize(end.max(self.bytes.len()), 0);
        self.dirty.resize(self.bytes.len(), true);
        self.bytes[offset..end].copy_from_slice(bytes);
        self.dirty[offset..end].fill(true);
    }

    fn sync(&mut self) {
        self.durable.resize(self.bytes.len(), 0);
        for index in (0..self.bytes.len()).filter(|index| self.dirty[*index]) {
            self.durable[index] = self.bytes[index];
        }
        self.dirty.fill(false);
    }

    fn after_power_cut(&self, random: &mut Rng) -> Self {
        let synced = self.durable.len();
        let seen = self.bytes.len();
        let mut bytes = self.durable.clone();
        bytes.resize(
            [synced, seen, seen, random.usize(synced.min(seen)..=synced.max(seen))][random.usize(..4)],
            0,
        );
        // The earliest sectors are the likeliest to go missing, as that does the most harm.
        let mut is_first = true;
        for start in (0..bytes.len().min(seen)).step_by(SECTOR) {
            let sector =
                (start..(start + SECTOR).min(bytes.len()).min(seen)).filter(|index| self.dirty[*index]);
            let sector: Vec<_> = sector.collect();
            let fate = random.u8(..if is_first { 3 } else { 12 });
            is_first &= sector.is_empty();
            for index in sector {
                match fate {
                    0 => {}
                    1 if index >= synced => bytes[index] = 0xa5,
                    _ => bytes[index] = self.bytes[index],
                }
            }
        }
        Self { dirty: vec![false; bytes.len()], durable: bytes.clone(), bytes }
    }
}

impl Image {
    pub(crate) fn after_power_cut(&self, random: &mut Rng) -> Self {
        let mut names = self.durable_names.clone();
        for change in self.unsynced_names.iter().filter(|_| random.bool()) {
            change.apply(&mut names);
        }
        if !self.is_durable && random.bool() {
            names.clear();
        }
        let is_named = |index| names.values().any(|named| *named == index);
        let files = self.files.iter().enumerate();
        Self {
            files: files
                .map(
                    |(index, file)| {
                        if is_named(index) { file.after_power_cut(random) } else { Inode::default() }
                    },
                )
                .collect(),
            durable_names: names.clone(),
            is_durable: !names.is_empty(),
            names,
            unsynced_names: Vec::new(),
            acknowledged: self.synced,
            synced: self.synced,
        }
    }

    pub(crate) fn files(&self) -> BTreeMap<String, Vec<u8>> {
        self.names.iter().map(|(name, index)| (name.clone(), self.files[*index].bytes.clone())).collect()
    }

    /// Changes a file behind the back of whoever uses it.
    pub(crate) fn set_file(&mut self, name: &str, bytes: &[u8]) {
        self.files[self.names[name]] =
            Inode { bytes: bytes.to_vec(), dirty: vec![false; bytes.len()], durable: bytes.to_vec() };
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, removed: Option<&str>, added: Option<(&str, usize)>) {
        let change = NameChange {
            removed: removed.map(str::to_owned),
            added: added.map(|(name, file)| (name.to_owned(), file)),
        };
        change.apply(&mut self.names);
        self.unsynced_names.push(change);
    }
}

impl Machine {
    /// Counts an operation, and fails it if its time has come.
    fn step(&mut self, needs_room: bool) -> io::Result<()> {
        let step = self.history.len();
        self.history.push(self.image.clone());
        match self.trouble {
            Some(Trouble::FailsOnce(at)) if step == at => Err(io::Error::other("input/output error")),
            Some(Trouble::FillsUp(at)) if step >= at && needs_room => Err(io::ErrorKind::StorageFull.into()),
            _ => Ok(()),
        }
    }

    fn counts(&mut self, caller: &'static Location<'static>) -> bool {
        let site = (caller.file(), caller.line());
        self.sites.insert(site);
        self.skipped != Some(site)
    }
}

impl SimulatedDisk {
    pub(crate) fn new(image: Image, skipped: Option<SyncSite>) -> Self {
        Self(Arc::new(Mutex::new(Machine { image, skipped, ..Machine::default() })))
    }

    fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock().unwrap()
    }

    pub(crate) fn set_trouble(&self, trouble: Option<Trouble>) {
        self.machine().trouble = trouble;
    }

    /// Notes that this many commits have been acknowledged, and whether as synced.
    pub(crate) fn promise(&self, commits: u64, synced: bool) {
        let image = &mut self.machine().image;
        image.acknowledged = commits;
        image.synced = if synced { commits } else { image.synced };
    }

    pub(crate) fn image(&self) -> Image {
        self.machine().image.clone()
    }

    /// The disk before each operation so far, and now.
    pub(crate) fn history(&self) -> Vec<Image> {
        let machine = self.machine();
        machine.history.iter().chain([&machine.image]).cloned().collect()
    }

    pub(crate) fn sync_sites(&self) -> BTreeSet<SyncSite> {
        self.machine().sites.clone()
    }

    fn open(&self, inode: usize, name: &str) -> Arc<dyn GrowingFile> {
        Arc::new(SimulatedFile { disk: self.clone(), inode, name: name.to_owned() })
    }
}

impl Directory for SimulatedDisk {
    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.machine().image.names.keys().cloned().collect())
    }

    fn read(&self, name: &str) -> io::Result<Content> {
        let image = &self.machine().image;
        Ok(Content::Bytes(image.files[image.find(name)?].bytes.clone().into()))
    }

    fn create(&self, name: &str, _: &str) -> io::Result<Arc<dyn GrowingFile>> {
        let mut machine = self.machine();
        machine.step(true)?;
        let inode = machine.image.files.len();
        machine.image.files.push(Inode::default());
        machine.image.change_names(None, Some((name, inode)));
        Ok(self.open(inode, name))
    }

    fn append_to(&self, name: &str) -> io::Result<Arc<dyn GrowingFile>> {
        Ok(self.open(self.machine().image.find(name)?, name))
    }

    fn overwrite(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut machine = self.machine();
        machine.step(false)?;
        let inode = machine.image.find(name)?;
        machine.image.files[inode].write(offset as usize, bytes);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut machine = self.machine();
        machine.step(false)?;
        let inode = machine.image.find(from)?;
        machine.image.change_names(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut machine = self.machine();
        machine.image.find(name)?;
        machine.step(false)?;
        machine.image.change_names(Some(name), None);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.machine();
        machine.step(false)?;
        if machine.counts(Location::caller()) {
            machine.image.durable_names = machine.image.names.clone();
            machine.image.unsynced_names.clear();
        }
        Ok(())
    }

    fn sync_parents(&self) -> io::Result<()> {
        let mut machine = self.machine();
        machine.step(false)?;
        machine.image.is_durable |= machine.counts(Location::caller());
        Ok(())
    }
}

#[derive(Debug)]
struct SimulatedFile {
    disk: SimulatedDisk,
    inode: usize,
    name: String,
}

impl GrowingFile for SimulatedFile {
    /// One that fails has written half.
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let mut machine = self.disk.machine();
        let outcome = machine.step(true);
        let file = &mut machine.image.files[self.inode];
        file.write(file.bytes.len(), if outcome.is_ok() { bytes } else { &bytes[..bytes.len() / 2] });
        outcome
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut machine = self.disk.machine();
        machine.step(false)?;
        let file = &mut machine.image.files[self.inode];
        file.bytes.truncate(len as usize);
        file.dirty.truncate(len as usize);
        Ok(())
    }

    /// As on Linux, one that fails leaves the bytes readable, and never tries to write them again.
    fn sync(&self) -> io::Result<()> {
        let mut machine = self.disk.machine();
        if let Err(error) = machine.step(false) {
            machine.image.files[self.inode].dirty.fill(false);
            return Err(error);
        }
        if machine.counts(Location::caller()) {
            machine.image.files[self.inode].sync();
        }
        Ok(())
    }

    fn write_back(&self) -> io::Result<()> {
        self.disk.machine().step(false)
    }

    fn len_in_place(&self) -> io::Result<Option<u64>> {
        let image = &self.disk.machine().image;
        Ok((image.names.get(&self.name) == Some(&self.inode))
            .then(|| image.files[self.inode].bytes.len() as u64))
    }
}
