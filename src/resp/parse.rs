//! Finding the arguments of a command in its bytes, without copying them.
//!
//! A command is an array of one or more bulk strings. Input is [`Parsed::Partial`] only if more
//! bytes could make it whole, so a log can tell a torn tail from damage.

use std::ops::Range;

/// What one command may have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub arguments: usize,
    /// How far from the command's start its last argument may end.
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parsed {
    /// The input starts with a command of this many bytes.
    Whole(usize),
    /// The input ends inside a command.
    Partial,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}")]
pub(crate) struct Malformed {
    /// The first wrong byte, or the line of a number that is too large, from the command's start.
    pub offset: usize,
    pub problem: Problem,
}

/// The words are those of servers, which clients may look for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("expected '*', got '{}'", .0.escape_ascii())]
    NotArray(u8),
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    /// The number of arguments is no number, zero, or over the limit.
    #[error("invalid multibulk length")]
    Count,
    #[error("invalid bulk length")]
    Length,
    #[error("invalid CRLF in request")]
    Terminator,
    #[error("the request is over the limit of {0} bytes")]
    TooLarge(usize),
}

/// Parses one command after another, reusing its list of arguments.
#[derive(Debug, Default)]
pub(crate) struct CommandParser {
    ranges: Vec<Range<usize>>,
    /// How far a partial command has been parsed, and how many of its arguments are to come.
    parsed: usize,
    missing: usize,
}

impl CommandParser {
    /// Parses the command at the start of `input`.
    ///
    /// After [`Parsed::Partial`] it goes on where it stopped, so the next input must start with the
    /// same bytes. For any other input, take a new parser.
    #[inline]
    pub fn parse(&mut self, input: &[u8], limits: Limits) -> Result<Parsed, Malformed> {
        let mut missing = std::mem::take(&mut self.missing);
        let mut at = self.parsed;
        if missing == 0 {
            self.ranges.clear();
            let Some((count, end)) = header(input, 0, b'*')? else { return Ok(Parsed::Partial) };
            if count == 0 || count > limits.arguments {
                return Err(Malformed { offset: 0, problem: Problem::Count });
            }
            missing = count;
            at = end;
        }
        while missing > 0 {
            let Some(range) = argument(input, at, limits.bytes)? else {
                self.parsed = at;
                self.missing = missing;
                return Ok(Parsed::Partial);
            };
            at = range.end + 2;
            missing -= 1;
            self.ranges.push(range);
        }
        Ok(Parsed::Whole(at))
    }

    /// Where the arguments of the last whole command lie in its input. The first is its name.
    #[inline]
    pub fn ranges(&self) -> &[Range<usize>] {
        &self.ranges
    }

    /// Gives back the memory that a command of very many arguments took.
    pub fn shrink(&mut self) {
        if self.missing == 0 {
            self.ranges.clear();
        }
        self.ranges.shrink_to(1024);
    }
}

/// The bytes of the argument that starts at `at`, once it is whole.
#[inline]
pub(super) fn argument(input: &[u8], at: usize, limit: usize) -> Result<Option<Range<usize>>, Malformed> {
    let Some((len, start)) = header(input, at, b'$')? else { return Ok(None) };
    let Some(end) = start.checked_add(len).filter(|end| *end <= limit) else {
        return Err(Malformed { offset: at, problem: Problem::TooLarge(limit) });
    };
    Ok(has_line_end(input, end, Problem::Terminator)?.then_some(start..end))
}

/// The number in the line that starts at `at` with `mark`, and where the line ends.
#[inline]
fn header(input: &[u8], at: usize, mark: u8) -> Result<Option<(usize, usize)>, Malformed> {
    let is_count = mark == b'*';
    let Some(&found) = input.get(at) else { return Ok(None) };
    if found != mark {
        let problem = if is_count { Problem::NotArray(found) } else { Problem::NotBulk(found) };
        return Err(Malformed { offset: at, problem });
    }
    let problem = if is_count { Problem::Count } else { Problem::Length };
    let first = at + 1;
    let mut end = first;
    let mut number = 0i64;
    while let Some(&digit @ b'0'..=b'9') = input.get(end) {
        let has_leading_zero = number == 0 && end > first;
        match number.checked_mul(10).and_then(|tens| tens.checked_add((digit - b'0').into())) {
            Some(longer) if !has_leading_zero => number = longer,
            _ => return Err(Malformed { offset: end, problem }),
        }
        end += 1;
    }
    if end == first && end < input.len() {
        return Err(Malformed { offset: end, problem });
    }
    let number = usize::try_from(number).unwrap_or(usize::MAX);
    Ok(has_line_end(input, end, problem)?.then_some((number, end + 2)))
}

/// Whether the CRLF that belongs at `at` has come.
#[inline]
fn has_line_end(input: &[u8], at: usize, problem: Problem) -> Result<bool, Malformed> {
    match input.get(at..).unwrap_or_default() {
        [b'\r', b'\n', ..] => Ok(true),
        [] | [b'\r'] => Ok(false),
        [b'\r', ..] => Err(Malformed { offset: at + 1, problem }),
        _ => Err(Malformed { offset: at, problem }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits { arguments: 3, bytes: 100 };
    const GOOD: &[u8] = b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$12\r\n\r\n$1\r\n*2\r\nab\r\n";

    #[test]
    fn every_prefix_of_a_command_is_partial() {
        let mut resumed = CommandParser::default();
        for len in 0..GOOD.len() {
            assert_eq!(CommandParser::default().parse(&GOOD[..len], LIMITS), Ok(Parsed::Partial));
            assert_eq!(resumed.parse(&GOOD[..len], LIMITS), Ok(Parsed::Partial));
        }
        for input in [GOOD, &[GOOD, b"more"].concat()] {
            assert_eq!(resumed.parse(input, LIMITS), Ok(Parsed::Whole(GOOD.len())));
            let arguments: Vec<_> = resumed.ranges().iter().map(|range| &input[range.clone()]).collect();
            assert_eq!(arguments, [&b"SET"[..], b"", b"\r\n$1\r\n*2\r\nab"]);
        }
    }

    #[test]
    fn a_fault_is_located_as_soon_as_it_shows() {
        let cases: [(&[u8], _, _); 14] = [
            (b"\0", 0, Problem::NotArray(0)),
            (b"*0\r\n", 0, Problem::Count),
            (b"*4\r\n", 0, Problem::Count),
            (b"*-", 1, Problem::Count),
            (b"*\r", 1, Problem::Count),
            (b"*1\n", 2, Problem::Count),
            (b"*1\r\0", 3, Problem::Count),
            (b"*1\r\n:", 4, Problem::NotBulk(b':')),
            (b"*1\r\n$01", 6, Problem::Length),
            (b"*1\r\n$1\0", 6, Problem::Length),
            (b"*1\r\n$9223372036854775808", 23, Problem::Length),
            (b"*1\r\n$92\r\n", 4, Problem::TooLarge(100)),
            (b"*1\r\n$1\r\nab", 9, Problem::Terminator),
            (b"*1\r\n$1\r\na\rb", 10, Problem::Terminator),
        ];
        let mut parser = CommandParser::default();
        for (input, offset, problem) in cases {
            assert_eq!(parser.parse(input, LIMITS), Err(Malformed { offset, problem }));
        }
    }
}
