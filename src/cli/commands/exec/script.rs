//! Commands from arguments or a pipe, whose replies wait until what they report is on disk.

use std::io::{self, BufRead, BufReader, Read, Write};

use snapdict::command::{Reply, split_line};
use snapdict::text::Escaped;
use snapdict::tools::as_utf8;

use super::display::Style;
use super::workspace::Workspace;
use crate::failure::Failure;
use crate::store_file::name;
use crate::terminal;

pub struct Script<'a> {
    workspace: Workspace<'a>,
    style: Style,
    /// Replies not yet printed.
    held: Vec<u8>,
    /// How many bytes of those no failed save could make untrue.
    settled: usize,
    any_error: bool,
}

pub fn unreadable(error: io::Error) -> Failure {
    Failure::usage(format_args!("standard input: {error}; nothing more was saved"))
}

impl<'a> Script<'a> {
    pub fn new(workspace: Workspace<'a>, style: Style) -> Self {
        Self { workspace, style, held: Vec::new(), settled: 0, any_error: false }
    }

    pub fn run(&mut self, words: &[Vec<u8>]) -> Result<Reply, Failure> {
        let reply = self.workspace.execute(words).inspect_err(|_| _ = self.print_settled())?;
        self.any_error |= reply.has_error();
        self.style.render(&reply, &mut self.held);
        if self.workspace.disk.unsaved == 0 && !self.workspace.disk.missing {
            self.settled = self.held.len();
        }
        Ok(reply)
    }

    /// Runs one command a line, to the end or to `QUIT`. Like `redis-cli`, it goes on after an error.
    pub fn run_lines(&mut self, input: impl Read) -> Result<(), Failure> {
        let mut input = BufReader::with_capacity(64 << 10, as_utf8(input).map_err(unreadable)?);
        let mut text = Vec::new();
        let mut number = 0;
        let mut all_utf8 = true;
        while input.read_until(b'\n', &mut text).map_err(unreadable)? > 0 {
            for line in text.trim_ascii_end().split(|byte| *byte == b'\r') {
                number += 1;
                if all_utf8 && str::from_utf8(line).is_err() {
                    all_utf8 = false;
                    terminal::warn(format_args!(
                        "line {number} is not UTF-8, and its bytes are taken as they are; if it is text, save it as UTF-8"
                    ));
                }
                // Files that were joined have a mark in the middle.
                self.run_line(number, line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line))?;
                if self.workspace.session.has_quit() {
                    return Ok(());
                }
            }
            // Whoever writes the commands may be waiting for a reply.
            if !input.buffer().contains(&b'\n') || self.settled > 64 << 10 {
                self.print_settled()?;
            }
            text.clear();
        }
        Ok(())
    }

    fn run_line(&mut self, number: u64, line: &[u8]) -> Result<(), Failure> {
        let complaint = match split_line(line) {
            _ if matches!(line.trim_ascii_start(), [] | [b'#', ..]) => return Ok(()),
            Ok(words) => match self.run(&words)? {
                Reply::Error(text) => Escaped(text.as_bytes()).to_string(),
                _ => return Ok(()),
            },
            Err(error) => {
                // The empty command is refused, which keeps an open transaction from running in part.
                self.workspace.execute(&[])?;
                self.any_error = true;
                error.to_string()
            }
        };
        terminal::say(format_args!("error: line {number}: {complaint}"));
        Ok(())
    }

    fn print_settled(&mut self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        out.write_all(self.held.drain(..std::mem::take(&mut self.settled)).as_slice())?;
        out.flush()
    }

    pub fn finish(mut self) -> Result<(), Failure> {
        self.workspace.load()?;
        if self.workspace.disk.missing && !self.workspace.is_locked() {
            let path = name(self.workspace.disk.path);
            return Err(Failure::usage(format_args!("{path}: no such file; only a write creates one")));
        }
        if let Err(error) = self.workspace.save() {
            self.print_settled().ok();
            terminal::say("error: the save failed, so the replies to the changes are withheld");
            return Err(error);
        }
        self.settled = self.held.len();
        let printed = self.print_settled();
        if self.workspace.session.in_transaction() {
            return Err(Failure::data("MULTI has no EXEC, so the commands after it were not run"));
        }
        if self.any_error { Err(Failure::data_reported()) } else { Ok(printed?) }
    }
}
