//! Glob patterns, against a matcher that interprets the pattern and tries every split.

use snapdict::Pattern;

/// The input is the length of the pattern, the pattern, and the name.
pub fn glob(input: &[u8]) {
    let [len, rest @ ..] = input else { return };
    let (pattern, name) = rest.split_at(usize::from(*len).min(rest.len()));
    let expected =
        if name.is_empty() { matches!(pattern, b"" | b"*") } else { matches_slowly(pattern, name) };
    assert_eq!(Pattern::new(pattern).matches(name), expected);
}

fn matches_slowly(mut pattern: &[u8], name: &[u8]) -> bool {
    // Whether the pattern so far can match the name's first `index` bytes.
    let mut reached: Vec<bool> = (0..=name.len()).map(|index| index == 0).collect();
    while let [first, rest @ ..] = pattern {
        reached = if *first == b'*' {
            (0..=name.len()).map(|end| reached[..=end].contains(&true)).collect()
        } else {
            (0..=name.len())
                .map(|end| end > 0 && reached[end - 1] && one_byte(pattern, name[end - 1]).0)
                .collect()
        };
        pattern = if *first == b'*' { rest } else { one_byte(pattern, 0).1 };
    }
    reached[name.len()]
}

/// Whether the pattern's first item matches `byte`, and the pattern after that item.
fn one_byte(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = in_class(class, byte);
            (!found, rest)
        }
        [b'[', class @ ..] => in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
        [] => (false, pattern),
    }
}

fn in_class(class: &[u8], byte: u8) -> (bool, &[u8]) {
    let (here, rest) = match class {
        [] => return (false, class),
        [b'\\', literal, rest @ ..] => (*literal == byte, rest),
        [b']', rest @ ..] => return (false, rest),
        [from, b'-', to, rest @ ..] => {
            let [from, to, byte] = [*from, *to, byte].map(|byte| i32::from(byte as i8));
            ((byte - from) * (byte - to) <= 0, rest)
        }
        [literal, rest @ ..] => (*literal == byte, rest),
    };
    let (later, rest) = in_class(rest, byte);
    (here || later, rest)
}
