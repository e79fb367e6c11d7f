//! The prompt on a terminal.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{CompletionType, Config, Editor};
use snapdict::command::{Command, split_line};
use snapdict::{Cursor, Scan, Snapshot};

use super::display::{Style, quote};
use super::hidden::ExpiryNotice;
use super::workspace::Workspace;
use crate::failure::Failure;
use crate::show::counted;
use crate::store_file::name;
use crate::terminal;

const HELP: &str = "Type Redis commands, quoted as in redis-cli. Tab completes commands and keys.
  SAVE           write the changes to the file now
  QUIT, Ctrl-D   save and leave
  QUIT NOSAVE    leave, and drop what is unsaved";

pub fn run(workspace: &mut Workspace<'_>, style: Style) -> Result<(), Failure> {
    workspace.holder = Some("a `snapdict exec` prompt");
    workspace.load()?;
    if workspace.disk.missing {
        terminal::note(format_args!("{} does not exist; a write will create it", name(workspace.disk.path)));
    }
    terminal::say("HELP lists the commands. QUIT or Ctrl-D saves and leaves.");
    let config = Config::builder().completion_type(CompletionType::List).build();
    let mut editor = Editor::<Completion, DefaultHistory>::with_config(config).map_err(Failure::usage)?;
    // A prompt with no history is still a prompt.
    let history = history_path();
    history.as_ref().map(|path| editor.load_history(path));
    // Ctrl-C during a long command ends the process only if that loses nothing.
    let all_saved = Arc::new(AtomicBool::new(true));
    signal_hook::flag::register_conditional_default(signal_hook::consts::SIGINT, Arc::clone(&all_saved))
        .map_err(Failure::usage)?;
    let mut notice = ExpiryNotice::new();
    loop {
        editor.set_helper(workspace.snapshot().map(|snapshot| Completion(snapshot, workspace.session.db())));
        let typed = editor.readline(&label(workspace));
        // While the snapshot lives, each write would copy what it touches.
        editor.set_helper(None);
        let text = match typed {
            Ok(text) => text,
            Err(ReadlineError::Eof) if save_to_leave(workspace) => return Ok(()),
            Err(ReadlineError::Eof) => continue,
            Err(ReadlineError::Interrupted) => {
                terminal::say("QUIT saves and leaves; QUIT NOSAVE only leaves.");
                continue;
            }
            Err(ReadlineError::Io(error)) if error.kind() == io::ErrorKind::InvalidData => {
                terminal::say(r#"error: the line is not UTF-8; type other bytes as "\xff""#);
                continue;
            }
            Err(error) => return workspace.save().and(Err(Failure::usage(error))),
        };
        // What is pasted may have many lines.
        for line in text.lines() {
            if !may_hold_password(line) && editor.add_history_entry(line).unwrap_or(false) {
                history.as_ref().map(|path| editor.append_history(path));
            }
            if !take_line(workspace, style, line, &mut notice)? {
                return Ok(());
            }
            all_saved.store(workspace.disk.unsaved == 0, Ordering::SeqCst);
        }
    }
}

/// Returns whether to go on.
fn take_line(
    workspace: &mut Workspace<'_>,
    style: Style,
    line: &str,
    notice: &mut ExpiryNotice,
) -> Result<bool, Failure> {
    let lower = line.to_ascii_lowercase();
    match lower.split_ascii_whitespace().collect::<Vec<_>>()[..] {
        [] => {}
        ["quit" | "exit"] => return Ok(!save_to_leave(workspace)),
        ["quit" | "exit", "nosave"] => {
            if workspace.disk.unsaved > 0 {
                terminal::note(format_args!("dropped {}", counted(workspace.disk.unsaved, "unsaved change")));
            }
            return Ok(false);
        }
        ["quit" | "exit", ..] => terminal::say("error: QUIT takes only NOSAVE"),
        ["help" | "?", ..] => {
            let mut names: Vec<_> = next_words(&[]).collect();
            names.sort_unstable();
            let rows: Vec<_> = names.chunks(8).map(|row| row.join(" ").to_ascii_uppercase()).collect();
            terminal::say(format_args!("{}\n\n{HELP}", rows.join("\n")));
        }
        _ => match split_line(line.as_bytes())
            .map_err(Failure::data)
            .and_then(|words| workspace.execute(&words).inspect(|_| notice.after(&words, workspace)))
        {
            Ok(reply) => {
                let mut shown = Vec::new();
                style.render(&reply, &mut shown);
                if let Err(error) = io::stdout().write_all(&shown) {
                    workspace.save()?;
                    return Err(error.into());
                }
            }
            Err(failure) => _ = failure.report(),
        },
    }
    Ok(true)
}

/// A failed save keeps the prompt open, since the changes exist nowhere else.
fn save_to_leave(workspace: &mut Workspace<'_>) -> bool {
    let count = workspace.disk.unsaved;
    let path = name(workspace.disk.path);
    if let Err(error) = workspace.save() {
        error.report();
        terminal::say("The changes are still here. Try again, or leave without them by QUIT NOSAVE.");
        return false;
    }
    if workspace.session.in_transaction() {
        terminal::warn("MULTI has no EXEC, so the commands after it were not run");
    }
    if count > 0 {
        terminal::say(format_args!("Saved {} to {path}.", counted(count, "change")));
    }
    true
}

/// Like `dump.rdb[2](TX) (3 unsaved)> `.
fn label(workspace: &Workspace<'_>) -> String {
    let path = workspace.disk.path;
    let db = workspace.session.db();
    let unsaved = workspace.disk.unsaved;
    let parts = [
        Some(name(path.file_name().map_or(path, AsRef::as_ref)).to_string()),
        (db > 0).then(|| format!("[{db}]")),
        workspace.session.in_transaction().then(|| "(TX)".to_owned()),
        (unsaved > 0).then(|| format!(" ({unsaved} unsaved)")),
    ];
    parts.into_iter().flatten().collect::<String>() + "> "
}

fn history_path() -> Option<PathBuf> {
    match std::env::var_os("SNAPDICT_HISTORY") {
        Some(path) => Some(path.into()).filter(|path: &PathBuf| !path.as_os_str().is_empty()),
        None => std::env::home_dir().map(|home| home.join(".snapdict_history")),
    }
}

fn may_hold_password(line: &str) -> bool {
    let mut words = line.split_ascii_whitespace().map(|word| word.trim_matches(['"', '\'']));
    words.any(|word| word.eq_ignore_ascii_case("auth") || word.eq_ignore_ascii_case("auth2"))
}

/// The commands, or the subcommands of one.
fn next_words<'a>(before: &'a [&str]) -> impl Iterator<Item = &'static str> + 'a {
    Command::all().filter_map(move |command| match (before, command.name().split_once('|')) {
        ([], None) => Some(command.name()),
        ([typed], Some((parent, name))) if typed.eq_ignore_ascii_case(parent) => Some(name),
        _ => None,
    })
}

