//! The second pass, which writes the parts that the scan found sound.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;

use super::content::{Content, Pass};
use super::header::Header;
use super::scan_result::{ScanResult, SoundPart};
use super::soundness::WithoutRepeats;
use super::{Damage, JoinedFile, SalvageOptions, SalvagedDatabase};
use crate::dataset::fingerprint::{Fingerprinter, KeySet};
use crate::dataset::{Conflicts, Filter, OnConflict, SharedRecords};
use crate::progress::Stage;
use crate::rdb::{Entry, Error, Metadata, Reader, WriteKeys, Writer};

pub(super) struct ScannedFile {
    pub(super) header: Header,
    pub(super) findings: ScanResult,
    /// Makes readers for fragments of it.
    pub(super) context: Reader<'static>,
}

#[derive(Default)]
pub(super) struct Copied {
    pub(super) databases: BTreeMap<u32, SalvagedDatabase>,
    /// The keys of the first file whose names were taken.
    pub(super) repeats: Vec<Damage>,
    pub(super) mended: Vec<(u32, Vec<u8>)>,
    pub(super) joined: Vec<JoinedFile>,
}

struct Copier<'c, W: Write> {
    content: &'c Content,
    writer: &'c mut Writer<W>,
    prints: Fingerprinter,
    taken: KeySet,
    pass: Pass,
    copied: Copied,
}

pub(super) fn sound_parts(
    content: &Content,
    files: &[ScannedFile],
    options: &SalvageOptions,
    writer: &mut Writer<impl Write>,
) -> Result<Copied, Error> {
    let mut records = SharedRecords::default();
    for part in files.iter().flat_map(|file| &file.findings.sound) {
        if let SoundPart::Record(record) = part {
            records.add(record.clone(), OnConflict::Skip, &mut Conflicts::default());
        }
    }
    for record in records.iter() {
        writer.metadata(record)?;
    }
    let pass = Pass::new(content, &options.monitor, Stage::Writing);
    let mut copier = Copier {
        content,
        writer,
        prints: Fingerprinter::new(),
        taken: KeySet::new(),
        pass,
        copied: Copied::default(),
    };
    for file in files {
        copier.file(file, &options.filter.prepared(file.header.saved_at)?)?;
    }
    copier.pass.finish(content)?;
    Ok(copier.copied)
}

impl<W: Write> Copier<'_, W> {
    fn file(&mut self, file: &ScannedFile, filter: &Filter) -> Result<(), Error> {
        let found = file.findings.keys;
        if file.header.start > 0 {
            self.copied.joined.push(JoinedFile {
                offset: file.header.start as u64,
                keys: found,
                repeated_keys: 0,
            });
        }
        let mut declared = BTreeMap::new();
        for part in &file.findings.sound {
            match *part {
                SoundPart::Keys { ref range, db } => self.keys(file, range, db, filter, false)?,
                SoundPart::Repeating { ref range, db } => self.keys(file, range, db, filter, true)?,
                SoundPart::Record(Metadata::SizeHint { db, keys, expiring }) => {
                    declared.insert(db, keys);
                    // A damaged hint could have a server ask for more memory than there is.
                    if filter.takes_all_of(db) {
                        self.writer.size_hint(db, keys.min(found), expiring.min(found));
                    }
                }
                SoundPart::Record(_) => {}
            }
        }
        for (db, keys) in declared {
            let declared = &mut self.copied.databases.entry(db).or_default().declared;
            *declared = Some(declared.unwrap_or(0).saturating_add(keys));
        }
        Ok(())
    }

    fn keys(
        &mut self,
        file: &ScannedFile,
        range: &Range<usize>,
        db: u32,
        filter: &Filter,
        has_repeats: bool,
    ) -> Result<(), Error> {
        let mut reader = file.context.fragment(&self.content[range.clone()], range.start as u64, db);
        let mut found = 0;
        while let Some(entry) = reader.next_key()? {
            let start = entry.offset as usize;
            self.pass.reach(self.content, start)?;
            if self.taken.insert(self.prints.of(db.into(), entry.key.name)) {
                found += 1;
                if has_repeats {
                    self.mend(entry, filter)?;
                } else if let Some(selected) = filter.select(entry)? {
                    self.writer.key(&selected.key, &selected.value.raw()?)?;
                }
            } else if let Some(joined) = self.copied.joined.last_mut() {
                // Two snapshots of one database share most of their keys, which are too many to list.
                joined.repeated_keys += 1;
            } else {
                let name = entry.key.name.to_vec();
                entry.value.skip()?;
                let why = "the key appears again; the first is kept";
                self.copied.repeats.push(Damage::new(start..reader.offset() as usize, db, Some(&name), why));
            }
        }
        self.copied.databases.entry(db).or_default().found += found;
        Ok(())
    }

    #[cold]
    fn mend(&mut self, entry: Entry<'_, '_>, filter: &Filter) -> Result<(), Error> {
        let Some(key) = filter.take_key(entry.key, entry.value.kind()) else { return Ok(()) };
        let value = WithoutRepeats { value: entry.value.raw()?, rule: filter.expiry_rule() };
        if filter.size.contains(&value.value.size())
            && filter.takes_content(&value)
            && self.writer.key(&key, &value)?
        {
            self.copied.mended.push((key.db, key.name.to_vec()));
        }
        Ok(())
    }
}
