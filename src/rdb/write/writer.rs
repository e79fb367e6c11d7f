//! The records of a file, around its values.

use std::io::{self, Write};

use super::encode::Encoder;
use super::options::WriteOptions;
use super::output::{Out, Output};
use super::plan::Planner;
use crate::rdb::read::check_module_items;
use crate::rdb::tags::{module_item, opcode};
use crate::rdb::{Error, ErrorKind, Key, LossKind, Losses, Metadata, ModulePhase, ValueSource};
use crate::time::Timestamp;

/// Somewhere to write keys: a whole file ([`Writer`]) or a piece of one ([`Part`]).
pub trait WriteKeys: sealed::Sealed {
    /// Writes a key, in any order of databases, and returns whether it was written.
    ///
    /// An empty collection is not, nor a value that the target cannot hold, which counts as a
    /// loss. A [raw value](crate::rdb::RawValue) is checked, and copied unchanged if the target
    /// takes it. Writing one key twice gives a file that servers refuse. After an error the
    /// file cannot be finished.
    fn key(&mut self, key: &Key<'_>, value: &dyn ValueSource) -> Result<bool, Error>;
}

mod sealed {
    pub trait Sealed {}
    impl<W: std::io::Write> Sealed for super::Writer<W> {}
    impl Sealed for super::Part {}
}

/// Writes an RDB file to any sink, holding little of it in memory.
///
/// It goes on past whatever the target cannot hold, so that [`finish`](Self::finish) can name all
/// of it. To leave no file behind then, write to an [`AtomicFile`](crate::AtomicFile).
#[derive(Debug)]
pub struct Writer<W: Write> {
    keys: KeyEncoder,
    out: Output<W>,
    after_keys: Vec<Metadata>,
    allows_fork_losses: bool,
}

/// A file that has its end mark and checksum.
pub(crate) struct WrittenFile<W> {
    pub(crate) sink: W,
    pub(crate) losses: Losses,
    pub(crate) keys: u64,
    pub(crate) bytes: u64,
}

/// Keys encoded in memory, on any thread, for [`Writer::append`].
#[derive(Debug)]
pub struct Part {
    keys: KeyEncoder,
    out: Output<io::Sink>,
    /// The database of the first key, which the writer selects if it has to.
    first_db: Option<u32>,
}

#[derive(Debug)]
struct KeyEncoder {
    encoder: Encoder,
    selected: Option<u32>,
    written: u64,
    /// Whether an error has left half a record in the output.
    broken: bool,
}

impl KeyEncoder {
    fn new(options: WriteOptions) -> Self {
        Self { encoder: Encoder::new(options), selected: None, written: 0, broken: false }
    }

    fn fail(&mut self, error: Error) -> Error {
        self.broken = true;
        error
    }

    #[inline]
    fn select(&mut self, db: u32, out: &mut Out<'_>) {
        if self.selected.replace(db) != Some(db) {
            out.byte(opcode::SELECT_DB);
            out.length(db.into());
        }
    }

    #[inline]
    fn key(&mut self, key: &Key<'_>, value: &dyn ValueSource, out: &mut Out<'_>) -> Result<bool, Error> {
        let Some(plan) = self.encoder.planner.plan(key.name, value)? else { return Ok(false) };
        self.select(key.db, out);
        if let Some(deadline) = key.expires_at {
            out.byte(opcode::EXPIRE_MILLIS);
            // Servers disagree about negative deadlines, and agree that zero has passed.
            out.time(deadline.max(Timestamp::from_millis(0)));
        }
        if (key.idle_seconds.is_some() || key.frequency.is_some())
            && self.encoder.planner.holds(LossKind::EvictionHints, key.name)
        {
            if let Some(seconds) = key.idle_seconds {
                out.byte(opcode::IDLE);
                out.length(seconds);
            }
            if let Some(frequency) = key.frequency {
                out.fixed(&[opcode::FREQUENCY, frequency]);
            }
        }
        if let Some(data) = self.encoder.planner.module_data(key)? {
            out.byte(opcode::REDIS_KEY_META);
            out.bytes.put(data)?;
        }
        out.byte(plan.encoding.byte());
        out.string(key.name)?;
        self.encoder.write(&plan, value, out)?;
        self.written += 1;
        Ok(true)
    }
}

/// Names the key in an error, unless the output is at fault.
fn naming_key(error: Error, key: &Key<'_>) -> Error {
    if matches!(error.kind(), ErrorKind::Io(_)) { error } else { error.in_key(key.name) }
}

impl<W: Write> Writer<W> {
    /// Starts a file. The sink needs no buffering.
    pub fn new(sink: W, options: WriteOptions) -> Self {
        Self::with_save_time(sink, options, Some(options.now))
    }

