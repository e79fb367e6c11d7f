//! A list of literal names, which remembers the ones that turn up.

use std::fmt;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::name_list;
use crate::dataset::Source;
use crate::dataset::interner::Interner;
use crate::rdb::Error;

/// The exact names of the keys to take, for [`Filter::names`](super::Filter::names).
///
/// Testing a name takes the same time however many are listed. Clones share one record of the
/// names that jobs have met, so keep one to ask it afterwards which were [absent](Self::absent).
///
/// ```
/// use snapdict::tools::{Filter, KeyNames};
///
/// let names: KeyNames = ["user:1", "user:*"].into_iter().collect();
/// let filter = Filter::default().names(names.clone());
/// assert!(filter.takes_name(0, b"user:1") && !filter.takes_name(0, b"user:2"));
/// assert!(names.absent().eq([b"user:*"]));
/// ```
#[derive(Clone)]
pub struct KeyNames(Arc<List>);

#[derive(Default)]
struct List {
    spellings: Interner<Spelling>,
    /// Each listed name as it was given, and as it may have been meant.
    listed: Vec<[u32; 2]>,
}

#[derive(Default)]
struct Spelling {
    is_listed: bool,
    is_found: AtomicBool,
}

impl List {
    fn intern(&mut self, name: &[u8]) -> usize {
        self.spellings.intern(|text| text.extend_from_slice(name), Spelling::default)
    }

    fn add(&mut self, given: &[u8], meant: Option<&[u8]>) -> io::Result<()> {
        if given.len() + meant.map_or(0, <[u8]>::len) > self.spellings.room() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the names take more than 4 GiB"));
        }
        let given = self.intern(given);
        if !std::mem::replace(&mut self.spellings.values[given].is_listed, true) {
            let meant = meant.map_or(given, |meant| self.intern(meant));
            self.listed.push([given as u32, meant as u32]);
        }
        Ok(())
    }

    fn is_found(&self, spelling: u32) -> bool {
        self.spellings.values[spelling as usize].is_found.load(Ordering::Relaxed)
    }
}

impl KeyNames {
    /// Reads a list as people save one: a name on each line, a JSON array of names, or a table
    /// with a column headed `key`. It may be UTF-8 or UTF-16, with any line ends.
    ///
    /// A line stands for itself. If it has blanks around it, quotes, escapes or the numbering of
    /// `redis-cli`, it also stands for the name without them.
    pub fn read(source: &Source) -> Result<Self, Error> {
        let mut list = List::default();
        name_list::read(source.open_bytes()?.0, &mut |given, meant| list.add(given, meant))
            .map_err(|error| source.blame(error.into()))?;
        Ok(Self(Arc::new(list)))
    }

    /// The names, each once, in the order given.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0.listed.iter().map(|[given, _]| self.0.spellings.string(*given as usize))
    }

    /// The names that no job has met so far in a database that its filter takes.
    pub fn absent(&self) -> impl Iterator<Item = &[u8]> {
        let absent =
            self.0.listed.iter().filter(|spellings| !spellings.iter().any(|one| self.0.is_found(*one)));
        absent.map(|[given, _]| self.0.spellings.string(*given as usize))
    }

    /// The names that were met and are in the list only once blanks, quotes or escapes are taken off a line.
    pub fn found_by_tidying(&self) -> impl Iterator<Item = &[u8]> {
        let tidied = self.0.spellings.iter().filter(|(_, spelling)| !spelling.is_listed);
        tidied.filter(|(_, spelling)| spelling.is_found.load(Ordering::Relaxed)).map(|(name, _)| name)
    }

    /// The same for the same names in any order, in any process.
    #[cfg(feature = "migrate")]
    pub(super) fn fingerprint(&self) -> u128 {
        let prints = crate::dataset::fingerprint::Fingerprinter::with_key([0; 2]);
        self.iter().map(|name| prints.of(0, name)).fold(0, u128::wrapping_add)
    }

    /// Whether `name` is listed. If so, it counts as found.
    #[inline]
    pub(super) fn mark(&self, name: &[u8]) -> bool {
        let Some(number) = self.0.spellings.find(name) else { return false };
        self.0.spellings.values[number].is_found.store(true, Ordering::Relaxed);
        true
    }
}

/// Takes each name exactly as it is.
///
/// # Panics
/// If the names take more than 4 GiB.
impl<N: AsRef<[u8]>> FromIterator<N> for KeyNames {
    fn from_iter<I: IntoIterator<Item = N>>(names: I) -> Self {
        let mut list = List::default();
        for name in names {
            list.add(name.as_ref(), None).expect("the names take at most 4 GiB");
        }
        Self(Arc::new(list))
    }
}

impl fmt::Debug for KeyNames {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "KeyNames({} names)", self.0.listed.len())
    }
}
