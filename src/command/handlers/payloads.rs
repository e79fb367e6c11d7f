//! `DUMP` and `RESTORE`.

use super::prelude::*;
use crate::rdb::{self, ErrorKind, Payload, PayloadEncoder, Target, WriteOptions};
use crate::{Error, KeyRef, RestoreOptions};

pub(super) const COMMANDS: &[Command] =
    &[Command::read("dump", 2, dump), Command::write("restore", -4, restore)];

/// The payload of a key for `target`.
pub(super) fn encode(
    context: &Context<'_>,
    key: &KeyRef<'_>,
    target: Target,
    allow_loss: bool,
) -> Outcome<Vec<u8>> {
    let mut encoder =
        PayloadEncoder::new(WriteOptions::new(target).allow_loss(allow_loss).now(context.store.now()));
    let payload = encoder
        .encode(&key.to_key(0), key)
        .map_err(|error| Refusal::new(error.to_string().replace('\n', " ")))?
        .map(<[u8]>::to_vec);
    payload.ok_or_else(|| Refusal::new(format_args!("{target} can hold nothing of this key")))
}

fn dump(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let Some(key) = context.db().entry(words[1]) else { return Ok(Reply::Null) };
    let target = context.settings.dump_target.unwrap_or_else(|| context.store.target_for(&key));
    encode(context, &key, target, context.settings.allow_loss).map(Reply::Bulk)
}

pub(super) fn restore(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[4..]);
    let mut settings = RestoreOptions::new();
    let mut replace = false;
    let mut unit = TimeUnit::Millis;
    let mut has_idle_time = false;
    let mut has_frequency = false;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "replace" => replace = true,
            "absttl" => unit = TimeUnit::UnixMillis,
            "idletime" if !has_frequency => {
                let seconds = u64::try_from(integer(options.value()?)?);
                let seconds = seconds.map_err(|_| Refusal::new("Invalid IDLETIME value, must be >= 0"))?;
                settings = settings.idle_seconds(seconds);
                has_idle_time = true;
            }
            "freq" if !has_idle_time => {
                let count = u8::try_from(integer(options.value()?)?);
                let count = count.map_err(|_| Refusal::new("Invalid FREQ value, must be >= 0 and <= 255"))?;
                settings = settings.frequency(count);
                has_frequency = true;
            }
            _ => return Err(SYNTAX),
        }
    }
    if !replace && context.db().contains(words[1]) {
        return Err(Error::KeyExists.into());
    }
    let payload = words[3];
    match integer(words[2])? {
        ..0 => return Err(Refusal::new("Invalid TTL value, must be >= 0")),
        0 => {}
        _ => {
            // A bad payload is the first complaint.
            let payload_first =
                |refusal| Payload::parse(payload).err().map_or(refusal, |error| bad_payload(payload, &error));
            settings = settings.expiry(unit.deadline(context, words[2], 1).map_err(payload_first)?);
        }
    }
    match context.db_mut().restore(words[1], payload, settings.replace(true)) {
        Ok(()) => Ok(Reply::OK),
        Err(Error::Rdb(error)) => Err(bad_payload(payload, &error)),
        Err(other) => Err(other.into()),
    }
}

pub(super) fn footer_is_bad(payload: &[u8], error: &rdb::Error) -> bool {
    const FOOTER_LEN: usize = 10;
    payload.len() < FOOTER_LEN
        || matches!(error.kind(), ErrorKind::Checksum { .. } | ErrorKind::UnsupportedVersion(_))
}

fn bad_payload(payload: &[u8], error: &rdb::Error) -> Refusal {
    Refusal::new(if footer_is_bad(payload, error) {
        "DUMP payload version or checksum are wrong"
    } else {
        "Bad data format"
    })
}
