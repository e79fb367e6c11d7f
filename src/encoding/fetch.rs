//! Bringing bytes into the cache before a loop that would wait for them piece by piece.

const CACHE_LINE: usize = 64;

/// No read here depends on another, so the processor waits for many at once. A parser cannot, as
/// each size tells it where to read next.
#[inline]
pub(crate) fn fetch(bytes: &[u8]) {
    let lines = bytes.as_chunks::<CACHE_LINE>().0;
    std::hint::black_box(lines.iter().fold(0, |sum, line| sum ^ line[0]));
}
