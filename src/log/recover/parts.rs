//! Finding the files of a damaged log.

use std::path::Path;

use memchr::memmem;

use super::Gap;
use crate::disk::{Directory, SystemDirectory};
use crate::log::files::{Log, LogFile};
use crate::log::recognize::{OPENING_BYTES, directory_and_name, is_manifest, may_be_log, split_part_name};
use crate::log::tail::SERVERS_SELECT;
use crate::log::{Manifest, manifest_among};
use crate::rdb::{Error, ErrorKind, looks_like_commands};
use crate::store::LoadOptions;
use crate::text::Quoted;

/// The files of a log that are there, and what is wrong with their list.
pub(crate) struct Parts {
    pub(crate) log: Log,
    pub(crate) gaps: Vec<Gap>,
}

fn whole_file_gap(path: &Path, reason: String) -> Gap {
    Gap { path: path.to_owned(), range: 0..0, reason, keys: Vec::new(), is_tail: false }
}

impl Parts {
    /// Those of the directory or the manifest at `path`. `None` if it is neither.
    pub(crate) fn listed_at(path: &Path) -> Result<Option<Self>, Error> {
        let (directory, manifest) = match LogFile::open(path) {
            Some(file) if is_manifest(&file)? => {
                let (directory, name) = directory_and_name(path);
                (SystemDirectory::new(directory)?, Some(name))
            }
            _ if path.is_dir() => {
                let directory = SystemDirectory::new(path)?;
                let manifest = manifest_among(&directory.list()?)?.map(str::to_owned);
                (directory, manifest)
            }
            _ => return Ok(None),
        };
        if let Some((log, _)) = manifest.as_ref().and_then(|name| Log::listed_in(&directory, name).ok()) {
            return Ok(Some(Self { log, gaps: Vec::new() }));
        }
        let manifest_path = directory.path().join(manifest.as_deref().unwrap_or_default());
        let parsed = match &manifest {
            Some(name) => Manifest::parse(&directory.read(name)?.read_at(0, Manifest::MAX_BYTES + 1)?),
            None => Err(ErrorKind::Corrupt("the manifest is missing").into()),
        };
        let mut gaps = Vec::new();
        let names = match parsed {
            Ok(parsed) => parsed.parts().map(|listed| listed.name.clone()).collect(),
            Err(error) => {
                let prefix = manifest.as_ref().and_then(|name| name.strip_suffix(".manifest"));
                let names = guess(&directory.list()?, prefix)?;
                if names.is_empty() {
                    return if manifest.is_some() { Err(error) } else { Ok(None) };
                }
                let quoted: Vec<_> = names.iter().map(|name| Quoted(name.as_bytes()).to_string()).collect();
                let reason =
                    format!("{}; going by their names, these were read: {}", error.kind(), quoted.join(", "));
                gaps.push(whole_file_gap(&manifest_path, reason));
                names
            }
        };
        let mut files = Vec::new();
        for name in names {
            let path = directory.path().join(&name);
            match directory.read(&name) {
                Ok(content) => files.push(LogFile { path, content }),
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                    gaps.push(whole_file_gap(
                        &path,
                        "the manifest lists this file, and it is missing".to_owned(),
                    ));
                }
                Err(error) => return Err(Error::from(error).in_file(path)),
            }
        }
        if files.is_empty() {
            return Err(ErrorKind::Corrupt("every file that the manifest lists is missing").into());
        }
        Ok(Some(Self { log: Log { files, manifest: Some(manifest_path), has_offsets: false }, gaps }))
    }
}

/// The files that a manifest would list, going by their names.
///
/// Each rewrite opens an increment and then writes a base, and the older files go only after that. So
/// an older base that still has an increment for each base is a safe start, whether or not the rewrite finished.
fn guess(names: &[String], prefix: Option<&str>) -> Result<Vec<String>, Error> {
    let numbered = names.iter().filter_map(|name| Some((split_part_name(name)?, name)));
    let mut parts: Vec<_> =
        numbered.filter(|((own, ..), _)| prefix.is_none_or(|prefix| prefix == *own)).collect();
    parts.sort();
    let (Some(((first, ..), _)), Some(((last, ..), _))) = (parts.first(), parts.last()) else {
        return Ok(Vec::new());
    };
    if first != last {
        return Err(ErrorKind::NotRdb("the directory holds several logs; move the files of one apart").into());
    }
    let of_kind =
        |wanted| parts.iter().filter(move |((.., is_base), _)| *is_base == wanted).map(|(_, name)| *name);
    // The log of one file that a server has taken over keeps its name.
    let bases: Vec<_> = names.iter().filter(|name| name == first).chain(of_kind(true)).collect();
    let base = bases.get(bases.len().saturating_sub(of_kind(false).count().max(1)));
    Ok(base.copied().into_iter().chain(of_kind(false)).cloned().collect())
}

impl LogFile {
    /// Where its commands start, though it may be damaged. `None` if it is a snapshot and no more.
    pub(crate) fn start_of_commands(&self, options: &LoadOptions) -> Result<Option<u64>, Error> {
        let opening = self.content.read_at(0, OPENING_BYTES)?;
        if looks_like_commands(&opening) {
            return Ok(Some(0));
        }
        if !self.has_snapshot()? {
            // Its first bytes are damaged, or it is something else.
            let is_named_log = may_be_log(&self.path, &[]);
            return Ok(self.seam()?.or(is_named_log.then_some(0)));
        }
        if !self.may_go_on()? {
            return Ok(None);
        }
        match self.snapshot(options).and_then(Self::skip_snapshot) {
            Ok(_) => self.first_command(options),
            Err(_) => self.seam(),
        }
    }

    /// Where a server's first command comes right after an end mark and a checksum.
    fn seam(&self) -> Result<Option<u64>, Error> {
        const CHUNK: usize = 1 << 20;
        const TRAILER: usize = 9;
        for offset in (0..self.content.len()).step_by(CHUNK) {
            let chunk = self.content.read_at(offset, CHUNK + TRAILER + SERVERS_SELECT.len())?;
            let first = |opening: &[u8]| {
                memmem::find_iter(&chunk, opening).find(|at| *at >= TRAILER && chunk[at - TRAILER] == 0xff)
            };
            if let Some(at) = first(SERVERS_SELECT).into_iter().chain(first(b"#TS:")).min() {
                return Ok(Some(offset + at as u64));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guess_is_right_at_each_step_of_a_rewrite() {
        for (present, expected) in [
            ("p.1.base.rdb p.1.incr.aof notes.txt", "p.1.base.rdb p.1.incr.aof"),
            ("p.1.base.rdb p.10.incr.aof p.9.incr.aof", "p.1.base.rdb p.9.incr.aof p.10.incr.aof"),
            ("p.1.base.rdb p.2.base.rdb p.1.incr.aof p.2.incr.aof", "p.1.base.rdb p.1.incr.aof p.2.incr.aof"),
            ("p.1.base.rdb p.2.base.aof p.2.incr.aof", "p.2.base.aof p.2.incr.aof"),
            ("p p.1.incr.aof", "p p.1.incr.aof"),
            ("p.3.incr.aof p.3.incr.aof.torn-9-1", "p.3.incr.aof"),
        ] {
            let names: Vec<_> = present.split(' ').map(str::to_owned).collect();
            assert_eq!(guess(&names, None).unwrap().join(" "), expected);
        }
    }
}
