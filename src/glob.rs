//! Glob patterns with the exact rules of `KEYS` and `SCAN ... MATCH`.

/// A compiled glob pattern. Every byte string is a valid pattern.
///
/// `*` matches any run of bytes, `?` one byte, `[a-c]` and `[^a-c]` one byte of a class, and `\`
/// escapes the next byte. Ranges compare bytes as signed, as servers on x86-64 do.
///
/// Matching never backtracks past the last `*`, so it takes at most
/// `pattern.len() * name.len()` steps.
///
/// ```
/// let pattern = snapdict::Pattern::new("user:[0-9]*");
/// assert!(pattern.matches("user:17"));
/// assert!(!pattern.matches("user:admin"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    source: Vec<u8>,
    tokens: Vec<Token>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Token {
    Star,
    AnyByte,
    Byte(u8),
    Class(Box<[u64; 4]>),
}

impl Pattern {
    /// Compiles a pattern.
    pub fn new(pattern: impl AsRef<[u8]>) -> Self {
        let source = pattern.as_ref();
        let mut rest = source;
        let mut tokens = Vec::new();
        while let Some(&byte) = rest.split_off_first() {
            tokens.push(match byte {
                b'*' if tokens.last() == Some(&Token::Star) => continue,
                b'*' => Token::Star,
                b'?' => Token::AnyByte,
                b'[' => Token::Class(Box::new(parse_class(&mut rest))),
                b'\\' => Token::Byte(rest.split_off_first().copied().unwrap_or(b'\\')),
                _ => Token::Byte(byte),
            });
        }
        Self { source: source.to_vec(), tokens }
    }

    /// The text that the pattern was compiled from.
    pub fn as_bytes(&self) -> &[u8] {
        &self.source
    }

    /// Whether the pattern matches the whole of `name`.
    pub fn matches(&self, name: impl AsRef<[u8]>) -> bool {
        self.matches_bytes(name.as_ref())
    }

    /// The runs of plain bytes, each of which is in every name that matches.
    #[cfg(feature = "tools")]
    pub(crate) fn literals(&self) -> impl Iterator<Item = Vec<u8>> {
        let byte = |token: &Token| if let Token::Byte(byte) = token { Some(*byte) } else { None };
        let runs = self.tokens.split(move |token| byte(token).is_none()).filter(|run| !run.is_empty());
        runs.map(move |run| run.iter().filter_map(byte).collect())
    }

    fn matches_bytes(&self, name: &[u8]) -> bool {
        if name.is_empty() {
            // Servers skip matching for a lone `*`, but no run of stars matches an empty name.
            return matches!(self.source[..], [] | [b'*']);
        }
        let mut runs = self.tokens.split(|token| *token == Token::Star);
        let first = runs.next().unwrap_or_default();
        let Some(last) = runs.next_back() else {
            return fits(first, name);
        };
        let Some(mut middle) = name.len().checked_sub(last.len()).and_then(|end| name.get(first.len()..end))
        else {
            return false;
        };
        if !fits(first, &name[..first.len()]) || !fits(last, &name[name.len() - last.len()..]) {
            return false;
        }
        // Between two stars the earliest place that fits is always a right choice.
        runs.all(|run| {
            let found = middle.windows(run.len()).position(|window| fits(run, window));
            found.map(|start| middle = &middle[start + run.len()..]).is_some()
        })
    }
}

fn fits(run: &[Token], bytes: &[u8]) -> bool {
    run.len() == bytes.len()
        && run.iter().zip(bytes).all(|(token, &byte)| match token {
            Token::Byte(expected) => *expected == byte,
            Token::Class(bits) => bits[usize::from(byte / 64)] >> (byte % 64) & 1 == 1,
            Token::AnyByte | Token::Star => true,
        })
}

/// Reads a class after its `[`. One that is never closed runs to the end of the pattern.
fn parse_class(rest: &mut &[u8]) -> [u64; 4] {
    let negated = rest.strip_prefix(b"^").map(|after| *rest = after).is_some();
    let mut bits = [0u64; 4];
    loop {
        let (one_end, other_end, after) = match *rest {
            [b'\\', byte, after @ ..] => (byte, byte, after),
            [] | [b']', ..] => break,
            [from, b'-', to, after @ ..] => (from, to, after),
            [byte, after @ ..] => (byte, byte, after),
        };
        let one_end = *one_end as i8;
        let other_end = *other_end as i8;
        for byte in (one_end.min(other_end)..=one_end.max(other_end)).map(|signed| signed as u8) {
            bits[usize::from(byte / 64)] |= 1 << (byte % 64);
        }
        *rest = after;
    }
    rest.split_off_first();
    if negated { bits.map(|word| !word) } else { bits }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_servers_rules() {
        let cases: &[(&[u8], &[u8], bool)] = &[
            (b"h?llo", b"hello", true),
            (b"h*llo", b"hllo", true),
            (b"a*a", b"a", false),
            (b"*ab*ab", b"abab", true),
            (b"*ab*ab", b"aab", false),
            (b"[^e]", b"e", false),
            (b"[!e]", b"!", true),
            (b"[c-a]", b"b", true),
            (b"[a-]", b"^", true),
            (b"[a-]x", b"x", true),
            (b"[]", b"]", false),
            (b"[^]", b"x", true),
            (b"[abc", b"c", true),
            (b"[\\a-c]", b"b", false),
            (b"[\\]]", b"]", true),
            (b"[\xf0-\x10]", b"\0", true),
            (b"[\xf0-\x10]", b"a", false),
            (b"\\*", b"*", true),
            (b"\\*", b"a", false),
            (b"a\\", b"a\\", true),
            (b"", b"", true),
            (b"*", b"", true),
            (b"**", b"", false),
            (b"a**", b"a", true),
        ];
        for (pattern, name, expected) in cases {
            assert_eq!(
                Pattern::new(pattern).matches(name),
                *expected,
                "{} on {}",
                pattern.escape_ascii(),
                name.escape_ascii()
            );
        }
    }

    /// A backtracking matcher would not finish this.
    #[test]
    fn many_stars_stay_cheap_on_a_long_name() {
        let name = "a".repeat(1_000_000);
        assert!(!Pattern::new("a*a*a*a*a*a*a*a*a*b").matches(&name));
        assert!(!Pattern::new("a*a*a*a*a*a*a*a*a*b*").matches(&name));
    }
}
