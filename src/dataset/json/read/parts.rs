//! Parsing a part of a line: whole, or one element at a time.

use std::fmt;
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::error::Category;

use super::scalars::{Text, cause_of};
use crate::rdb::Error;
use crate::text::Escaped;

/// What is wrong with a line, fit for a terminal.
pub(super) type Problem = String;

/// Why a walk over a part ended early.
pub(super) enum Halt {
    Problem(Problem),
    Visitor(Error),
}

impl From<Problem> for Halt {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Visitor(error)
    }
}

/// Parses `part`, which lies within `line`.
pub(super) fn parse_part<'t, T: Deserialize<'t>>(line: &str, part: &'t str) -> Result<T, Problem> {
    serde_json::from_str(part).map_err(|error| problem_of(&error, line, part))
}

/// Calls `visit` with each element of the list that `part` is.
pub(super) fn each_element<'t, T: Deserialize<'t>>(
    line: &str,
    part: &'t str,
    visit: impl FnMut(T) -> Result<(), Halt>,
) -> Result<(), Halt> {
    let mut each = Each { visit, halt: None, element: PhantomData };
    let parsed = serde_json::Deserializer::from_str(part).deserialize_seq(Elements(&mut each));
    parsed.map_err(|error| each.halt.unwrap_or_else(|| problem_of(&error, line, part).into()))
}

/// Calls `visit` with each pair of `{name: value, ...}` or `[[name, value], ...]`.
pub(super) fn each_pair<'t, T: Deserialize<'t>>(
    line: &str,
    part: &'t str,
    visit: impl FnMut((Text<'t>, T)) -> Result<(), Halt>,
) -> Result<(), Halt> {
    let mut each = Each { visit, halt: None, element: PhantomData };
    let parsed = serde_json::Deserializer::from_str(part).deserialize_any(NamesAndValues(&mut each));
    parsed.map_err(|error| each.halt.unwrap_or_else(|| problem_of(&error, line, part).into()))
}

/// A visitor, and its own error, for which serde has no room.
struct Each<T, F> {
    visit: F,
    halt: Option<Halt>,
    element: PhantomData<T>,
}

impl<T, F: FnMut(T) -> Result<(), Halt>> Each<T, F> {
    #[inline]
    fn drain<E: de::Error>(&mut self, mut next: impl FnMut() -> Result<Option<T>, E>) -> Result<(), E> {
        while let Some(element) = next()? {
            if let Err(halt) = (self.visit)(element) {
                self.halt = Some(halt);
                return Err(E::custom("halted"));
            }
        }
        Ok(())
    }
}

struct Elements<'e, T, F>(&'e mut Each<T, F>);

impl<'t, T: Deserialize<'t>, F: FnMut(T) -> Result<(), Halt>> Visitor<'t> for Elements<'_, T, F> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a list")
    }

    fn visit_seq<S: SeqAccess<'t>>(self, mut elements: S) -> Result<(), S::Error> {
        self.0.drain(|| elements.next_element())
    }
}

struct NamesAndValues<'e, 't, T, F>(&'e mut Each<(Text<'t>, T), F>);

impl<'t, T: Deserialize<'t>, F: FnMut((Text<'t>, T)) -> Result<(), Halt>> Visitor<'t>
    for NamesAndValues<'_, 't, T, F>
{
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object or a list of [name, value] pairs")
    }

    fn visit_map<M: MapAccess<'t>>(self, mut pairs: M) -> Result<(), M::Error> {
        self.0.drain(|| pairs.next_entry())
    }

    fn visit_seq<S: SeqAccess<'t>>(self, mut pairs: S) -> Result<(), S::Error> {
        self.0.drain(|| pairs.next_element())
    }
}

fn problem_of(error: &serde_json::Error, line: &str, part: &str) -> Problem {
    if error.classify() == Category::Eof {
        return "the line ends inside its object, which must be whole and on one line".to_owned();
    }
    at_column(&cause_of(error), line, part, error.column())
}

/// A problem at a `column` of `part`, which lies within `line`.
pub(super) fn at_column(cause: &str, line: &str, part: &str, column: usize) -> Problem {
    format!("{} (column {})", printable(cause), part.as_ptr().addr() - line.as_ptr().addr() + column.max(1))
}

/// A message that quotes the input, which may be long or hold control characters.
pub(super) fn printable(message: &str) -> Problem {
    const KEPT: usize = 160;
    match message.as_bytes() {
        bytes if bytes.len() <= 2 * KEPT => Escaped(bytes).to_string(),
        bytes => format!("{}...{}", Escaped(&bytes[..KEPT]), Escaped(&bytes[bytes.len() - KEPT..])),
    }
}