/// The store, and the database whose keys to offer.
struct Completion(Snapshot, u32);

impl Completion {
    /// A key press must not take long on a large file.
    const KEYS_LOOKED_AT: usize = 2_000_000;

    fn candidates(&self, before: &[&str], start: &str) -> Vec<String> {
        let lower = start.to_ascii_lowercase();
        let mut known = next_words(before).peekable();
        if known.peek().is_some() {
            let in_lower_case = start.starts_with(|letter: char| letter.is_ascii_lowercase());
            let spell = |word: &str| if in_lower_case { word.to_owned() } else { word.to_ascii_uppercase() };
            return known.filter(|word| word.starts_with(&lower)).map(spell).collect();
        }
        let pattern: Vec<_> = start.bytes().flat_map(|byte| [b'\\', byte]).chain([b'*']).collect();
        let page =
            self.0.db(self.1).scan(Cursor::START, &Scan::new().matching(pattern).count(Self::KEYS_LOOKED_AT));
        let spell = |key: &[u8]| match str::from_utf8(key) {
            Ok(plain) if quote(key).len() == key.len() + 2 && !plain.contains([' ', '\'']) => {
                plain.to_owned()
            }
            _ => quote(key),
        };
        page.iter().flat_map(|page| &page.items).take(1000).map(|key| spell(key.name())).collect()
    }
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..at].rfind(' ').map_or(0, |blank| blank + 1);
        let mut found =
            self.candidates(&line[..start].split_whitespace().collect::<Vec<_>>(), &line[start..at]);
        found.sort_unstable();
        Ok((start, found))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::Helper for Completion {}
