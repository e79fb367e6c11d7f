//! Folding the ids out of key names, so that `user:17:cart` and `user:18:cart` are both `user:*:cart`.

use std::ops::Range;

const DIGIT: u8 = 1;
const HEX_LETTER: u8 = 2;
const LETTER: u8 = 4;
const NON_ASCII: u8 = 8;
const IN_WORD: u8 = DIGIT | HEX_LETTER | LETTER | NON_ASCII;
const PUNCTUATION: u8 = 16;
const SEPARATOR: u8 = 32;
const CONTROL: u8 = 64;
const AT_SIGN: u8 = 128;

// These two bound the size of a pattern.
const DEEPEST: usize = 8;
const LONGEST_SEGMENT: usize = 64;

/// A longer segment is one id, whatever is in it.
const LONGEST_FOLDED: usize = 512;
/// From this length on, random letters can be told from words.
const SHORTEST_TOKEN: usize = 16;

const ID: u8 = b'*';
/// What separates for a report unless it is told otherwise, and for the totals of a diff.
pub(crate) const DEFAULT_SEPARATORS: &[u8] = b":/|";

/// Cuts names into segments at separators, and segments into words at other punctuation.
pub(crate) struct IdFolder {
    classes: [u8; 256],
}

impl IdFolder {
    pub(crate) fn new(separators: &[u8]) -> Self {
        let classes = std::array::from_fn(|byte| match byte as u8 {
            byte if separators.contains(&byte) => SEPARATOR,
            b'0'..=b'9' => DIGIT,
            b'a'..=b'f' | b'A'..=b'F' => HEX_LETTER,
            b'g'..=b'z' | b'G'..=b'Z' => LETTER,
            0x80.. => NON_ASCII,
            b'@' => AT_SIGN,
            ..0x20 | 0x7f => CONTROL,
            _ => PUNCTUATION,
        });
        Self { classes }
    }

    #[inline]
    fn class(&self, byte: u8) -> u8 {
        self.classes[usize::from(byte)]
    }

    /// The segments of a pattern, each with its separator.
    pub(crate) fn segments<'p>(&self, pattern: &'p [u8]) -> impl Iterator<Item = &'p [u8]> {
        let empty_name = pattern.is_empty().then_some(pattern);
        pattern.split_inclusive(|byte| self.class(*byte) == SEPARATOR).chain(empty_name)
    }

    /// The length of the run of bytes in `classes` that `text` begins with, and which of them occur.
    #[inline]
    fn run(&self, text: &[u8], classes: u8) -> (usize, u8) {
        let mut seen = 0;
        for (len, class) in text.iter().map(|byte| self.class(*byte)).enumerate() {
            if class & classes == 0 {
                return (len, seen);
            }
            seen |= class;
        }
        (text.len(), seen)
    }

    /// Appends the pattern of `name`.
    #[inline]
    pub(crate) fn fold(&self, mut name: &[u8], out: &mut Vec<u8>) {
        for _ in 1..DEEPEST {
            let (len, seen) = self.run(name, !SEPARATOR);
            let (segment, rest) = name.split_at(len);
            // Binary ids hold separators by chance, so all that follows is part of the id.
            if seen & CONTROL != 0 || seen & NON_ASCII != 0 && str::from_utf8(segment).is_err() {
                break;
            }
            let start = out.len();
            if seen == DIGIT || len > LONGEST_FOLDED || seen & AT_SIGN != 0 && segment.contains(&b'.') {
                out.push(ID);
            } else if let Some(token) = random_token(segment) {
                self.fold_words(&segment[..token.start], out);
                out.push(ID);
                self.fold_words(&segment[token.end..], out);
            } else if seen & !IN_WORD == 0 {
                fold_word(segment, seen, out);
            } else {
                self.fold_words(segment, out);
            }
            if out.len() - start > LONGEST_SEGMENT {
                out.truncate(start);
                out.push(ID);
            }
            let Some((separator, rest)) = rest.split_first() else { return };
            out.push(*separator);
            name = rest;
        }
        out.extend((!name.is_empty()).then_some(ID));
    }

    fn fold_words(&self, mut segment: &[u8], out: &mut Vec<u8>) {
        let segment_start = out.len();
        loop {
            let (len, seen) = self.run(segment, IN_WORD);
            let (word, rest) = segment.split_at(len);
            let start = out.len();
            let follows_id = matches!(out[segment_start..], [.., ID, b'-' | b'.' | b'_']);
            // A group of a UUID may have no digit.
            if follows_id && len == 4 && seen == HEX_LETTER {
                out.push(ID);
            } else {
                fold_word(word, seen, out);
            }
            // A UUID, a date or an address is one id.
            if follows_id && out[start..] == [ID] {
                out.truncate(start - 1);
            }
            let Some((punctuation, rest)) = rest.split_first() else { return };
            out.push(*punctuation);
            segment = rest;
        }
    }
}

/// Where a segment has a token in base64, whose `-` and `_` would cut it into short words that do not fold.
#[inline]
fn random_token(segment: &[u8]) -> Option<Range<usize>> {
    if segment.len() < SHORTEST_TOKEN
        || !segment.iter().fold(false, |any, byte| any | byte.is_ascii_uppercase())
    {
        return None;
    }
    let mut start = 0;
    for run in segment.split(|byte| !byte.is_ascii_alphanumeric() && !b"-_+=".contains(byte)) {
        let words = || run.split(|byte| matches!(byte, b'-' | b'_'));
        let with_joiner = |word: &[u8]| word.len() + 1;
        let before: usize = words().take_while(|word| is_plain_word(word, 3)).map(with_joiner).sum();
        let after: usize = words().rev().take_while(|word| is_plain_word(word, 4)).map(with_joiner).sum();
        if before + SHORTEST_TOKEN + after <= run.len() && looks_random(&run[before..run.len() - after]) {
            return Some(start + before..start + run.len() - after);
        }
        start += run.len() + 1;
    }
    None
}

