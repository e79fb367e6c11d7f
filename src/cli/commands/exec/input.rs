//! Commands from a pipe: one a line, or in the wire protocol.
//!
//! In the protocol a value may hold any lines, which must never run as commands. So once it has
//! begun, nothing else is taken, and any fault in it ends the run.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

use snapdict::command::{UnbalancedQuotes, read_command, split_line};
use snapdict::text::Quoted;
use snapdict::tools::{Compression, as_utf8};

use crate::failure::Failure;
use crate::terminal;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub enum Request {
    /// With the number of the line.
    Line(u64, Result<Vec<Vec<u8>>, UnbalancedQuotes>),
    /// With the number of the command.
    Protocol(u64, Vec<Vec<u8>>),
}

pub struct Requests<'r> {
    input: BufReader<Box<dyn Read + 'r>>,
    /// Lines that have been read, where carriage returns alone end them.
    waiting: VecDeque<Vec<u8>>,
    lines: u64,
    commands: u64,
    has_warned: bool,
}

pub fn unreadable(error: io::Error) -> Failure {
    Failure::usage(format_args!("standard input: {error}; nothing more was saved"))
}

fn refused(problem: impl std::fmt::Display) -> Failure {
    Failure::data(format_args!("standard input: {problem}; nothing more was saved"))
}

impl<'r> Requests<'r> {
    pub fn new(input: impl Read + 'r) -> Result<Self, Failure> {
        let input = BufReader::with_capacity(64 << 10, as_utf8(input).map_err(unreadable)?);
        Ok(Self { input, waiting: VecDeque::new(), lines: 0, commands: 0, has_warned: false })
    }

    /// Whether the next request may be long in coming, because its writer waits for a reply.
    pub fn may_block(&self) -> bool {
        let has_command = |line: &[u8]| line.ends_with(b"\n") && !is_blank_or_comment(line);
        self.waiting.is_empty()
            && !self.input.buffer().split_inclusive(|byte| *byte == b'\n').any(has_command)
    }

    pub fn next(&mut self) -> Result<Option<Request>, Failure> {
        loop {
            while let Some(line) = self.waiting.pop_front() {
                self.lines += 1;
                if !is_blank_or_comment(&line) {
                    return self.typed(&line).map(Some);
                }
            }
            match self.next_byte()? {
                None => return Ok(None),
                // No command's name begins so.
                Some(b'*') => return self.in_protocol(&[]).map(Some),
                Some(_) => {}
            }
            let mut text = Vec::new();
            self.input.read_until(b'\n', &mut text).map_err(unreadable)?;
            self.refuse_binary(&text)?;
            let unmarked = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&text).trim_ascii_start();
            if unmarked.starts_with(b"*") {
                return self.in_protocol(unmarked).map(Some);
            }
            // Files that were joined have a mark in the middle.
            let lines = text.trim_ascii_end().split(|byte| *byte == b'\r');
            self.waiting
                .extend(lines.map(|line| line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).to_vec()));
        }
    }

    fn next_byte(&mut self) -> Result<Option<u8>, Failure> {
        loop {
            match self.input.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                buffered => return Ok(buffered.map_err(unreadable)?.first().copied()),
            }
        }
    }

    /// These hold values too, whose lines would run.
    fn refuse_binary(&self, first_line: &[u8]) -> Result<(), Failure> {
        match Compression::detect(first_line) {
            Some(compression) if self.lines == 0 => {
                Err(refused(format_args!("it is compressed with {compression}; decompress it first")))
            }
            _ if first_line.starts_with(b"REDIS0") || first_line.starts_with(b"VALKEY0") => {
                Err(refused("it holds an RDB file and not commands; `snapdict convert` merges files"))
            }
            _ => Ok(()),
        }
    }

    fn typed(&mut self, line: &[u8]) -> Result<Request, Failure> {
        if self.commands > 0 || line.starts_with(b"*") {
            return Err(refused(format_args!(
                "command {} is not valid protocol: {}",
                self.commands + 1,
                Quoted(line)
            )));
        }
        if str::from_utf8(line).is_err() && !std::mem::replace(&mut self.has_warned, true) {
            terminal::warn(format_args!(
                "line {} is not UTF-8, and its bytes are taken as they are; if it is text, save it as UTF-8",
                self.lines
            ));
        }
        Ok(Request::Line(self.lines, split_line(line)))
    }

    /// `start` is what has been read of the command already.
    fn in_protocol(&mut self, start: &[u8]) -> Result<Request, Failure> {
        self.commands += 1;
        let number = self.commands;
        let ahead = if start.is_empty() { self.input.fill_buf().map_err(unreadable)? } else { start };
        let line_end = ahead.iter().position(|byte| *byte == b'\n');
        let has_lost_returns = line_end.is_some_and(|end| !ahead[..end].ends_with(b"\r"));
        let words = read_command(&mut start.chain(&mut self.input)).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => {
                let hint = if has_lost_returns { " (its lines end in LF, and must end in CRLF)" } else { "" };
                refused(format_args!("command {number} is not valid protocol: {error}{hint}"))
            }
            _ => unreadable(error),
        })?;
        if words[0] == b"SNAPDICT-EXPORT-FAILED" {
            return Err(refused("the export that wrote it failed, so it is incomplete"));
        }
        Ok(Request::Protocol(number, words))
    }
}

fn is_blank_or_comment(line: &[u8]) -> bool {
    matches!(line.trim_ascii_start(), [] | [b'#', ..])
}
