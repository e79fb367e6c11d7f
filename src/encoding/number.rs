//! Numbers as Redis spells them.

/// Parses canonical decimal text: exactly what printing an `i64` gives, so not `007`, `+1` or `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'1'..=b'9', ..] => (false, text),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        _ => return None,
    };
    if digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for digit in digits.iter().map(|byte| byte.wrapping_sub(b'0')) {
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Parses a sorted-set score: decimal text, `inf` or `-inf`, but never NaN.
#[inline]
pub fn parse_score(text: &[u8]) -> Option<f64> {
    fast_float2::parse(text).ok().filter(|score: &f64| !score.is_nan())
}

/// Appends a score as servers print it: the shortest text that parses back to the same number.
///
/// ```
/// let mut text = Vec::new();
/// snapdict::text::push_score(&mut text, 1e20);
/// assert_eq!(text, b"1e+20");
/// ```
pub fn push_score(out: &mut Vec<u8>, score: f64) {
    const LARGEST_PLAIN_INTEGER: f64 = (i64::MAX / 2) as f64;
    if score.is_nan() {
        return out.extend_from_slice(b"nan");
    }
    if score.is_sign_negative() {
        out.push(b'-');
    }
    let magnitude = score.abs();
    if magnitude.is_infinite() {
        out.extend_from_slice(b"inf");
    } else if magnitude <= LARGEST_PLAIN_INTEGER && magnitude as u64 as f64 == magnitude {
        out.extend_from_slice(itoa::Buffer::new().format(magnitude as u64).as_bytes());
    } else if (1e-3..1e4).contains(&magnitude) || (magnitude < 1e15 && (magnitude * 64.0).fract() == 0.0) {
        // Few decimals or a small exponent: every notation agrees on plain digits.
        out.extend_from_slice(zmij::Buffer::new().format_finite(magnitude).as_bytes());
    } else {
        push_in_server_notation(out, magnitude);
    }
}

/// Servers choose between plain and exponent notation by how many digits each would need.
fn push_in_server_notation(out: &mut Vec<u8>, magnitude: f64) {
    let scientific = format!("{magnitude:e}");
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or_default();
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let last_digit_power = exponent - (digits - 1);
    let plain = if last_digit_power >= 0 {
        exponent < digits + 7
    } else {
        last_digit_power > -7 || exponent.abs() < 4
    };
    let text = if plain { magnitude.to_string() } else { format!("{mantissa}e{exponent:+}") };
    out.extend_from_slice(text.as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_text_is_an_integer() {
        for value in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        for text in
            ["", "-", "007", "+1", "-0", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"]
        {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn scores_print_as_servers_print_them() {
        for text in [
            "0",
            "-0",
            "1.5",
            "0.1",
            "inf",
            "-inf",
            "1e+20",
            "1e-7",
            "0.000001",
            "123456.25",
            "1.2345123456789e+4",
            "4000000000000000000",
        ] {
            let mut out = Vec::new();
            push_score(&mut out, parse_score(text.as_bytes()).unwrap());
            assert_eq!(String::from_utf8(out).unwrap(), text);
        }
        assert_eq!(parse_score(b"nan"), None);
    }
}
