//! A `DUMP` payload as JSON.

mod spelling;

use crate::dataset::Members;
use crate::dataset::buffer::Buffer;
use crate::dataset::json::write::{key_members, value_members};
use crate::rdb::{
    Encoding, Error, ErrorKind, Format, Key, Payload, looks_like_json, looks_like_rdb, packaging_of,
};

/// What [`decode`] made of a payload.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Decoded {
    /// The format that the payload names.
    pub format: Format,
    /// How it stores the value.
    pub encoding: Encoding,
    /// One JSON object: `rdb_version`, `encoding`, and `type` and `value` as in an export.
    pub json: String,
}

/// Checks a payload in depth and gives its value as JSON.
///
/// `input` is the payload itself, with or without the line ending that `redis-cli` adds, or its
/// spelling in hex, in base64, or with the quotes and escapes of `redis-cli`.
///
/// ```
/// let decoded = snapdict::tools::decode(b"00 02 68 69 50 00 60 41 56 79 10 63 7c e0")?;
/// assert!(decoded.json.ends_with(r#""type":"string","value":"hi"}"#));
/// # Ok::<(), snapdict::rdb::Error>(())
/// ```
pub fn decode(input: &[u8]) -> Result<Decoded, Error> {
    let readings = spelling::readings(input);
    let raw = [Some(input), input.strip_suffix(b"\n"), input.strip_suffix(b"\r\n")];
    let candidates = raw.into_iter().flatten().chain(readings.iter().flatten().map(Vec::as_slice));
    let is_framed = |parsed: &Result<Payload<'_>, Error>| match parsed.as_ref().map_err(Error::kind) {
        Err(ErrorKind::Checksum { .. }) => false,
        Err(ErrorKind::Truncated) => parsed.as_ref().is_err_and(|error| error.offset() != Some(0)),
        _ => true,
    };
    let refuse = |reason| Err(ErrorKind::Corrupt(reason).into());
    let framed = candidates.map(Payload::parse).find(is_framed);
    if framed.is_none()
        && let Some(advice) = packaging_of(input)
    {
        return refuse(advice);
    }
    match (framed, readings.as_deref()) {
        _ if looks_like_rdb(input) => {
            refuse("this is an RDB file and not a DUMP payload; read it with `snapdict export`")
        }
        (Some(payload), _) => describe(&payload?),
        _ if matches!(input.trim_ascii(), b"" | b"(nil)") => {
            refuse("there is no payload; DUMP gives none for a key that does not exist")
        }
        _ if looks_like_json(input) => {
            refuse("not a DUMP payload: it looks like JSON; `snapdict import` reads a JSON Lines export")
        }
        (None, Some([])) => {
            refuse("not a DUMP payload: the text is not hex, base64 or a string quoted by redis-cli")
        }
        (None, Some([likeliest, ..])) => describe(&Payload::parse(likeliest)?),
        (None, None) => describe(&Payload::parse(input)?),
    }
}

fn describe(payload: &Payload<'_>) -> Result<Decoded, Error> {
    let format = payload.format;
    let encoding = payload.value.encoding();
    let mut out = Buffer::unbounded();
    Members::check(&payload.value)?;
    let key = Key { module_data: payload.module_data, ..Key::default() };
    let open = |out: &mut Buffer<'_>| {
        out.put(
            format!("{{\"rdb_version\":{},\"encoding\":\"{}\"", format.version(), encoding.name()).as_bytes(),
        );
        key_members(out, &key, encoding.kind())
    };
    if !value_members(&mut out, &payload.value, open)? {
        return Err(ErrorKind::Corrupt("the collection is empty, so no server would restore it").into());
    }
    out.push(b'}');
    Ok(Decoded { format, encoding, json: String::from_utf8(out.bytes).expect("JSON is written as UTF-8") })
}
