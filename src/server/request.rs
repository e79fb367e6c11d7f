//! Cutting a client's bytes into commands.
//!
//! A request is an array of bulk strings, with no nesting, or a line of words. The buffer grows
//! only with bytes that have arrived, never by a length that a client claims.

use std::io;
use std::ops::Range;

use crate::command::split_line;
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
    #[error("Protocol error: invalid multibulk length")]
    WordCount,
    #[error("Protocol error: invalid bulk length")]
    WordLength,
    #[error("Protocol error: expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("Protocol error: invalid CRLF in request")]
    Terminator,
    #[error("Protocol error: too big inline request")]
    LongLine,
    #[error("Protocol error: unbalanced quotes in request")]
    Quotes,
    #[error("Protocol error: the request is over the limit of {0} bytes")]
    TooLarge(usize),
    /// A web page can make a browser send this to loopback, with commands in its body.
    #[error("it speaks HTTP")]
    Http,
}

#[derive(Debug, Default)]
pub(super) struct Requests {
    /// Input up to `filled`, and then room for more.
    buffer: Vec<u8>,
    filled: usize,
    /// Where the unfinished request starts, and how far it has been parsed.
    start: usize,
    parsed: usize,
    /// Its words so far, counted from `start`, and how many are to come.
    spans: Vec<Range<usize>>,
    missing: usize,
    inline: Vec<Vec<u8>>,
}

impl Requests {
    const READ_SIZE: usize = 64 << 10;

    /// Adds what `read` gives, and returns how much that was.
    pub(super) fn fill(&mut self, read: impl FnOnce(&mut [u8]) -> io::Result<usize>) -> io::Result<usize> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.filled, 0);
            (self.filled, self.parsed, self.start) = (self.filled - self.start, self.parsed - self.start, 0);
            self.buffer.truncate(self.filled + Self::READ_SIZE);
            self.buffer.shrink_to(4 * Self::READ_SIZE);
            self.spans.shrink_to(1024);
        }
        self.buffer.resize(self.filled + Self::READ_SIZE, 0);
        read(&mut self.buffer[self.filled..]).inspect(|count| self.filled += count)
    }

    /// The next command, or `None` until more bytes come.
    pub(super) fn next(&mut self, allowance: Allowance) -> Result<Option<Vec<&[u8]>>, Violation> {
        while self.missing == 0 {
            self.start = self.parsed;
            let Some(line) = self.line(allowance)? else { return Ok(None) };
            let taken = line.len();
            if let [b'*', count @ ..] = line {
                let count = number(count)
                    .filter(|count| *count <= allowance.words as i64)
                    .ok_or(Violation::WordCount)?;
                (self.missing, self.parsed) = (count.max(0) as usize, self.parsed + taken);
                self.spans.clear();
                continue;
            }
            (self.inline, self.parsed) = (inline_words(line)?, self.parsed + taken);
            if !self.inline.is_empty() {
                return Ok(Some(self.inline.iter().map(Vec::as_slice).collect()));
            }
        }
        while self.missing > 0 {
            let Some(line) = self.line(allowance)? else { return Ok(None) };
            let [b'$', len @ ..] = line else { return Err(Violation::NotBulk(line[0])) };
            let len = number(len).and_then(|len| usize::try_from(len).ok()).ok_or(Violation::WordLength)?;
            let from = self.parsed + line.len() - self.start;
            let to = from
                .checked_add(len)
                .filter(|to| *to <= allowance.bytes)
                .ok_or(Violation::TooLarge(allowance.bytes))?;
            match self.buffer[self.start..self.filled].get(to..to.saturating_add(2)) {
                None => return Ok(None),
                Some(b"\r\n") => self.spans.push(from..to),
                Some(_) => return Err(Violation::Terminator),
            }
            (self.parsed, self.missing) = (self.start + to + 2, self.missing - 1);
        }
        Ok(Some(self.spans.iter().map(|span| &self.buffer[self.start..][span.clone()]).collect()))
    }

    /// The next line with its line break, if that has come.
    fn line(&self, allowance: Allowance) -> Result<Option<&[u8]>, Violation> {
        let (rest, longest) =
            (&self.buffer[self.parsed..self.filled], allowance.bytes.min(Allowance::LONGEST_LINE));
        match memchr::memchr(b'\n', &rest[..rest.len().min(longest)]) {
            Some(end) => Ok(Some(&rest[..=end])),
            None if rest.len() >= longest => Err(Violation::LongLine),
            None => Ok(None),
        }
    }
}

fn number(line: &[u8]) -> Option<i64> {
    parse_integer(line.strip_suffix(b"\r\n")?)
}

fn inline_words(line: &[u8]) -> Result<Vec<Vec<u8>>, Violation> {
    let mut plain = line.trim_ascii().split(|byte| *byte == b' ');
    let (first, second, third) =
        (plain.next().unwrap_or_default(), plain.next().unwrap_or_default(), plain.next());
    let is_request_line =
        second.starts_with(b"/") && third.is_some_and(|version| version.starts_with(b"HTTP/"));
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
        let (mut requests, mut commands) = (Requests::default(), Vec::new());
        for mut piece in input.chunks(step) {
            requests.fill(|room| piece.read(room)).unwrap();
            while let Some(words) = requests.next(Allowance::BEFORE_AUTH)? {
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
            (b"*11\r\n", Violation::WordCount),
            (b"*1\r\n$-1\r\n", Violation::WordLength),
            (b"*1\r\n$9223372036854775807\r\n", Violation::TooLarge(16 << 10)),
            (b"*1\r\n*1\r\n", Violation::NotBulk(b'*')),
            (b"*1\r\n$1\r\nabc", Violation::Terminator),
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
            (0..2).for_each(|_| input[random.usize(..GOOD.len())] = *random.choice(b"*$-019\r\n'").unwrap());
            assert_eq!(parse(&input, random.usize(1..9)), parse(&input, 1000), "{}", input.escape_ascii());
        }
    }
}
