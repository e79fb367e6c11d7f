//! Appending commands and the parts of replies to a buffer.
//!
//! A command is [`push_command_header`] and then as many arguments as that announced.

use crate::text::push_score;

/// Appends a whole command.
pub(crate) fn push_command(out: &mut Vec<u8>, arguments: &[&[u8]]) {
    push_command_header(out, arguments.len());
    for argument in arguments {
        push_argument(out, argument);
    }
}

/// Opens a command. Its name counts as an argument.
#[inline]
pub(crate) fn push_command_header(out: &mut Vec<u8>, arguments: usize) {
    push_header(out, b'*', arguments);
}

#[inline]
pub(crate) fn push_argument(out: &mut Vec<u8>, bytes: &[u8]) {
    push_bulk(out, b'$', bytes);
}

#[inline]
pub(crate) fn push_integer_argument(out: &mut Vec<u8>, number: impl itoa::Integer) {
    push_argument(out, itoa::Buffer::new().format(number).as_bytes());
}

/// Appends a score as text that parses back to the same number.
#[inline]
pub(crate) fn push_score_argument(out: &mut Vec<u8>, score: f64) {
    // The text is written in place, so its length, of one digit or two, is filled in afterwards.
    let digit = out.len() + 1;
    out.extend_from_slice(b"$0\r\n");
    let text = out.len();
    push_score(out, score);
    let len = (out.len() - text) as u8;
    out[digit] += len % 10;
    if len >= 10 {
        out.insert(digit, b'0' + len / 10);
    }
    out.extend_from_slice(b"\r\n");
}

/// Appends a line of a type's mark and a number: an integer, a length or a count.
#[inline]
pub(crate) fn push_header(out: &mut Vec<u8>, mark: u8, number: impl itoa::Integer) {
    out.push(mark);
    // Copying so few digits one by one beats a call to `memcpy`.
    for digit in itoa::Buffer::new().format(number).bytes() {
        out.push(digit);
    }
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(super) fn push_bulk(out: &mut Vec<u8>, mark: u8, bytes: &[u8]) {
    push_header(out, mark, bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// An error may quote a client's argument, and a line break in that would forge a reply.
pub(super) fn push_line(out: &mut Vec<u8>, mark: u8, text: &str) {
    out.push(mark);
    out.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_built_piece_by_piece() {
        let mut out = Vec::new();
        push_command_header(&mut out, 4);
        push_argument(&mut out, b"a\r\n");
        push_integer_argument(&mut out, -12);
        push_score_argument(&mut out, f64::NEG_INFINITY);
        push_score_argument(&mut out, 1.0 / 3.0);
        assert_eq!(out, b"*4\r\n$3\r\na\r\n\r\n$3\r\n-12\r\n$4\r\n-inf\r\n$18\r\n0.3333333333333333\r\n");
    }

    #[test]
    fn a_score_of_any_size_gets_its_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let score = f64::from_bits(random.u64(..) << random.u32(..64));
            let mut text = Vec::new();
            push_score(&mut text, score);
            let mut expected = Vec::new();
            push_argument(&mut expected, &text);
            let mut out = Vec::new();
            push_score_argument(&mut out, score);
            assert_eq!(out, expected);
        }
    }
}
