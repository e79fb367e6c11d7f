//! Cutting a client's bytes into commands.
//!
//! A request is an array of bulk strings, with no nesting, or a line of words. The buffer grows
//! only with bytes that have arrived, never by a length that a client claims.

use std::io;

use smallvec::SmallVec;

use crate::command::split_line;
use crate::resp::{CommandParser, Limits, Malformed, Parsed, Problem};
use crate::text::parse_integer;

/// What one request may have.
#[derive(Clone, Copy, Debug)]
pub(super) struct Allowance {
    pub(super) words: usize,
    pub(super) bytes: usize,
}

impl Allowance {
    pub(super) const BEFORE_AUTH: Self = Self { words: 10, bytes: 16 << 10 };
    pub(super) const MAX_WORDS: usize = 8 << 20;
    const LONGEST_LINE: usize = 64 << 10;
}

/// Why a connection cannot go on.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Violation {
    #[error("Protocol error: {0}")]
    Malformed(Problem),
    #[error("Protocol error: too big inline request")]
    LongLine,
    #[error("Protocol error: unbalanced quotes in request")]
    Quotes,
    /// A web page can make a browser send this to loopback, with commands in its body.
    #[error("it speaks HTTP")]
    Http,
}

#[derive(Debug, Default)]
pub(super) struct Requests {
    /// Input up to `filled`, and then room for more.
    buffer: Vec<u8>,
    filled: usize,
    /// Where the unfinished request starts.
    start: usize,
    parser: CommandParser,
    inline: Vec<Vec<u8>>,
}

impl Requests {
    const READ_SIZE: usize = 64 << 10;

    /// Lets go of the commands that have been taken, and of the room that a large one needed.
    pub(super) fn forget_taken(&mut self) {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.filled, 0);
            self.filled -= self.start;
            self.start = 0;
            self.buffer.truncate(self.filled + Self::READ_SIZE);
            self.buffer.shrink_to(4 * Self::READ_SIZE);
            self.parser.shrink();
        }
    }

    /// Adds what `read` gives, and returns how much that was.
    pub(super) fn fill(
        &mut self,
        read: impl FnOnce(&mut [u8]) -> io::Result<Option<usize>>,
    ) -> io::Result<Option<usize>> {
        self.buffer.resize(self.filled + Self::READ_SIZE, 0);
        read(&mut self.buffer[self.filled..]).inspect(|count| self.filled += count.unwrap_or(0))
    }

    /// Adds the words of the next command to `words`, or returns `false` until more bytes come.
    #[inline]
    pub(super) fn next<'r>(
        &'r mut self,
        allowance: Allowance,
        words: &mut SmallVec<[&'r [u8]; 8]>,
    ) -> Result<bool, Violation> {
        loop {
            let rest = &self.buffer[self.start..self.filled];
            if let [b'*', after @ ..] = rest
                && !matches!(after.first(), Some(b'0' | b'-'))
            {
                let limits = Limits { arguments: allowance.words, bytes: allowance.bytes };
                let parsed = self.parser.parse(rest, limits);
                let parsed = parsed.map_err(|Malformed { problem, .. }| Violation::Malformed(problem))?;
                let Parsed::Whole(len) = parsed else { return Ok(false) };
                self.start += len;
                for range in self.parser.ranges() {
                    words.push(&rest[range.clone()]);
                }
                return Ok(true);
            }
            let Some(line) = first_line(rest, allowance)? else { return Ok(false) };
            self.start += line.len();
            if let [b'*', count @ ..] = line {
                // Servers pass over an array of nothing.
                let count = count.strip_suffix(b"\r\n").and_then(parse_integer);
                count.ok_or(Violation::Malformed(Problem::Count))?;
                continue;
            }
            self.inline = inline_words(line)?;
            if !self.inline.is_empty() {
                words.extend(self.inline.iter().map(Vec::as_slice));
                return Ok(true);
            }
        }
    }
}

/// The first line with its line break, if that has come.
fn first_line(input: &[u8], allowance: Allowance) -> Result<Option<&[u8]>, Violation> {
    let longest = allowance.bytes.min(Allowance::LONGEST_LINE);
    match memchr::memchr(b'\n', &input[..input.len().min(longest)]) {
        Some(end) => Ok(Some(&input[..=end])),
        None if input.len() >= longest => Err(Violation::LongLine),
        None => Ok(None),
    }
}

fn inline_words(line: &[u8]) -> Result<Vec<Vec<u8>>, Violation> {
    let mut plain = line.trim_ascii().split(|byte| *byte == b' ');
    let first = plain.next().unwrap_or_default();
    let is_request_line = plain.next().is_some_and(|path| path.starts_with(b"/"))
        && plain.next().is_some_and(|version| version.starts_with(b"HTTP/"));
    if is_request_line || first.eq_ignore_ascii_case(b"post") || first.eq_ignore_ascii_case(b"host:") {
        return Err(Violation::Http);
    }
    split_line(line).map_err(|_| Violation::Quotes)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn parse(input: &[u8], step: usize) -> Result<Vec<Vec<u8>>, Violation> {
        let mut requests = Requests::default();
        let mut commands = Vec::new();
        for mut piece in input.chunks(step) {
            requests.forget_taken();
            requests.fill(|room| piece.read(room).map(Some)).unwrap();
            loop {
                let mut words = SmallVec::new();
                if !requests.next(Allowance::BEFORE_AUTH, &mut words)? {
                    break;
                }
                commands.push(words.join(&b'|'));
            }
        }
        Ok(commands)
    }

    const GOOD: &[u8] =
        b"*2\r\n$3\r\nGET\r\n$2\r\n\r\n\r\n\r\n*0\r\n*-1\r\nSET 'a b' HTTP/1.1\n*1\r\n$0\r\n\r\n";

    #[test]
    fn commands_are_the_same_wherever_reads_end() {
        for step in 1..=GOOD.len() {
            assert_eq!(parse(GOOD, step).unwrap(), [&b"GET|\r\n"[..], b"SET|a b|HTTP/1.1", b""]);
        }
    }

    #[test]
    fn each_violation_is_noticed_before_its_data_comes() {
        let cases: [(&[u8], _); 9] = [
            (b"*11\r\n", Violation::Malformed(Problem::Count)),
            (b"*1\r\n$-1\r\n", Violation::Malformed(Problem::Length)),
            (b"*1\r\n$9223372036854775807\r\n", Violation::Malformed(Problem::TooLarge(16 << 10))),
            (b"*1\r\n*1\r\n", Violation::Malformed(Problem::NotBulk(b'*'))),
            (b"*1\r\n$1\r\nabc", Violation::Malformed(Problem::Terminator)),
            (&[b'a'; 20_000], Violation::LongLine),
            (b"GET 'a\r\n", Violation::Quotes),
            (b"PUT /it's HTTP/1.1\r\n", Violation::Http),
            (b"Host: localhost\r\n", Violation::Http),
        ];
        for (input, violation) in cases {
            assert_eq!(parse(input, 1000), Err(violation));
        }
    }

    #[test]
    fn damaged_input_is_judged_the_same_wherever_reads_end() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..500 {
            let mut input = GOOD.to_vec();
            for _ in 0..2 {
                input[random.usize(..GOOD.len())] = *random.choice(b"*$-019\r\n'").unwrap();
            }
            assert_eq!(parse(&input, random.usize(1..9)), parse(&input, 1000), "{}", input.escape_ascii());
        }
    }
}
