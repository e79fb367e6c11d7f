//! A command as it goes on the wire.

/// The name and arguments of a command, encoded but for the count that precedes them.
#[derive(Clone, Debug, Default)]
pub(in crate::migrate) struct Command {
    bytes: Vec<u8>,
    count: usize,
}

impl Command {
    /// A command that starts with these blank-separated words.
    pub fn new(words: &str) -> Self {
        words.split(' ').fold(Self::default(), Self::arg)
    }

    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), count: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.count = 0;
    }

    #[must_use]
    pub fn arg(mut self, argument: impl AsRef<[u8]>) -> Self {
        self.push(argument);
        self
    }

    #[must_use]
    pub fn number(self, number: impl itoa::Integer) -> Self {
        self.arg(itoa::Buffer::new().format(number))
    }

    #[inline]
    pub fn push(&mut self, argument: impl AsRef<[u8]>) {
        let argument = argument.as_ref();
        put_header(&mut self.bytes, b'$', argument.len());
        self.bytes.extend_from_slice(argument);
        self.bytes.extend_from_slice(b"\r\n");
        self.count += 1;
    }

    /// How many words it has, its name among them.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes
    }

    /// The word at `index`, where the name is word 0. Empty if there is none.
    pub fn word(&self, index: usize) -> &[u8] {
        let mut rest = &self.bytes[..];
        let mut words = std::iter::from_fn(|| {
            let digits = memchr::memchr(b'\r', rest)?;
            let len: usize = str::from_utf8(&rest[1..digits]).ok()?.parse().ok()?;
            let (word, after) = rest[digits + 2..].split_at(len);
            rest = &after[2..];
            Some(word)
        });
        words.nth(index).unwrap_or_default()
    }

    /// Writes what goes before the [`body`](Self::body).
    pub(super) fn put_opening(&self, out: &mut Vec<u8>) {
        put_header(out, b'*', self.count);
    }
}

#[inline]
fn put_header(out: &mut Vec<u8>, tag: u8, len: usize) {
    out.push(tag);
    // Copying so few digits one by one beats a call to `memcpy`.
    itoa::Buffer::new().format(len).bytes().for_each(|digit| out.push(digit));
    out.extend_from_slice(b"\r\n");
}
