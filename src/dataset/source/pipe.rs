//! Looking at the start of a stream that can be read only once.

use std::io::{self, Cursor, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Bytes;

/// A stream, with the bytes that have been looked at so far. Reading it is such a look.
#[derive(Clone)]
pub(super) struct Pipe(Arc<Mutex<(Vec<u8>, Bytes)>>);

impl Pipe {
    pub(super) fn new(stream: Bytes) -> Self {
        Self(Arc::new(Mutex::new((Vec::new(), stream))))
    }

    fn lock(&self) -> MutexGuard<'_, (Vec<u8>, Bytes)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The whole stream, from its start.
    pub(super) fn rewound(&self) -> Bytes {
        let (seen, rest) = std::mem::replace(&mut *self.lock(), (Vec::new(), Box::new(io::empty())));
        Box::new(Cursor::new(seen).chain(rest))
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (seen, rest) = &mut *self.lock();
        let read = rest.read(buffer)?;
        seen.extend_from_slice(&buffer[..read]);
        Ok(read)
    }
}
