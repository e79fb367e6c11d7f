//! One operation on a disk, by name.

use std::io;

/// Runs one disk operation, and names it if it fails.
pub(super) fn step<T>(name: &str, operation: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    #[cfg(test)]
    let operation = || faults::next_step(name).and_then(|()| operation());
    operation().map_err(|error| io::Error::new(error.kind(), format!("{name}: {error}")))
}

/// Lets a test fail the disk operations of its thread.
#[cfg(test)]
pub(crate) mod faults {
    use std::cell::Cell;
    use std::io;

    thread_local! {
        static STEPS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
        static REFUSED: Cell<Option<(&'static str, io::ErrorKind)>> = const { Cell::new(None) };
    }

    /// Fails the operation after this many, as on a full disk.
    pub(crate) fn fail_after(steps: Option<usize>) {
        STEPS_LEFT.set(steps);
    }

    /// Fails every operation that has `word` in its name.
    pub(crate) fn refuse(word: &'static str, kind: io::ErrorKind) {
        REFUSED.set(Some((word, kind)));
    }

    pub(super) fn next_step(name: &str) -> io::Result<()> {
        if let Some((_, kind)) = REFUSED.get().filter(|(word, _)| name.contains(word)) {
            return Err(kind.into());
        }
        match STEPS_LEFT.replace(STEPS_LEFT.get().and_then(|left| left.checked_sub(1))) {
            Some(0) => Err(io::ErrorKind::StorageFull.into()),
            _ => Ok(()),
        }
    }
}
