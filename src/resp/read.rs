//! Reading a server's replies, in RESP2.
//!
//! Memory grows with the bytes that arrive, and hardly with a length that the server claims.

use std::io::{self, BufRead, Read};

use super::Reply;
use crate::text::parse_integer;

const LONGEST_LINE: u64 = 1 << 20;
const DEEPEST_NESTING: usize = 16;
const TRUSTED_LENGTH: u64 = 1 << 20;
const TRUSTED_COUNT: u64 = 1024;

/// Reads one reply of at most `most_bytes`. One that is malformed or longer is `InvalidData`.
#[inline]
pub(super) fn read_reply(input: &mut impl BufRead, most_bytes: u64) -> io::Result<Reply> {
    // Most replies to a bulk load are this one.
    if input.fill_buf()?.starts_with(b"+OK\r\n") {
        input.consume(5);
        return Ok(Reply::OK);
    }
    let mut limited = input.take(most_bytes);
    match read_nested(&mut limited, 0) {
        Err(_) if limited.limit() == 0 => Err(malformed("it is too long")),
        outcome => outcome,
    }
}

fn read_nested(input: &mut impl BufRead, depth: usize) -> io::Result<Reply> {
    let len = match read_line(input)? {
        Line::Whole(reply) => return Ok(reply),
        Line::Bulk(len) => return read_bulk(input, len).map(Reply::Bulk),
        Line::Array(len) => len,
    };
    if depth == DEEPEST_NESTING {
        return Err(malformed("it nests too deeply"));
    }
    let mut items = Vec::with_capacity(len.min(TRUSTED_COUNT) as usize);
    for _ in 0..len {
        items.push(read_nested(input, depth + 1)?);
    }
    Ok(Reply::Array(items))
}

/// The line that opens a reply.
enum Line {
    Whole(Reply),
    Bulk(u64),
    Array(u64),
}

#[inline]
fn read_line(input: &mut impl BufRead) -> io::Result<Line> {
    let buffered = input.fill_buf()?;
    if let Some(end) = memchr::memchr(b'\n', buffered) {
        let line = parse_line(&buffered[..=end]);
        input.consume(end + 1);
        return line;
    }
    // What is not a reply, such as a TLS alert, may never bring a line break.
    if buffered.first().is_some_and(|mark| !b"+-:$*".contains(mark)) {
        return Err(malformed("it is of no known type"));
    }
    let mut line = Vec::new();
    input.take(LONGEST_LINE).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") && (line.len() as u64) < LONGEST_LINE {
        return Err(hung_up());
    }
    parse_line(&line)
}

#[inline]
fn parse_line(line: &[u8]) -> io::Result<Line> {
    let [mark, rest @ .., b'\r', b'\n'] = line else { return Err(malformed("a line lacks its CRLF")) };
    // An error may quote binary arguments.
    let text = || String::from_utf8_lossy(rest).into_owned().into();
    Ok(match (mark, parse_integer(rest)) {
        (b'+', _) => Line::Whole(Reply::Status(text())),
        (b'-', _) => Line::Whole(Reply::Error(text())),
        (b':', Some(number)) => Line::Whole(Reply::Integer(number)),
        (b'$', Some(-1)) => Line::Whole(Reply::Null),
        (b'*', Some(-1)) => Line::Whole(Reply::NullArray),
        (b'$', Some(len @ 0..)) => Line::Bulk(len as u64),
        (b'*', Some(len @ 0..)) => Line::Array(len as u64),
        (b':' | b'$' | b'*', _) => return Err(malformed("it has an invalid number")),
        _ => return Err(malformed("it is of no known type")),
    })
}

#[inline]
fn read_bulk(input: &mut impl BufRead, len: u64) -> io::Result<Vec<u8>> {
    let with_line_end = len + 2;
    let mut bytes = Vec::with_capacity(with_line_end.min(TRUSTED_LENGTH) as usize);
    while (bytes.len() as u64) < with_line_end {
        let buffered = input.fill_buf()?;
        if buffered.is_empty() {
            return Err(hung_up());
        }
        let taken = (with_line_end - bytes.len() as u64).min(buffered.len() as u64) as usize;
        bytes.extend_from_slice(&buffered[..taken]);
        input.consume(taken);
    }
    if !bytes.ends_with(b"\r\n") {
        return Err(malformed("a string lacks its CRLF"));
    }
    bytes.truncate(bytes.len() - 2);
    Ok(bytes)
}

fn malformed(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

fn hung_up() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the server hung up")
}

#[cfg(test)]
mod tests {
    use std::io::BufReader;

    use super::*;

    const GOOD: &[u8] = b"*7\r\n+OK\r\n-ERR \xff\r\n:-3\r\n$2\r\n\r\n\r\n$-1\r\n*-1\r\n*1\r\n$0\r\n\r\n";

    #[test]
    fn a_reply_is_the_same_wherever_reads_end() {
        let expected = Reply::Array(vec![
            Reply::OK,
            Reply::Error("ERR \u{fffd}".into()),
            Reply::Integer(-3),
            Reply::Bulk(b"\r\n".to_vec()),
            Reply::Null,
            Reply::NullArray,
            Reply::Array(vec![Reply::Bulk(Vec::new())]),
        ]);
        for step in 1..=GOOD.len() {
            assert_eq!(read_reply(&mut BufReader::with_capacity(step, GOOD), 100).unwrap(), expected);
            let cut = read_reply(&mut &GOOD[..step - 1], 100).unwrap_err();
            assert_eq!(cut.kind(), io::ErrorKind::UnexpectedEof);
        }
    }

    #[test]
    fn what_is_no_reply_is_refused() {
        let deep = b"*1\r\n".repeat(20);
        let long = [&b"$9223372036854775807\r\n"[..], &[0; 100]].concat();
        for input in
            [&b"HTTP/1.1 400\r\n"[..], b"\x15\x03", b":x\r\n", b"$-2\r\n", b"$1\r\nabc", b"+\n", &deep, &long]
        {
            let error = read_reply(&mut &input[..], 100).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{}", input.escape_ascii());
        }
    }
}