/// Like `cache`, `Cache`, `oauth2` or `CACHE`.
fn is_plain_word(word: &[u8], shortest: usize) -> bool {
    let letters = word.strip_suffix(b"2").unwrap_or(word);
    let [first, rest @ ..] = letters else { return false };
    let is_lower = rest.iter().all(u8::is_ascii_lowercase);
    // Random letters are more often of one of these two shapes than of the first.
    let is_other = first.is_ascii_uppercase() && (is_lower || rest.iter().all(u8::is_ascii_uppercase));
    first.is_ascii_lowercase() && is_lower && letters.len() >= shortest
        || is_other && letters.len() > shortest
}

/// Words in camel case are mostly runs of small letters. Random text changes case all the time.
fn looks_random(text: &[u8]) -> bool {
    let case = |byte: &u8| (byte.is_ascii_lowercase(), byte.is_ascii_uppercase());
    let runs = || text.chunk_by(|a, b| case(a) == case(b));
    let in_syllables: usize =
        runs().filter(|run| run.len() >= 3 && run[0].is_ascii_lowercase()).map(<[u8]>::len).sum();
    let has_both_cases = text.iter().any(u8::is_ascii_lowercase) && text.iter().any(u8::is_ascii_uppercase);
    has_both_cases && 3 * runs().count() > text.len() && 2 * in_syllables < text.len()
}

/// Appends a word whose bytes are of the classes `seen`, or `*` for all or the end of it.
#[inline]
fn fold_word(word: &[u8], seen: u8, out: &mut Vec<u8>) {
    let len = word.len();
    let has_digit = seen & DIGIT != 0;
    let is_hex = seen & !(DIGIT | HEX_LETTER) == 0 && len >= if has_digit { 4 } else { 8 };
    if seen == DIGIT || is_hex || len >= 24 && seen & NON_ASCII == 0 {
        return out.push(ID);
    }
    if !has_digit {
        return out.extend_from_slice(word);
    }
    let (stem, number) = word.split_at(word.iter().position(u8::is_ascii_digit).unwrap_or(len));
    let is_numbered = number.iter().all(u8::is_ascii_digit);
    // `worker7` and `u1042` are numbered; `v2`, `s3` and `i18n` are words.
    if is_numbered && (stem.len() >= 3 || number.len() >= 3) {
        out.extend_from_slice(stem);
        out.push(ID);
    } else if len >= 8 {
        out.push(ID);
    } else {
        out.extend_from_slice(word);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_fold_and_words_stay() {
        let cases: [(&[u8], &str); 16] = [
            (b"user:17:cart", "user:*:cart"),
            (b"session:3f2b8c1e-beef-4d6a-9c3e-0a1b2c3d4e5f", "session:*"),
            (b"cache/page/deadbeefcafe", "cache/page/*"),
            (b"token:Zk3pQ9xLm2", "token:*"),
            (b"visits:2026-03-01:10.0.0.7", "visits:*:*"),
            (b"mail:ada@example.org:inbox", "mail:*:inbox"),
            (b"{user_42}.followers", "{user_*}.followers"),
            (b"worker7:u1042", "worker*:u*"),
            (b"api:v2:s3:i18n:feed:face", "api:v2:s3:i18n:feed:face"),
            ("città:5".as_bytes(), "città:*"),
            (b"blob:\x00\x01:\xff", "blob:*"),
            (b"a:b:c:d:e:f:g:h:i:j", "a:b:c:d:e:f:g:*"),
            (b"a::b:", "a::b:"),
            (b"offset:-5", "offset:-*"),
            (b"12345", "*"),
            (b"", ""),
        ];
        for (name, expected) in cases {
            let mut pattern = Vec::new();
            IdFolder::new(b":/").fold(name, &mut pattern);
            assert_eq!(String::from_utf8_lossy(&pattern), expected);
        }
    }

    fn folded(name: &str) -> String {
        let mut pattern = Vec::new();
        IdFolder::new(b":/").fold(name.as_bytes(), &mut pattern);
        String::from_utf8(pattern).unwrap()
    }

    #[test]
    fn a_long_id_leaves_the_words_around_it() {
        let digest = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08";
        assert_eq!(folded(&format!("thumb_{digest}")), "thumb_*");
        assert_eq!(folded(&format!("img:thumb_{digest}.webp")), "img:thumb_*.webp");
        assert_eq!(folded(&"word_".repeat(20)), "*");
        assert_eq!(folded("sess_Zk3-pQ9_xLm2aB-cD4eF5gh_lock"), "sess_*_lock");
        for words in [
            "getUserProfileById",
            "Sidekiq_ActiveJob-QueueAdapters",
            "MAX_RETRY_COUNT_default",
            "App.Models.UserSettings",
        ] {
            assert_eq!(folded(words), words);
        }
    }

    #[test]
    fn nearly_all_url_safe_tokens_fold() {
        let alphabet: Vec<_> = ('a'..='z').chain('A'..='Z').chain('0'..='9').chain(['-', '_']).collect();
        let mut random = fastrand::Rng::with_seed(1);
        for len in [22, 32, 43, 86] {
            let mut token = || (0..len).map(|_| alphabet[random.usize(..64)]).collect::<String>();
            let count = (0..1000).filter(|_| folded(&format!("sess:{}", token())) == "sess:*").count();
            assert!(count >= 975, "{count} of 1000 tokens of {len} characters");
        }
    }
}
