//! Reading commands from a pipe or a file.

use std::io::{self, BufRead};

use super::parse::{CommandParser, Limits, Parsed};

/// Reads one command in the wire protocol, as `redis-cli --pipe` takes them, and no byte more.
///
/// ```
/// let mut input = &b"*2\r\n$3\r\nGET\r\n$3\r\na\nb\r\nmore"[..];
/// assert_eq!(snapdict::command::read_command(&mut input)?, [b"GET", b"a\nb"]);
/// assert_eq!(input, b"more");
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// `InvalidData` if it is malformed, and `UnexpectedEof` if the input ends first.
pub fn read_command(input: &mut impl BufRead) -> io::Result<Vec<Vec<u8>>> {
    // Memory follows the bytes that arrive, so no length that is claimed needs a limit.
    const LIMITS: Limits = Limits { arguments: usize::MAX, bytes: isize::MAX as usize };
    let mut parser = CommandParser::default();
    let mut gathered = Vec::new();
    loop {
        let fresh = match input.fill_buf() {
            Ok([]) => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the input ends inside it")),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            fresh => fresh?,
        };
        let earlier = gathered.len();
        // Most commands lie whole in the buffer.
        let bytes = if earlier == 0 {
            fresh
        } else {
            gathered.extend_from_slice(fresh);
            &gathered
        };
        match parser
            .parse(bytes, LIMITS)
            .map_err(|malformed| io::Error::new(io::ErrorKind::InvalidData, malformed))?
        {
            Parsed::Whole(len) => {
                let words = parser.ranges().iter().map(|range| bytes[range.clone()].to_vec()).collect();
                input.consume(len - earlier);
                return Ok(words);
            }
            Parsed::Partial => {
                if earlier == 0 {
                    gathered.extend_from_slice(fresh);
                }
                input.consume(gathered.len() - earlier);
            }
        }
    }
}
