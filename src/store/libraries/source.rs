//! What can be read off a library's code without running it.

use std::collections::HashSet;

use super::Library;
use crate::rdb::Metadata;

/// Checks the line `#!lua name=mylib`. The complaints are in a server's words.
pub(super) fn check_first_line(record: &Metadata) -> Result<Library<'_>, String> {
    const MALFORMED: &str = "Invalid library metadata";
    let library = Library::of(record).filter(|library| library.source.starts_with(b"#!"));
    let library = library.ok_or("Missing library metadata")?;
    let end = memchr::memchr(b'\n', library.source).ok_or(MALFORMED)?;
    let line = String::from_utf8_lossy(&library.source[2..end]);
    if ['"', '\''].into_iter().any(|quote| line.matches(quote).count() % 2 == 1) {
        return Err(MALFORMED.into());
    }
    let line = line.replace(['"', '\''], "");
    let (engine, settings) =
        line.split_once(|letter: char| letter.is_ascii_whitespace()).unwrap_or((&line, ""));
    let mut named = false;
    for setting in settings.split_ascii_whitespace() {
        if !setting.to_ascii_lowercase().starts_with("name=") {
            return Err(format!("Invalid metadata value given: {setting}"));
        }
        if std::mem::replace(&mut named, true) {
            return Err("Invalid metadata value, name argument was given multiple times".into());
        }
    }
    if !named {
        return Err("Library name was not given".into());
    }
    if library.name.is_empty() || !library.name.iter().all(is_name_byte) {
        return Err(
            "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long".into(),
        );
    }
    if !engine.eq_ignore_ascii_case("lua") {
        return Err(format!("Engine '{engine}' not found"));
    }
    Ok(library)
}

fn is_name_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

/// A function that a library registers.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Registration {
    pub(crate) name: Vec<u8>,
    pub(crate) description: Option<Vec<u8>>,
    pub(crate) flags: Vec<Vec<u8>>,
}

const REGISTER: &[u8] = b"register_function";

impl Library<'_> {
    /// The word after `#!`.
    pub(crate) fn engine(&self) -> &[u8] {
        self.source.get(2..).and_then(|line| line.split(u8::is_ascii_whitespace).next()).unwrap_or_default()
    }

    pub(super) fn may_register_functions(&self) -> bool {
        memchr::memmem::find(self.source, REGISTER).is_some()
    }

    /// The functions that it registers under a name that is spelled out in the call.
    pub(crate) fn functions(&self) -> Vec<Registration> {
        use Token::{Mark, Text, Word};
        let after_first_line = memchr::memchr(b'\n', self.source).map_or(&[][..], |end| &self.source[end..]);
        let tokens: Vec<_> = Lexer(after_first_line).collect();
        let mut functions = Vec::new();
        let mut names = HashSet::new();
        for start in 0..tokens.len() {
            let function = match &tokens[start..] {
                [Word(REGISTER), Mark(b'('), Text(name), Mark(b','), ..] => {
                    Registration { name: name.clone(), ..Registration::default() }
                }
                [Word(REGISTER), Mark(b'{'), table @ ..]
                | [Word(REGISTER), Mark(b'('), Mark(b'{'), table @ ..] => named_arguments(table),
                _ => continue,
            };
            // Two branches of the code may register the same name.
            if !function.name.is_empty() && names.insert(function.name.clone()) {
                functions.push(function);
            }
        }
        functions
    }
}

/// Reads a table from after its opening brace, passing over the tables and the code inside it.
fn named_arguments(tokens: &[Token<'_>]) -> Registration {
    use Token::{Mark, Text, Word};
    let mut function = Registration::default();
    let mut depth = 0usize;
    for start in 0..tokens.len() {
        match (&tokens[start..], depth) {
            // Stopping at the next call keeps an unclosed table from costing a pass over all the rest.
            ([Mark(b'}'), ..], 0) | ([Word(REGISTER), ..], _) => break,
            ([Mark(b'{') | Word(b"function" | b"if" | b"do" | b"repeat"), ..], _) => depth += 1,
            ([Mark(b'}') | Word(b"end" | b"until"), ..], _) => depth = depth.saturating_sub(1),
            ([Word(b"function_name"), Mark(b'='), Text(name), Mark(b',' | b';' | b'}'), ..], 0) => {
                function.name = name.clone();
            }
            ([Word(b"description"), Mark(b'='), Text(text), Mark(b',' | b';' | b'}'), ..], 0) => {
                function.description = Some(text.clone());
            }
            ([Word(b"flags"), Mark(b'='), Mark(b'{'), list @ ..], 0) => {
                for token in list.iter().take_while(|token| matches!(token, Text(_) | Mark(b',' | b';'))) {
                    if let Text(flag) = token {
                        function.flags.push(flag.clone());
                    }
                }
            }
            _ => {}
        }
    }
    function
}

enum Token<'a> {
    Word(&'a [u8]),
    Text(Vec<u8>),
    Mark(u8),
}

/// Splits Lua into tokens, leaving out comments. It holds the code that is not yet read.
struct Lexer<'a>(&'a [u8]);

impl<'a> Lexer<'a> {
    fn take_while(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let len = self.0.iter().take_while(|byte| wanted(byte)).count();
        self.0.split_off(..len).unwrap_or_default()
    }

    /// Takes `[[text]]`, or the same with any number of `=` between the brackets.
    fn long_text(&mut self) -> Option<&'a [u8]> {
        let level = self.0.strip_prefix(b"[")?.iter().take_while(|byte| **byte == b'=').count();
        let inside = self.0[1 + level..].strip_prefix(b"[")?;
        let closing = [b"]", &self.0[1..1 + level], b"]"].concat();
        let end = memchr::memmem::find(inside, &closing).unwrap_or(inside.len());
        self.0 = inside.get(end + closing.len()..).unwrap_or_default();
        Some(&inside[..end])
    }

    /// Takes what follows an opening quote.
    fn quoted_text(&mut self, quote: u8) -> Vec<u8> {
        let mut text = Vec::new();
        while let Some(&byte) = self.0.split_off_first() {
            match byte {
                _ if byte == quote => break,
                b'\\' => text.extend(self.escaped_byte()),
                _ => text.push(byte),
            }
        }
        text
    }

    fn escaped_byte(&mut self) -> Option<u8> {
        let digits = self.0.iter().take(3).take_while(|byte| byte.is_ascii_digit()).count();
        if digits > 0 {
            return str::from_utf8(self.0.split_off(..digits)?).ok()?.parse().ok();
        }
        let letter = *self.0.split_off_first()?;
        // These letters stand for the bytes from 7 on.
        Some(b"abtnvfr".iter().position(|known| *known == letter).map_or(letter, |index| 7 + index as u8))
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        while let Some(comment) = self.0.trim_ascii_start().strip_prefix(b"--") {
            self.0 = comment;
            if self.long_text().is_none() {
                self.take_while(|byte| *byte != b'\n');
            }
        }
        self.0 = self.0.trim_ascii_start();
        if let Some(text) = self.long_text() {
            return Some(Token::Text(text.strip_prefix(b"\n").unwrap_or(text).to_vec()));
        }
        if is_name_byte(self.0.first()?) {
            return Some(Token::Word(self.take_while(is_name_byte)));
        }
        Some(match *self.0.split_off_first()? {
            quote @ (b'"' | b'\'') => Token::Text(self.quoted_text(quote)),
            mark => Token::Mark(mark),
        })
    }
}
