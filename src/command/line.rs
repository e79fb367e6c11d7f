//! Splitting a typed line into arguments.

/// A quote is not closed, or something other than a blank follows the closing one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the quote at column {column} is not closed, or has no blank after its end")]
#[non_exhaustive]
pub struct UnbalancedQuotes {
    /// Where the quote opens, in bytes from 1.
    pub column: usize,
}

/// Splits a line as `redis-cli` does: at blanks, except within quotes.
///
/// Double quotes know `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH`, and take any other character after a
/// backslash as it is. Single quotes know only `\'`.
///
/// ```
/// let words = snapdict::command::split_line(br#"SET "two words" "\x00\n" 'it\'s'"#)?;
/// assert_eq!(words, [&b"SET"[..], b"two words", b"\0\n", b"it's"]);
/// # Ok::<(), snapdict::command::UnbalancedQuotes>(())
/// ```
pub fn split_line(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let plain = rest.iter().take_while(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte));
        let mut word: Vec<u8> = plain.copied().collect();
        rest = &rest[word.len()..];
        if let [quote @ (b'"' | b'\''), inside @ ..] = rest {
            let column = line.len() - inside.len();
            rest = take_quoted(*quote, inside, &mut word).ok_or(UnbalancedQuotes { column })?;
        }
        words.push(word);
        rest = rest.trim_ascii_start();
    }
    Ok(words)
}

/// Adds to `word` what comes before the closing quote, and returns what follows that.
fn take_quoted<'l>(quote: u8, mut rest: &'l [u8], word: &mut Vec<u8>) -> Option<&'l [u8]> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, taken) = match (quote, rest) {
            (b'"', [b'\\', b'x', high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (digit(high)? << 4 | digit(low)?, 4)
            }
            (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
            (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
            (b'"', [b'\\', b't', ..]) => (b'\t', 2),
            (b'"', [b'\\', b'b', ..]) => (0x08, 2),
            (b'"', [b'\\', b'a', ..]) => (0x07, 2),
            (b'"', [b'\\', byte, ..]) | (b'\'', [b'\\', byte @ b'\'', ..]) => (*byte, 2),
            (_, [byte, after @ ..]) if *byte == quote => {
                return after.first().is_none_or(u8::is_ascii_whitespace).then_some(after);
            }
            _ => (*rest.first()?, 1),
        };
        word.push(byte);
        rest = &rest[taken..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_may_be_empty_or_start_inside_a_word() {
        assert_eq!(
            split_line(b" a\"b c\" '' \"\\xZ\" '\\n'\r\n").unwrap(),
            [&b"ab c"[..], b"", b"xZ", b"\\n"]
        );
        assert!(split_line(b" \t").unwrap().is_empty());
    }

    #[test]
    fn a_bad_quote_is_located() {
        for line in ["get \"a", "get 'a", "get \"a\"b", "get \"a\\\""] {
            assert_eq!(split_line(line.as_bytes()), Err(UnbalancedQuotes { column: 5 }), "{line}");
        }
    }
}
