//! Commands in the wire format. Each is written whole, so a failed export ends between two.

use crate::dataset::buffer::Buffer;
use crate::rdb::Error;
use crate::resp::encode;

pub(super) fn command(out: &mut Buffer<'_>, words: &[&[u8]]) -> Result<(), Error> {
    open(out, words.len());
    words.iter().try_for_each(|word| argument(out, word))
}

#[inline]
pub(super) fn open(out: &mut Buffer<'_>, arguments: usize) {
    encode::push_command_header(&mut out.bytes, arguments);
}

#[inline]
pub(super) fn argument(out: &mut Buffer<'_>, bytes: &[u8]) -> Result<(), Error> {
    encode::push_header(&mut out.bytes, b'$', bytes.len());
    out.put_long(bytes)?;
    out.put(b"\r\n");
    Ok(())
}

/// Elements waiting to share one command, which is kept small so that it never holds a server up.
pub(super) struct Elements {
    encoded: Buffer<'static>,
    arguments: usize,
}

impl Elements {
    const MAX_ARGUMENTS: usize = 1000;
    const MAX_BYTES: usize = 64 << 10;

    pub(super) fn new() -> Self {
        Self { encoded: Buffer::unbounded(), arguments: 0 }
    }

    /// Adds the arguments of one element to the command that starts with `head`.
    #[inline]
    pub(super) fn add(
        &mut self,
        out: &mut Buffer<'_>,
        head: [&[u8]; 2],
        element: &[&[u8]],
    ) -> Result<(), Error> {
        if element.iter().any(|part| part.len() > Self::MAX_BYTES) {
            self.flush(out, head)?;
            return command(out, &[&head, element].concat());
        }
        element.iter().try_for_each(|part| argument(&mut self.encoded, part))?;
        self.arguments += element.len();
        if self.arguments >= Self::MAX_ARGUMENTS || self.encoded.bytes.len() >= Self::MAX_BYTES {
            self.flush(out, head)?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self, out: &mut Buffer<'_>, head: [&[u8]; 2]) -> Result<(), Error> {
        if self.arguments > 0 {
            open(out, head.len() + std::mem::take(&mut self.arguments));
            head.iter().try_for_each(|word| argument(out, word))?;
            out.put_long(&self.encoded.bytes)?;
            self.encoded.bytes.clear();
        }
        Ok(())
    }
}
