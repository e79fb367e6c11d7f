//! The file that lists the parts of a log.

use crate::command::split_line;
use crate::encoding::crc64;
use crate::rdb::{Error, ErrorKind};
use crate::text::parse_integer;

const CHECKSUM_OPENING: &str = "# snapdict1 ";

/// The parts of a log, in the order of their lines.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest(pub(crate) Vec<Listed>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listed {
    pub(crate) name: String,
    pub(crate) sequence: i64,
    pub(crate) role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Base,
    Increment,
    /// Replaced by a later base. It is never read, and may be gone.
    History,
}

impl Manifest {
    /// Room for some thousands of parts, where a log has two or three.
    pub(crate) const MAX_BYTES: usize = 1 << 20;
    /// As in servers, with the line break.
    const LONGEST_LINE: usize = 1024;

    pub(crate) fn parse(text: &[u8]) -> Result<Self, Error> {
        if text.len() > Self::MAX_BYTES {
            let found = text.len() as u64;
            let limit = Self::MAX_BYTES as u64;
            return Err(ErrorKind::LimitExceeded { what: "a manifest's size", found, limit }.into());
        }
        check_sum(text)?;
        let mut manifest = Self::default();
        let mut offset = 0;
        for line in text.split_inclusive(|byte| *byte == b'\n') {
            if !line.starts_with(b"#") {
                manifest
                    .add_line(line)
                    .map_err(|reason| Error::from(ErrorKind::Corrupt(reason)).at(offset))?;
            }
            offset += line.len() as u64;
        }
        if manifest.parts().next().is_none() {
            return Err(ErrorKind::Corrupt("the manifest lists no file").into());
        }
        Ok(manifest)
    }

    /// Whether we wrote this text, and so made the last increment that it lists.
    pub(super) fn is_ours(text: &[u8]) -> bool {
        text[text.len().saturating_sub(checksum_line(b"").len())..].starts_with(CHECKSUM_OPENING.as_bytes())
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if !line.ends_with(b"\n") {
            return Err("the manifest ends inside a line");
        }
        if line.len() > Self::LONGEST_LINE {
            return Err("a line of the manifest is longer than 1,024 bytes");
        }
        let listed =
            Listed::parse(&split_line(line).map_err(|_| "a line of the manifest has unbalanced quotes")?)?;
        let previous = self.0.iter().rfind(|other| other.role == listed.role);
        match (listed.role, previous) {
            (Role::Base, Some(_)) => Err("the manifest lists a second base"),
            (Role::Increment, Some(previous)) if previous.sequence >= listed.sequence => {
                Err("the manifest's increments are out of order")
            }
            _ if self.0.iter().any(|other| other.name == listed.name) => {
                Err("the manifest lists a file twice")
            }
            _ => {
                self.0.push(listed);
                Ok(())
            }
        }
    }

    pub(crate) fn with_role(&self, role: Role) -> impl DoubleEndedIterator<Item = &Listed> {
        self.0.iter().filter(move |listed| listed.role == role)
    }

    /// The files that hold the data, in the order in which they are replayed.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Listed> {
        self.with_role(Role::Base).chain(self.with_role(Role::Increment))
    }

    pub(crate) fn to_text(&self) -> String {
        let line = |Listed { name, sequence, role }: &Listed| {
            let letter = match role {
                Role::Base => 'b',
                Role::Increment => 'i',
                Role::History => 'h',
            };
            format!("file {} seq {sequence} type {letter}\n", quoted(name))
        };
        let lines: String = self.0.iter().map(line).collect();
        lines.clone() + &checksum_line(lines.as_bytes())
    }
}

impl Listed {
    fn parse(words: &[Vec<u8>]) -> Result<Self, &'static str> {
        let (pairs, []) = words.as_chunks::<2>() else { return Err("a key in the manifest has no value") };
        let value = |key: &str| {
            pairs
                .iter()
                .rfind(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()))
                .map(|[_, value]| &value[..])
        };
        let name = value("file").ok_or("a line of the manifest names no file")?;
        let name = str::from_utf8(name).map_err(|_| "a file's name in the manifest is not UTF-8")?;
        if matches!(name, "" | "." | "..") || name.contains(['/', '\\', '\0']) {
            return Err("the manifest names a path, where only a file's name may stand");
        }
        let sequence = value("seq").and_then(parse_integer).filter(|sequence| *sequence > 0);
        let role = match value("type") {
            Some([b'b', ..]) => Role::Base,
            Some([b'i', ..]) => Role::Increment,
            Some([b'h', ..]) => Role::History,
            _ => return Err("a line of the manifest has no type, or one other than b, i and h"),
        };
        Ok(Self {
            name: name.to_owned(),
            sequence: sequence.ok_or("a line of the manifest has no sequence number")?,
            role,
        })
    }
}

/// A comment, which a server drops when it writes the manifest. Without it one wrong bit could make
/// an increment history, to be deleted unread.
fn checksum_line(lines: &[u8]) -> String {
    format!("{CHECKSUM_OPENING}{:016x}\n", crc64::checksum(lines))
}

/// The line is known by its opening or by its sum, so that no one wrong byte hides it.
fn check_sum(text: &[u8]) -> Result<(), Error> {
    let start = text.len().saturating_sub(checksum_line(b"").len());
    let (lines, last) = text.split_at(start);
    let expected = checksum_line(lines);
    let has_sum = last.get(CHECKSUM_OPENING.len()..) == expected.as_bytes().get(CHECKSUM_OPENING.len()..);
    if last != expected.as_bytes() && (has_sum || last.starts_with(CHECKSUM_OPENING.as_bytes())) {
        let reason = "the manifest does not match its checksum; if you have edited it, remove its last line";
        return Err(Error::from(ErrorKind::Corrupt(reason)).at(start as u64));
    }
    Ok(())
}

fn quoted(name: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\'');
    if name.bytes().all(is_plain) {
        return name.to_owned();
    }
    let spell = |byte| if is_plain(byte) { char::from(byte).to_string() } else { format!("\\x{byte:02x}") };
    format!("\"{}\"", name.bytes().map(spell).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_what_servers_take() {
        let text = b"# note\nTYPE i seq 3 file \"my log\\xc3\\xa9\" startoffset 7\r\nfile b seq 1 type base\nfile old seq 2 type h\n";
        let manifest = Manifest::parse(text).unwrap();
        let names: Vec<_> = manifest.parts().map(|listed| &listed.name[..]).collect();
        assert_eq!(names, ["b", "my logé"]);
        assert_eq!(Manifest::parse(manifest.to_text().as_bytes()).unwrap(), manifest);
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        let first = "file a seq 2 type i\n";
        for (line, reason) in [
            ("file b seq 3 type i", "inside a line"),
            ("\n", "names no file"),
            ("file b seq 2 type i\n", "out of order"),
            ("file a seq 3 type i\n", "twice"),
            ("file ../b seq 3 type i\n", "a path"),
            ("file b seq 0 type b\n", "sequence"),
            ("file b seq 3 type I\n", "type"),
            ("file b seq 3 type\n", "no value"),
            ("file \"b seq 3 type i\n", "quotes"),
            (&format!("file {} seq 3 type i\n", "b".repeat(1024)), "longer"),
        ] {
            let error = Manifest::parse(format!("{first}{line}").as_bytes()).unwrap_err();
            assert!(
                error.to_string().contains(reason) && error.offset() == Some(first.len() as u64),
                "{error}"
            );
        }
        assert!(Manifest::parse(b"").is_err() && Manifest::parse(b"file a seq 1 type h\n").is_err());
    }
}
