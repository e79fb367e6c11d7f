//! A line on each command, from which clients such as `redis-cli` make their help and hints.
//!
//! A line of `manual.txt` is `name | arguments | summary`. Among the arguments, a word in lower case
//! stands for a value and any other for itself. `[a b]` is optional, `(a b)` is a group, `a|b` is a
//! choice, and `a...` may be repeated.

use super::{Command, Reply};

pub(super) struct Page {
    pub(super) summary: &'static str,
    syntax: &'static str,
}

impl Command {
    pub(super) fn page(&self) -> Option<Page> {
        let name = self.name.replace('|', " ");
        let mut lines = include_str!("manual.txt").lines();
        let (syntax, summary) =
            lines.find_map(|line| line.strip_prefix(&name)?.strip_prefix(" | "))?.split_once(" | ")?;
        Some(Page { summary, syntax })
    }
}

impl Page {
    /// The arguments as `COMMAND DOCS` describes them.
    pub(super) fn arguments(&self) -> Vec<Reply> {
        sequence(&mut { self.syntax }).into_iter().map(Argument::into_reply).collect()
    }
}

#[derive(Default)]
struct Argument {
    name: String,
    kind: &'static str,
    /// The keyword that it is, or that comes before it.
    token: Option<&'static str>,
    optional: bool,
    repeats: bool,
    parts: Vec<Argument>,
}

impl Argument {
    fn word(word: &'static str) -> Self {
        let kind = match word {
            "key" | "source" | "destination" => "key",
            _ if word.starts_with(|letter: char| letter.is_ascii_lowercase()) => "string",
            _ => "pure-token",
        };
        Self {
            name: word.to_ascii_lowercase(),
            kind,
            token: (kind == "pure-token").then_some(word),
            ..Self::default()
        }
    }

    /// Several parts as one argument of this kind. A single part stands for itself.
    fn joining(kind: &'static str, mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let name = parts.iter().map(|part| part.name.as_str()).collect::<Vec<_>>().join("-");
        Self { name, kind, parts, ..Self::default() }
    }

    fn into_reply(self) -> Reply {
        let mut facts = vec![("name", Reply::bulk(self.name)), ("type", Reply::bulk(self.kind))];
        if let Some(token) = self.token {
            facts.push(("token", Reply::bulk(token)));
        }
        let flags = [self.optional.then_some("optional"), self.repeats.then_some("multiple")];
        if self.optional || self.repeats {
            facts.push(("flags", Reply::Set(flags.into_iter().flatten().map(Reply::status).collect())));
        }
        if !self.parts.is_empty() {
            facts.push(("arguments", Reply::Array(self.parts.into_iter().map(Self::into_reply).collect())));
        }
        Reply::properties(facts)
    }
}

fn take(text: &mut &'static str, prefix: &str) -> bool {
    let rest = text.strip_prefix(prefix);
    *text = rest.unwrap_or(text);
    rest.is_some()
}

/// Reads arguments up to a closing bracket, which it takes too, or to the end.
fn sequence(text: &mut &'static str) -> Vec<Argument> {
    let mut arguments = Vec::new();
    while !(text.is_empty() || take(text, "]") || take(text, ")")) {
        let mut choices = vec![single(text)];
        while take(text, "|") {
            choices.push(single(text));
        }
        arguments.push(Argument::joining("oneof", choices));
        take(text, " ");
    }
    arguments
}

fn single(text: &mut &'static str) -> Argument {
    let optional = take(text, "[");
    let mut argument = if optional || take(text, "(") {
        Argument::joining("block", sequence(text))
    } else {
        let (word, rest) = text.split_at(text.find([' ', '|', ']', ')', '.']).unwrap_or(text.len()));
        *text = rest;
        Argument::word(word)
    };
    argument.optional |= optional;
    argument.repeats |= take(text, "...");
    argument
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_has_a_line_and_each_line_a_command() {
        for command in Command::all() {
            let page = command.page().unwrap_or_else(|| panic!("manual.txt lacks {}", command.name));
            assert!(page.summary.ends_with('.'), "{}", command.name);
            let mut syntax = page.syntax;
            let required = sequence(&mut syntax).iter().filter(|argument| !argument.optional).count();
            assert_eq!(syntax, "", "{}", command.name);
            assert!(required < command.arity.unsigned_abs().into(), "{}", command.name);
        }
        assert_eq!(include_str!("manual.txt").lines().count(), Command::all().count());
    }
}
