//! Read-only memory maps that give their pages back as they are read.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Deref;

#[derive(Debug)]
pub(crate) struct Mapping(memmap2::Mmap);

impl Mapping {
    pub(crate) fn new(file: &File) -> io::Result<Self> {
        // SAFETY: the map is sound while no process changes the file in place. Servers and this
        // crate replace snapshots by renaming, which leaves the mapped file as it was. The public
        // functions that map say so, and each has a counterpart that reads instead.
        unsafe { memmap2::Mmap::map(file) }.map(Self)
    }

    /// Drops `part` of the map from resident memory. Reading it again fetches it from the file.
    pub(crate) fn release(&self, part: &[u8]) {
        let start = part.as_ptr().addr().wrapping_sub(self.0.as_ptr().addr());
        assert!(start <= self.0.len() && part.len() <= self.0.len() - start, "not a part of this map");
        // The system may map a whole huge page on one fault, so go back over the one before.
        let from = start.saturating_sub(2 << 20);
        // SAFETY: the range lies inside the map, which is shared and read-only. Its pages hold no
        // private changes, so slices into them read the same bytes afterwards.
        #[cfg(unix)]
        let _only_advice = unsafe {
            self.0.unchecked_advise_range(memmap2::UncheckedAdvice::DontNeed, from, start - from + part.len())
        };
        #[cfg(not(unix))]
        let _ = from;
    }
}

impl Deref for Mapping {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}
