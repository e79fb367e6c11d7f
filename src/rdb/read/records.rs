//! The opcodes between values: finding the next key and what belongs to it.

use std::sync::Arc;

use super::decode::{Templates, template_names};
use super::forks::{Forks, dragonfly, keydb};
use super::input::Input;
use super::module::{key_module_data, module_items};
use super::skip::is_one_string;
use crate::encoding::cursor::Cursor;
use crate::encoding::rdb_string::Room;
use crate::encoding::{Fault, ensure, reserve};
use crate::rdb::tags::opcode;
use crate::rdb::{Encoding, Error, ErrorKind, Format, Key, LossKind, Metadata, ModuleId, ModulePhase};
use crate::time::Timestamp;

/// Where reading has got to.
pub(super) enum Found {
    /// The input is at the value of [`Records::key`].
    Key(Encoding),
    /// The same, for a type of a fork's own with this number.
    ForkKey(u8),
    /// Boxed, so that finding a key moves only a few bytes.
    Metadata(Box<Metadata>),
    /// The input is at the definition of a hash template.
    Template,
    /// The input is at the end mark.
    End,
}

/// What one opcode does.
enum Effect {
    Found(Found),
    Select(u64),
    Unsupported(u8),
    Refused(Box<ErrorKind>),
    None,
}

/// What the opcodes before a key say about it.
#[derive(Clone, Copy, Default)]
struct KeyOpcodes {
    start: Option<u64>,
    expires_at: Option<Timestamp>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
    has_module_data: bool,
    lost: Option<LossKind>,
}

pub(super) struct Records {
    pub(super) format: Format,
    pub(super) forks: Forks,
    pub(super) db: u32,
    pub(super) templates: Arc<Templates>,
    /// The size of the names of the largest template that this reader has defined.
    pub(super) largest_template: u64,
    opcodes: KeyOpcodes,
    /// Whether `opcodes` belongs to a key that has been handed out.
    opcodes_used: bool,
    name: Vec<u8>,
    module_data: Vec<u8>,
    room: Room,
}

/// The deadline, type and name of an [ordinary key](Records::next_ordinary_key).
#[inline(always)]
fn ordinary_start<'a>(
    cursor: &mut Cursor<'a>,
    format: Format,
) -> Option<(Option<Timestamp>, Encoding, &'a [u8])> {
    let mut expires_at = None;
    let mut byte = cursor.byte().ok()?;
    if byte == opcode::EXPIRE_MILLIS {
        expires_at = deadline(cursor.signed::<8>().ok()?);
        byte = cursor.byte().ok()?;
    }
    let encoding = Encoding::from_byte(byte, format)?;
    let len = cursor.byte().ok().filter(|len| (1..0x40).contains(len))?;
    Some((expires_at, encoding, cursor.take(len.into()).ok()?))
}

impl Records {
    pub(super) fn new(format: Format, forks: Forks, db: u32, templates: Arc<Templates>) -> Self {
        Self {
            format,
            forks,
            db,
            templates,
            largest_template: 0,
            opcodes: KeyOpcodes::default(),
            opcodes_used: false,
            name: Vec::new(),
            module_data: Vec::new(),
            room: Room::default(),
        }
    }

    pub(super) fn for_file(format: Format, forks: Forks) -> Self {
        Self::new(format, forks, 0, Arc::default())
    }

