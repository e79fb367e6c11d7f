//! A log's command as a line of text or of JSON.

use std::fmt;
use std::io::{self, Write};

use super::LogCommand;
use crate::dataset::UtcTime;
use crate::dataset::buffer::Buffer;
use crate::dataset::json::json_bytes;
use crate::rdb::{Error, ErrorKind};
use crate::text::Escaped;

/// A word as `redis-cli` and `snapdict exec` read it back.
struct Word<'a>(&'a [u8]);

impl fmt::Display for Word<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_bare = |byte: &u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\'' | b'\\');
        if let (true, Ok(text)) = (!self.0.is_empty() && self.0.iter().all(is_bare), str::from_utf8(self.0)) {
            return out.write_str(text);
        }
        let mut opening = "\"";
        for between_quotes in self.0.split(|byte| *byte == b'"') {
            write!(out, "{opening}{}", Escaped(between_quotes))?;
            opening = "\\\"";
        }
        out.write_str("\"")
    }
}

/// The position, the time or `-`, the database, and the command, with tabs between them.
impl fmt::Display for LogCommand<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}\t", Escaped(self.file.as_bytes()), self.offset)?;
        match self.time {
            Some(time) => write!(out, "{}\t{}", UtcTime(time), self.db)?,
            None => write!(out, "-\t{}", self.db)?,
        }
        let mut separator = '\t';
        for word in self.words {
            write!(out, "{separator}{}", Word(word))?;
            separator = ' ';
        }
        Ok(())
    }
}

impl LogCommand<'_> {
    /// Writes it as one line of JSON, from which every byte of its words can be had back.
    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        self.put_json(Buffer::draining(&mut out)).map_err(|error| {
            let kind =
                if let ErrorKind::Io(cause) = error.kind() { cause.kind() } else { io::ErrorKind::Other };
            io::Error::new(kind, error)
        })
    }

    fn put_json(&self, mut line: Buffer<'_>) -> Result<(), Error> {
        line.put(b"{\"position\":");
        json_bytes(&mut line, format!("{}:{}", self.file, self.offset).as_bytes())?;
        if let Some(time) = self.time {
            line.put(b",\"time\":");
            line.integer(time.as_millis());
        }
        line.put(b",\"db\":");
        line.integer(self.db);
        if let Some(start) = self.transaction {
            line.put(b",\"transaction\":");
            line.integer(start);
        }
        line.put(b",\"command\":");
        let mut separator = b'[';
        for word in self.words {
            line.push(separator);
            json_bytes(&mut line, word)?;
            separator = b',';
        }
        line.put(b"]}\n");
        line.drain()
    }
}
