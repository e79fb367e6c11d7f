//! The files that a conversion writes: one, or one for each shard.

use std::collections::BTreeMap;
use std::io::Write;

use super::ConvertError;
use crate::Timestamp;
use crate::rdb::{Error, ErrorKind, Key, LossKind, Losses, Metadata, WriteOptions, Writer, WrittenFile};

/// Deals keys out to numbered outputs.
pub(in crate::tools) trait Routing: Sync {
    /// The outputs that exist even if they get no key.
    fn fixed_outputs(&self) -> std::ops::Range<u32>;

    fn output_of(&self, key: &Key<'_>) -> Result<u32, ConvertError>;

    /// The part of the keys of `db` that `output` can expect, from 0 to 1.
    fn share(&self, db: u32, output: u32) -> f64;
}

/// Everything goes to one file.
pub(super) struct Single;

impl Routing for Single {
    fn fixed_outputs(&self) -> std::ops::Range<u32> {
        0..1
    }

    #[inline]
    fn output_of(&self, _: &Key<'_>) -> Result<u32, ConvertError> {
        Ok(0)
    }

    fn share(&self, _: u32, _: u32) -> f64 {
        1.0
    }
}

/// An output that has its end mark and checksum.
pub(in crate::tools) struct Finished<W> {
    pub(in crate::tools) number: u32,
    pub(in crate::tools) sink: W,
    pub(in crate::tools) keys: u64,
    pub(in crate::tools) bytes: u64,
}

struct OpenFile<W: Write> {
    writer: Writer<W>,
    /// Which of the size hints it has had.
    hinted: u64,
}

pub(super) struct Outputs<'c, W: Write> {
    routing: &'c dyn Routing,
    create: &'c mut dyn FnMut(u32) -> Result<W, Error>,
    options: WriteOptions,
    saved_at: Option<Timestamp>,
    open: BTreeMap<u32, OpenFile<W>>,
    /// The records so far, for outputs that begin later.
    records: Vec<Metadata>,
    hint: SizeHint,
}

/// The latest announcement of a database's size.
#[derive(Clone, Copy, Default)]
struct SizeHint {
    db: u32,
    keys: u64,
    expiring: u64,
    /// How many hints there have been.
    serial: u64,
}

impl<'c, W: Write> Outputs<'c, W> {
    pub(super) fn new(
        routing: &'c dyn Routing,
        create: &'c mut dyn FnMut(u32) -> Result<W, Error>,
        options: WriteOptions,
        saved_at: Option<Timestamp>,
    ) -> Result<Self, Error> {
        let mut outputs = Self {
            routing,
            create,
            options,
            saved_at,
            open: BTreeMap::new(),
            records: Vec::new(),
            hint: SizeHint::default(),
        };
        for number in routing.fixed_outputs() {
            outputs.writer(number)?;
        }
        Ok(outputs)
    }

    /// The writer for the next keys of an output, which begins now if it has not yet.
    pub(super) fn writer(&mut self, number: u32) -> Result<&mut Writer<W>, Error> {
        let first = self.open.is_empty();
        let output = match self.open.entry(number) {
            std::collections::btree_map::Entry::Occupied(open) => open.into_mut(),
            std::collections::btree_map::Entry::Vacant(place) => {
                let sink = (self.create)(number)?;
                let mut writer = Writer::with_save_time(sink, self.options, self.saved_at);
                let wanted = self.records.iter().filter(|record| first || is_held(record, self.options));
                for record in wanted {
                    writer.metadata(record)?;
                }
                place.insert(OpenFile { writer, hinted: 0 })
            }
        };
        let SizeHint { db, keys, expiring, serial } = self.hint;
        if std::mem::replace(&mut output.hinted, serial) != serial {
            let share = self.routing.share(db, number);
            if share > 0.0 {
                let [keys, expiring] = [keys, expiring].map(|count| (count as f64 * share).ceil() as u64);
                output.writer.size_hint(db, keys, expiring);
            }
        }
        Ok(&mut output.writer)
    }

    /// Gives a record to every output. One that the target cannot hold counts as lost once.
    pub(super) fn record(&mut self, record: &Metadata) -> Result<(), Error> {
        let takers = if is_held(record, self.options) { self.open.len() } else { 1 };
        for output in self.open.values_mut().take(takers) {
            output.writer.metadata(record)?;
        }
        self.records.push(record.clone());
        Ok(())
    }

    /// Announces the keys of a database. Each output hears of it before its next key.
    pub(super) fn size_hint(&mut self, db: u32, keys: u64, expiring: u64) {
        self.hint = SizeHint { db, keys, expiring, serial: self.hint.serial + 1 };
    }

    /// Ends every output. A refusal names the losses of them all.
    pub(super) fn finish(self) -> Result<(Vec<Finished<W>>, Losses), Error> {
        let mut finished = Vec::new();
        let mut losses = Losses::default();
        for (number, OpenFile { writer, .. }) in self.open {
            match writer.finish_with_totals() {
                Ok(WrittenFile { sink, keys, bytes, losses: lost }) => {
                    finished.push(Finished { number, sink, keys, bytes });
                    losses.append(lost);
                }
                Err(error) => match error.kind() {
                    ErrorKind::Loss(lost) => losses.append(lost.clone()),
                    _ => return Err(error),
                },
            }
        }
        Ok((finished, losses.refuse_unless(self.options.allow_loss)?))
    }
}

fn is_held(record: &Metadata, options: WriteOptions) -> bool {
    let need = match record {
        Metadata::Function(_) => LossKind::Functions,
        Metadata::ModuleAux { .. } => LossKind::ModuleState,
        _ => LossKind::AuxFields,
    };
    need.is_held_by(options.target.format())
}
