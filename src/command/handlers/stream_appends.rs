//! `XADD` and `XTRIM`.

use super::prelude::*;
use super::streams::{id, id_reply};
use crate::store::{References, Threshold};
use crate::{StreamId, StreamMut};

pub(super) const COMMANDS: &[Command] = &[Command::write("xadd", -5, add), Command::write("xtrim", -4, trim)];

/// A mode of Redis 8.2 and later.
pub(super) fn references(keyword: &str) -> Option<References> {
    match keyword {
        "keepref" => Some(References::Keep),
        "delref" => Some(References::Remove),
        "acked" => Some(References::Respect),
        _ => None,
    }
}

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
struct Trimming {
    replaying: bool,
    threshold: Option<Threshold>,
    /// `~` or `=`, if one was given.
    precision: Option<u8>,
    limit: Option<usize>,
    references: References,
}

impl Trimming {
    fn new(context: &Context<'_>) -> Self {
        Self { replaying: context.is_replaying(), ..Self::default() }
    }

    /// Takes an option, and returns whether it was one of these.
    fn take(&mut self, keyword: &str, options: &mut Options<'_>) -> Outcome<bool> {
        let count = |word, name| match integer(word)? {
            ..0 => Err(Refusal::new(format_args!("The {name} argument must be >= 0."))),
            count => Ok(size(count)),
        };
        match keyword {
            "maxlen" | "minid" if options.has(1) => {
                require(
                    self.threshold.is_none(),
                    "syntax error, MAXLEN and MINID options at the same time are not compatible",
                )?;
                if let [b"~" | b"=", _, ..] = options.rest {
                    self.precision = Some(options.value()?[0]);
                }
                let word = options.value()?;
                self.threshold = Some(match keyword {
                    "maxlen" => Threshold::MaxLen(count(word, "MAXLEN")?),
                    _ => Threshold::MinId(id(word, 0)?),
                });
            }
            "limit" if options.has(1) => self.limit = Some(count(options.value()?, "LIMIT")?),
            _ => match references(keyword) {
                Some(references) if self.replaying => self.references = references,
                _ => return Ok(false),
            },
        }
        Ok(true)
    }

    fn check(&mut self, needs_threshold: bool) -> Outcome<()> {
        let approximate = self.precision == Some(b'~');
        if self.replaying {
            // A server logs the threshold that it reached, and leaves the limit in.
            self.limit = None;
            if approximate {
                return Err(Refusal::unreplayable(
                    "trimming with ~ depends on how the server packed the stream",
                ));
            }
        }
        if self.threshold.is_none() {
            require(
                self.limit.unwrap_or(0) == 0,
                "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            )?;
            require(!needs_threshold, "syntax error, XTRIM must be called with a trimming strategy")?;
        }
        require(
            self.limit.is_none() || approximate,
            "syntax error, LIMIT cannot be used without the special ~ option",
        )
    }

    fn apply(&self, stream: &mut StreamMut<'_>) -> Outcome<usize> {
        let Some(threshold) = self.threshold else { return Ok(0) };
        // A length after `=` is one that the server reached, if it comes from `~`.
        if let (Threshold::MaxLen(max_len), References::Respect, None) =
            (threshold, self.references, self.precision)
            && let Some(certain) = stream.certain_part_of_trim(max_len)
        {
            stream.trim_with(threshold, certain, self.references);
            return Err(Refusal::unreplayable(
                "how far MAXLEN with ACKED trims past unacknowledged entries depends on how the server packed the stream",
            ));
        }
        Ok(stream.trim_with(threshold, zero_for_all(self.limit.unwrap_or(0)), self.references))
    }
}

fn trim(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[2..]);
    let mut trimming = Trimming::new(context);
    while let Some(keyword) = options.keyword() {
        if !trimming.take(&keyword, &mut options)? {
            return Err(SYNTAX);
        }
    }
    trimming.check(true)?;
    Ok(Reply::count(trimming.apply(&mut context.db_mut().stream_mut(words[1])?)?))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    FromClock,
    InMillisecond(u64),
    Exactly(StreamId),
}

fn add(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[2..]);
    let mut trimming = Trimming::new(context);
    let mut create = true;
    let mut idempotent = false;
    let new_id = loop {
        let Some(keyword) = options.keyword() else { break NewId::FromClock };
        let word = options.current;
        match word {
            b"*" => break NewId::FromClock,
            _ if keyword == "nomkstream" => create = false,
            _ if trimming.take(&keyword, &mut options)? => {}
            _ if context.is_replaying() && matches!(keyword.as_str(), "idmp" | "idmpauto") => {
                let arguments = if keyword == "idmp" { 2 } else { 1 };
                options.rest = options.rest.get(arguments..).ok_or(SYNTAX)?;
                idempotent = true;
            }
            [millis @ .., b'-', b'*'] if !millis.contains(&b'-') => {
                break NewId::InMillisecond(id(millis, 0)?.millis);
            }
            word => break NewId::Exactly(id(word, 0)?),
        }
    };
    if context.is_replaying() && new_id == NewId::FromClock {
        // A server fills in the ID, except of a duplicate that it has turned away.
        return if idempotent {
            Ok(Reply::Null)
        } else {
            Err(Refusal::unreplayable("the entry's ID came from a clock"))
        };
    }
    trimming.check(false)?;
    let (fields @ [_, ..], []) = options.rest.as_chunks() else { return Err(Refusal::arity("xadd")) };
    let fields = fields.iter().map(|[name, value]| (name, value));
    require(new_id != NewId::Exactly(StreamId::MIN), "The ID specified in XADD must be greater than 0-0")?;
    if !create && !context.db().contains(words[1]) {
        return Ok(Reply::Null);
    }
    if idempotent {
        context.drop_idempotency();
    }
    let mut stream = context.db_mut().stream_mut(words[1])?;
    require(
        stream.state().last_id != StreamId::MAX,
        "The stream has exhausted the last possible ID, unable to add more items",
    )?;
    let given = match new_id {
        NewId::FromClock => None,
        NewId::InMillisecond(millis) => Some(stream.next_id_in(millis)?),
        NewId::Exactly(id) => Some(id),
    };
    let id = match given {
        Some(id) => stream.append_with_id(id, fields).map(|()| id)?,
        None => stream.append(fields)?,
    };
    trimming.apply(&mut stream)?;
    Ok(id_reply(id))
}