    /// The key found last.
    #[inline]
    pub(super) fn key(&self) -> Key<'_> {
        let KeyOpcodes { expires_at, idle_seconds, frequency, has_module_data, lost, .. } = self.opcodes;
        Key {
            db: self.db,
            name: &self.name,
            expires_at,
            idle_seconds,
            frequency,
            module_data: has_module_data.then_some(&self.module_data),
            lost,
        }
    }

    /// Notes something of the key found last that no target holds.
    pub(super) fn lose(&mut self, kind: LossKind) {
        self.opcodes.lost = Some(kind);
    }

    /// Where the record of the key found last begins, with its deadline and hints.
    pub(super) fn key_offset(&self) -> u64 {
        self.opcodes.start.unwrap_or_default()
    }

    /// Whether a deadline or hint has been read that still waits for its key.
    pub(super) fn is_inside_key(&self) -> bool {
        !self.opcodes_used && self.opcodes.start.is_some()
    }

    /// Forgets what was read since the end of a key in `db`.
    pub(super) fn rewind(&mut self, db: u32) {
        self.db = db;
        self.opcodes_used = true;
    }

    /// Reads up to the next thing that a caller must act on.
    #[inline(always)]
    pub(super) fn advance(&mut self, input: &mut Input<'_>) -> Result<Found, Error> {
        match self.next_ordinary_key(input)? {
            Some(encoding) => Ok(Found::Key(encoding)),
            None => self.advance_by_opcodes(input),
        }
    }

    /// Reads the start of most keys in one go: perhaps a deadline, a type, and a short plain name.
    /// Reads nothing if what comes next is anything else.
    #[inline(always)]
    pub(super) fn next_ordinary_key(&mut self, input: &mut Input<'_>) -> Result<Option<Encoding>, Error> {
        if !self.opcodes_used {
            return Ok(None);
        }
        let offset = input.offset();
        input
            .step(
                #[inline(always)]
                |cursor| Ok(self.ordinary_key(cursor, offset)),
            )
            .map_err(|fault| input.locate(fault))
    }

    #[inline(always)]
    fn ordinary_key(&mut self, cursor: &mut Cursor<'_>, offset: u64) -> Option<Encoding> {
        let mut ahead = *cursor;
        let (expires_at, encoding, name) = ordinary_start(&mut ahead, self.format)?;
        name.clone_into(&mut self.name);
        self.opcodes = KeyOpcodes { start: Some(offset), expires_at, ..KeyOpcodes::default() };
        *cursor = ahead;
        Some(encoding)
    }

    /// Steps over the ordinary keys whose value is one string, for as long as they end within `room` bytes.
    ///
    /// One thread cuts a file for all the others, so this loop keeps no note of any key.
    pub(super) fn skip_ordinary_keys(&self, input: &mut Input<'_>, room: usize) -> Result<(), Fault> {
        if !self.opcodes_used {
            return Ok(());
        }
        let format = self.format;
        let forks = self.forks;
        input.step(|cursor| {
            let within = &cursor.rest()[..room.min(cursor.rest().len())];
            let mut ahead = Cursor::new(within);
            let mut left = within.len();
            while let Some((_, encoding, _)) = ordinary_start(&mut ahead, format)
                && is_one_string(encoding)
                && !forks.doubts(encoding)
                && ahead.string().is_ok()
            {
                left = ahead.rest().len();
            }
            cursor.take(within.len() - left).map(drop)
        })
    }

    #[inline(never)]
    fn advance_by_opcodes(&mut self, input: &mut Input<'_>) -> Result<Found, Error> {
        if std::mem::take(&mut self.opcodes_used) {
            self.opcodes = KeyOpcodes::default();
        }
        loop {
            let offset = input.offset();
            match input.step(|cursor| self.opcode(cursor, offset)).map_err(|fault| input.locate(fault))? {
                Effect::Found(found) => return Ok(found),
                Effect::Select(found) => {
                    let too_high = || ErrorKind::LimitExceeded {
                        what: "a database number",
                        found,
                        limit: u32::MAX.into(),
                    };
                    self.db = u32::try_from(found).map_err(|_| Error::from(too_high()).at(offset))?;
                }
                Effect::Unsupported(byte) => {
                    return Err(
                        Error::from(ErrorKind::UnsupportedType { byte, format: self.format }).at(offset)
                    );
                }
                Effect::Refused(kind) => return Err(Error::from(*kind).at(offset)),
                Effect::None => {}
            }
        }
    }

    #[inline(always)]
    fn opcode(&mut self, cursor: &mut Cursor<'_>, offset: u64) -> Result<Effect, Fault> {
        let start = *cursor;
        // Zeros parse as an empty key again and again. Jobs that look for repeats only at the end would
        // first fill the memory with them.
        ensure(!cursor.rest().starts_with(&[0; 6]), "only zeros follow where a record should start")?;
        let byte = cursor.byte()?;
        let effect = if let Some(encoding) = Encoding::from_byte(byte, self.format) {
            self.key_name(cursor)?;
            Effect::Found(Found::Key(encoding))
        } else if self.forks.has_type(byte) {
            self.key_name(cursor)?;
            Effect::Found(Found::ForkKey(byte))
        } else if self.key_opcode(byte, cursor)? {
            Effect::None
        } else {
            let effect = self.file_opcode(byte, cursor)?;
            if matches!(effect, Effect::Found(Found::End | Found::Template)) {
                *cursor = start;
            }
            return Ok(effect);
        };
        self.opcodes.start.get_or_insert(offset);
        Ok(effect)
    }

    #[inline(always)]
    fn key_name(&mut self, cursor: &mut Cursor<'_>) -> Result<(), Fault> {
        let name = cursor.string()?.decode(&mut self.room)?;
        self.name.clear();
        reserve(&mut self.name, name.len())?;
        self.name.extend_from_slice(name);
        self.opcodes_used = true;
        Ok(())
    }

    /// Reads an opcode that describes the next key, or returns `false` if `byte` is none.
    #[inline]
    fn key_opcode(&mut self, byte: u8, cursor: &mut Cursor<'_>) -> Result<bool, Fault> {
        match byte {
            opcode::EXPIRE_MILLIS => self.opcodes.expires_at = deadline(cursor.signed::<8>()?),
            opcode::EXPIRE_SECONDS => {
                self.opcodes.expires_at = Some(Timestamp::from_millis(cursor.signed::<4>()? * 1000))
            }
            opcode::IDLE => self.opcodes.idle_seconds = Some(cursor.length()?),
            opcode::FREQUENCY => self.opcodes.frequency = Some(cursor.byte()?),
            opcode::REDIS_KEY_META if self.format.since(13) => {
                key_module_data(cursor)?.clone_into(&mut self.module_data);
                self.opcodes.has_module_data = true;
            }
            opcode::AUX => return keydb::skip_stamp(cursor),
            dragonfly::KEY_FLAGS if self.forks.are_possible => {
                self.opcodes.lost = dragonfly::key_flags(cursor)?.then_some(LossKind::ForkFlags);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    #[cold]
    fn file_opcode(&self, byte: u8, cursor: &mut Cursor<'_>) -> Result<Effect, Fault> {
        let metadata = match byte {
            opcode::EOF => return Ok(Effect::Found(Found::End)),
            opcode::REDIS_HASH_TEMPLATE if self.format.since(15) => {
                return Ok(Effect::Found(Found::Template));
            }
            opcode::SELECT_DB => return cursor.length().map(Effect::Select),
            opcode::SLOT_INFO => {
                // The slot, its keys, and its keys that expire.
                for _ in 0..3 {
                    cursor.length()?;
                }
                return Ok(Effect::None);
            }
            opcode::ENTERPRISE_RAM_LRU | opcode::ENTERPRISE_SLOT_COUNT => {
                return cursor.length().map(|_| Effect::None);
            }
            opcode::RESIZE_DB => {
                Metadata::SizeHint { db: self.db, keys: cursor.length()?, expiring: cursor.length()? }
            }
            opcode::AUX => {
                let name = cursor.string()?.to_vec()?;
                if self.forks.are_possible && dragonfly::marks_own_snapshot(&name) {
                    return Ok(Effect::Refused(Box::new(ErrorKind::NotRdb(dragonfly::OWN_SNAPSHOT))));
                }
                Metadata::Aux { name, value: cursor.string()?.to_vec()? }
            }
            opcode::FUNCTION => Metadata::Function(cursor.string()?.to_vec()?),
            opcode::FUNCTION_PRE_GA => pre_ga_function(cursor)?,
            opcode::MODULE_AUX => module_aux(cursor)?,
            opcode::VALKEY_SLOT_IMPORT if self.format.is_valkey() => {
                let _job = cursor.string()?;
                let ranges = (0..cursor.length()?).map(|_| Ok((cursor.length()?, cursor.length()?)));
                Metadata::SlotImport { ranges: ranges.collect::<Result<_, Fault>>()? }
            }
            _ if self.forks.are_possible && dragonfly::skip_opcode(byte, cursor)? => return Ok(Effect::None),
            _ => {
                // In any other file, such a byte is far more likely to be damage.
                let refusal = dragonfly::refusal_of(byte).filter(|_| self.forks.is_dragonfly);
                return Ok(refusal.map_or(Effect::Unsupported(byte), |kind| Effect::Refused(Box::new(kind))));
            }
        };
        Ok(Effect::Found(Found::Metadata(Box::new(metadata))))
    }

    /// Reads the definition that [`Found::Template`] announced.
    pub(super) fn define_template(&mut self, input: &mut Input<'_>) -> Result<(), Fault> {
        let (id, names) = input.step(|cursor| {
            let _opcode = cursor.byte()?;
            let id = cursor.length()?;
            ensure(!self.templates.contains_key(&id), "a hash template is defined twice")?;
            Ok((id, template_names(cursor)?))
        })?;
        self.largest_template = self.largest_template.max(names.iter().map(|name| name.len() as u64).sum());
        Arc::make_mut(&mut self.templates).insert(id, names.into());
        Ok(())
    }
}

/// Servers use -1 for "no deadline".
#[inline]
fn deadline(millis: i64) -> Option<Timestamp> {
    (millis != -1).then_some(Timestamp::from_millis(millis))
}

/// Release candidates kept the name and engine apart. Later servers expect them in the first line.
fn pre_ga_function(cursor: &mut Cursor<'_>) -> Result<Metadata, Fault> {
    let name = cursor.string()?.to_vec()?;
    let engine = cursor.string()?.to_vec()?;
    if cursor.length()? != 0 {
        let _description = cursor.string()?;
    }
    let code = cursor.string()?.to_vec()?;
    Ok(Metadata::Function([b"#!", &engine.to_ascii_lowercase()[..], b" name=", &name, b"\n", &code].concat()))
}

fn module_aux(cursor: &mut Cursor<'_>) -> Result<Metadata, Fault> {
    let id = ModuleId::from_bits(cursor.length()?);
    let phase = match (cursor.length()?, cursor.length()?) {
        (2, 1) => ModulePhase::BeforeKeys,
        (2, 2) => ModulePhase::AfterKeys,
        _ => return Err(Fault::Malformed("module state does not say when it is loaded")),
    };
    Ok(Metadata::ModuleAux { id, phase, data: module_items(cursor)?.to_vec() })
}