    /// Starts a file that records another save time than [`WriteOptions::now`], or none.
    ///
    /// ```
    /// use snapdict::Timestamp;
    /// use snapdict::rdb::{Reader, Target, WriteOptions, Writer};
    ///
    /// let saved_at = Some(Timestamp::from_millis(1_700_000_000_000));
    /// let (file, _) = Writer::with_save_time(Vec::new(), WriteOptions::new(Target::default()), saved_at).finish()?;
    /// assert_eq!(Reader::from_bytes(&file)?.saved_at(), saved_at);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_save_time(sink: W, options: WriteOptions, saved_at: Option<Timestamp>) -> Self {
        let mut out = Output::draining(sink, options.compress);
        let format = options.target.format();
        out.fixed(format.header().as_bytes());
        if LossKind::AuxFields.is_held_by(format) {
            let fields = [
                (Metadata::WRITER_FIELD, env!("CARGO_PKG_VERSION").to_owned()),
                ("redis-bits", usize::BITS.to_string()),
                (Metadata::TARGET_FIELD, options.target.to_string()),
            ];
            let ctime = saved_at.map(|time| ("ctime", time.as_millis().div_euclid(1000).to_string()));
            for (name, value) in fields.into_iter().chain(ctime) {
                out.byte(opcode::AUX);
                for text in [name, &value] {
                    out.length(text.len() as u64);
                    out.fixed(text.as_bytes());
                }
            }
        }
        Self { keys: KeyEncoder::new(options), out, after_keys: Vec::new(), allows_fork_losses: false }
    }

    /// The settings it was made with.
    pub fn options(&self) -> WriteOptions {
        self.keys.encoder.planner.options
    }

    /// How many keys have been written.
    pub fn keys_written(&self) -> u64 {
        self.keys.written
    }

    /// How many bytes have been written.
    pub fn bytes_written(&self) -> u64 {
        self.out.bytes.len()
    }

    /// Carries a record over from another file, if it [outlives a rewrite](Metadata::outlives_rewrite).
    ///
    /// Module state that belongs after the keys is held until the end.
    pub fn metadata(&mut self, metadata: &Metadata) -> Result<(), Error> {
        match metadata {
            Metadata::ModuleAux { phase: ModulePhase::AfterKeys, .. } => {
                self.after_keys.push(metadata.clone())
            }
            _ if metadata.outlives_rewrite() => {
                self.write_metadata(metadata).map_err(|error| self.keys.fail(error))?
            }
            _ => {}
        }
        Ok(())
    }

