//! Telling a log from an RDB file.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use memchr::memmem;

use super::files::LogFile;
use super::until::not_a_log;
use super::{Log, Manifest, manifest_among};
use crate::disk::{Content, Directory, SystemDirectory};
use crate::rdb::{Error, ErrorKind, looks_like_commands};
use crate::store::LoadOptions;
use crate::text::Escaped;

/// How much of a file's start is looked at.
pub(crate) const OPENING_BYTES: usize = 4 << 10;

impl Log {
    /// The log at `path`, which is a directory, a manifest, or one file that is not compressed.
    /// `None` if something else is there, or nothing.
    pub(crate) fn at(path: &Path, options: &LoadOptions) -> Result<Option<Self>, Error> {
        let find = || {
            if path.is_dir() {
                return Self::in_directory(path);
            }
            let Some(file) = LogFile::open(path) else { return Ok(None) };
            if is_manifest(&file)? {
                let (directory, name) = directory_and_name(path);
                return Ok(Some(Self::listed_in(&SystemDirectory::new(directory)?, &name)?.0));
            }
            let is_empty_part = file.content.len() == 0 && directory_that_lists(path).is_some();
            Ok((is_empty_part || file.has_commands(options)?).then(|| Self::of_file(file)))
        };
        find().map_err(|error| error.in_file(path))
    }

    fn in_directory(path: &Path) -> Result<Option<Self>, Error> {
        let directory = SystemDirectory::new(path)?;
        let names = directory.list()?;
        match manifest_among(&names)? {
            Some(name) => Ok(Some(Self::listed_in(&directory, name)?.0)),
            None if names.iter().any(|name| split_part_name(name).is_some()) => {
                Err(ErrorKind::Corrupt("the directory has the files of a log, and its manifest is missing")
                    .into())
            }
            None => Ok(None),
        }
    }
}

impl LogFile {
    /// `None` unless it is a regular file that can be read.
    pub(crate) fn open(path: &Path) -> Option<Self> {
        let file = File::open(Some(path).filter(|path| path.is_file())?).ok()?;
        Some(Self { path: path.to_owned(), content: Content::of_file(file).ok()? })
    }

    pub(crate) fn has_commands(&self, options: &LoadOptions) -> Result<bool, Error> {
        Ok(self.first_command(options)?.is_some())
    }

    /// Where its commands start, if it is commands, or a sound snapshot and then commands.
    pub(crate) fn first_command(&self, options: &LoadOptions) -> Result<Option<u64>, Error> {
        let opening = self.content.read_at(0, OPENING_BYTES)?;
        if !self.has_snapshot()? {
            return Ok(looks_like_commands(&opening).then_some(0));
        }
        // Finding where a snapshot ends takes a pass over it, which an ordinary one is spared.
        if !self.may_go_on()? {
            return Ok(None);
        }
        let Ok(Some(end)) = self.snapshot(options).and_then(Self::skip_snapshot) else { return Ok(None) };
        // The first command may be torn after one byte.
        let is_command = matches!(self.content.read_at(end, 1)?[..], [b'*' | b'#']);
        Ok((is_command || is_marked_as_base(&opening)).then_some(end))
    }

    /// Whether anything suggests that commands follow the snapshot at its head.
    pub(super) fn may_go_on(&self) -> io::Result<bool> {
        let ending = self.content.read_at(self.content.len().saturating_sub(9), 9)?;
        let ends_as_snapshot = ending.first() == Some(&0xff) && !ending.ends_with(b"\r\n");
        Ok(!ends_as_snapshot || may_be_log(&self.path, &self.content.read_at(0, OPENING_BYTES)?))
    }
}

/// Whether the name or the first bytes of some data suggest a log.
pub(crate) fn may_be_log(path: &Path, opening: &[u8]) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    looks_like_commands(opening)
        || is_marked_as_base(opening)
        || (name.contains(".aof") && !name.contains(".rdb"))
}