    fn write_metadata(&mut self, metadata: &Metadata) -> Result<(), Error> {
        let encoder = &mut self.keys.encoder;
        let out = &mut self.out;
        match metadata {
            Metadata::Aux { name, value } if encoder.planner.holds(LossKind::AuxFields, name) => {
                out.byte(opcode::AUX);
                out.string(name)?;
                out.string(value)?;
            }
            Metadata::Function(source)
                if encoder
                    .planner
                    .holds(LossKind::Functions, metadata.function_name().unwrap_or_default()) =>
            {
                out.byte(opcode::FUNCTION);
                out.string(source)?;
            }
            Metadata::ModuleAux { id, phase, data }
                if encoder.planner.holds(LossKind::ModuleState, id.to_string().as_bytes()) =>
            {
                check_module_items(data)?;
                out.byte(opcode::MODULE_AUX);
                for field in [id.to_bits(), module_item::UNSIGNED, *phase as u64] {
                    out.length(field);
                }
                out.bytes.put(data)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Lets the file be finished without what only a fork can hold, even if no other loss is allowed.
    #[cfg(feature = "tools")]
    pub(crate) fn allow_fork_losses(&mut self) {
        self.allows_fork_losses = true;
    }

    /// Counts what was left out before the keys came to this writer.
    pub(crate) fn add_losses(&mut self, losses: Losses) {
        self.keys.encoder.planner.losses.append(losses);
    }

    /// Says how many keys of `db` follow and how many of them expire, so that a server loads faster.
    pub fn size_hint(&mut self, db: u32, keys: u64, expiring: u64) {
        if self.options().target.format().since(7) {
            self.keys.select(db, &mut self.out);
            self.out.byte(opcode::RESIZE_DB);
            for count in [keys, expiring] {
                self.out.length(count.min(u32::MAX.into()));
            }
        }
    }

    /// Writes the keys of a part.
    ///
    /// # Panics
    /// If the part was made for another target.
    pub fn append(&mut self, part: Part) -> Result<(), Error> {
        assert_eq!(
            part.keys.encoder.planner.options.target,
            self.options().target,
            "the part is for another target"
        );
        if let Some(db) = part.first_db.filter(|_| part.keys.written > 0) {
            self.keys.select(db, &mut self.out);
            self.keys.selected = part.keys.selected;
        }
        self.keys.written += part.keys.written;
        self.keys.encoder.planner.losses.append(part.keys.encoder.planner.losses);
        self.keys.broken |= part.keys.broken;
        self.out.bytes.put(&part.out.bytes.buffer).map_err(|error| self.keys.fail(error.into()))
    }

    /// Ends the file, flushes the sink, and returns it with whatever was left out.
    ///
    /// # Errors
    /// [`ErrorKind::Loss`](crate::rdb::ErrorKind::Loss) if data was left out and that is not
    /// allowed. The file then gets no end mark, so no server loads it.
    pub fn finish(self) -> Result<(W, Losses), Error> {
        self.finish_with_totals().map(|written| (written.sink, written.losses))
    }

    /// Like [`finish`](Self::finish), and also tells the size of the file.
    pub(crate) fn finish_with_totals(mut self) -> Result<WrittenFile<W>, Error> {
        if self.keys.broken {
            return Err(ErrorKind::Stopped.into());
        }
        for metadata in &std::mem::take(&mut self.after_keys) {
            self.write_metadata(metadata)?;
        }
        let Planner { losses, options } = self.keys.encoder.planner;
        let is_forgiven = self.allows_fork_losses
            && losses.data().all(|loss| matches!(loss.kind, LossKind::MemberExpiry | LossKind::ForkValues));
        let losses = losses.refuse_unless(options.allow_loss || is_forgiven)?;
        let mut bytes = self.out.bytes;
        bytes.drain_with(&[opcode::EOF])?;
        let checksum = bytes.checksum().to_le_bytes();
        bytes.sink.write_all(&checksum)?;
        bytes.sink.flush()?;
        let size = bytes.len() + checksum.len() as u64;
        Ok(WrittenFile { sink: bytes.sink, losses, keys: self.keys.written, bytes: size })
    }
}

impl<W: Write> WriteKeys for Writer<W> {
    #[inline]
    fn key(&mut self, key: &Key<'_>, value: &dyn ValueSource) -> Result<bool, Error> {
        self.keys.key(key, value, &mut self.out).map_err(|error| self.keys.fail(naming_key(error, key)))
    }
}

impl Part {
    /// An empty part for a writer with these options.
    pub fn new(options: WriteOptions) -> Self {
        Self { keys: KeyEncoder::new(options), out: Output::in_memory(options.compress), first_db: None }
    }

    /// An empty part with room for `bytes` bytes.
    pub fn with_capacity(options: WriteOptions, bytes: usize) -> Self {
        let mut part = Self::new(options);
        part.out.bytes.buffer.reserve(bytes);
        part
    }
}

impl WriteKeys for Part {
    #[inline]
    fn key(&mut self, key: &Key<'_>, value: &dyn ValueSource) -> Result<bool, Error> {
        if self.keys.written == 0 {
            self.first_db = Some(key.db);
            self.keys.selected = Some(key.db);
        }
        self.keys.key(key, value, &mut self.out).map_err(|error| self.keys.fail(naming_key(error, key)))
    }
}