/// Servers say in a snapshot's first fields whether they wrote it for a log. The 1 is an integer or text.
fn is_marked_as_base(opening: &[u8]) -> bool {
    [&b"\xfa\x08aof-base"[..], b"\xfa\x0caof-preamble"].into_iter().any(|field| {
        let value = memmem::find(opening, field).map(|at| &opening[at + field.len()..]);
        matches!(value, Some([0xc0, 1, ..] | [1, b'1', ..]))
    })
}

pub(crate) fn names_manifest(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "manifest")
}

pub(super) fn is_manifest(file: &LogFile) -> Result<bool, Error> {
    let opening = file.content.read_at(0, OPENING_BYTES)?;
    let first_line = opening.split(|byte| *byte == b'\n').next().unwrap_or_default();
    let is_entry = first_line.starts_with(b"file ") && memmem::find(first_line, b" seq ").is_some();
    Ok(is_entry || (names_manifest(&file.path) && !file.has_snapshot()?))
}

pub(super) fn directory_and_name(path: &Path) -> (&Path, String) {
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    (path.parent().unwrap_or(Path::new("")), name)
}

/// For a name such as `appendonly.aof.2.base.rdb`: its prefix, its number, and whether it is a base's.
pub(super) fn split_part_name(name: &str) -> Option<(&str, u64, bool)> {
    let base = name.strip_suffix(".base.rdb").or_else(|| name.strip_suffix(".base.aof"));
    let (prefix, number) = base.or_else(|| name.strip_suffix(".incr.aof"))?.rsplit_once('.')?;
    Some((prefix, number.parse().ok()?, base.is_some())).filter(|_| !prefix.starts_with("temp-"))
}

/// The directory of the log that the file at `path` is a part of.
pub(crate) fn directory_that_lists(path: &Path) -> Option<PathBuf> {
    let real = if path.is_symlink() { path.canonicalize().ok()? } else { path.to_owned() };
    let (directory, name) = directory_and_name(&real);
    let numbered = split_part_name(&name).map(|(prefix, ..)| prefix);
    let lists = |prefix: &str| {
        let manifest = LogFile::open(&directory.join(format!("{prefix}.manifest")))?;
        let text = manifest.content.read_at(0, Manifest::MAX_BYTES + 1).ok()?;
        Some(match Manifest::parse(&text) {
            Ok(manifest) => manifest.parts().any(|listed| listed.name == name),
            Err(_) => name.starts_with(prefix),
        })
    };
    let is_listed =
        [numbered.unwrap_or(&name), "appendonly.aof"].into_iter().any(|prefix| lists(prefix) == Some(true));
    is_listed.then(|| if directory.as_os_str().is_empty() { ".".into() } else { directory.to_owned() })
}

/// Fails if saving a snapshot over the file at `path` would spoil a log.
pub(crate) fn refuse_to_change(path: &Path, options: &LoadOptions) -> Result<(), Error> {
    let in_directory = |directory: &Path| {
        let directory = Escaped(directory.as_os_str().as_encoded_bytes());
        format!("it is one part of a log; name its directory, {directory}")
    };
    let Some(file) = LogFile::open(path) else { return Ok(()) };
    let reason = match (directory_that_lists(path), file.first_command(options)?) {
        (Some(directory), _) => in_directory(&directory),
        (None, Some(start)) => format!(
            "it is an append-only file, and a save would destroy the {} bytes of its commands; convert it to a file or a store that can be",
            file.content.len().saturating_sub(start)
        ),
        _ if is_manifest(&file)? => "it is the manifest of a log; name its directory".to_owned(),
        _ if options.replay.until.is_some() => return Err(not_a_log().in_file(path)),
        _ => return Ok(()),
    };
    let refusal = io::Error::new(io::ErrorKind::InvalidInput, format!("it cannot be changed: {reason}"));
    Err(Error::from(refusal).in_file(path))
}
