//! Payloads and the encodings inside them. Checksums and outer sizes are made right, so that
//! mutations reach the decoders.

use snapdict::rdb::{Key, OwnedValue, Payload, PayloadEncoder, Target, WriteOptions};
use snapdict::{RestoreOptions, Store};

use crate::files;
use crate::round_trip::{DAWN, assert_survives, meaning, target_for};

fn restored(payload: &[u8]) -> Option<Store> {
    let mut store = Store::new();
    store.set_clock(DAWN);
    match store.db_mut(0).restore("key", payload, RestoreOptions::new()) {
        Ok(()) => Some(store),
        Err(error) => {
            assert!(store.db(0).is_empty() && !error.to_string().is_empty());
            None
        }
    }
}

fn check(payload: &[u8]) {
    let Some(store) = restored(payload) else { return };
    assert_survives(&store, target_for(payload));

    let parsed = Payload::parse(payload).unwrap();
    let mut encoder = PayloadEncoder::new(WriteOptions::new(target_for(payload)).now(DAWN).allow_loss(true));
    let transcoded =
        encoder.encode(&Key::default(), &parsed.value).unwrap().map(|payload| restored(payload).unwrap());
    if encoder.take_losses().is_empty() {
        assert_eq!(meaning(&transcoded.unwrap()), meaning(&store));
    }
}

/// The input is a type and a value, and then a byte for the version.
pub fn payload(input: &[u8]) {
    if let [body @ .., version] = input {
        check(&files::payload(u16::from(*version), &[body]));
    }
}

/// Puts `blob` in one of several values, each given by the bytes before and after it.
fn check_blob(choice: u8, frames: &[(&[u8], &[u8])], blob: &[u8]) {
    let (before, after) = frames[usize::from(choice) % frames.len()];
    check(&files::payload(15, &[before, b"\x80", &(blob.len() as u32).to_be_bytes(), blob, after]));
}

fn sized(rest: &[u8]) -> Vec<u8> {
    [&(rest.len() as u32 + 5).to_le_bytes(), rest, b"\xff"].concat()
}

/// The input is a choice of value, and then a listpack without its size and end mark.
pub fn listpack(input: &[u8]) {
    let [choice, rest @ ..] = input else { return };
    let frames: [(&[u8], &[u8]); 7] = [
        (b"\x10", b""),
        (b"\x11", b""),
        (b"\x12\x01\x02", b""),
        (b"\x14", b""),
        (b"\x19\0\0\0\0\0\0\0\0", b""),
        (b"\x1d\x01\x02\x01a\x01b", b""),
        (b"\x0f\x01\x10\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x01", b"\x01\x09\x00\x00"),
    ];
    check_blob(*choice, &frames, &sized(rest));
}

/// The input is a choice of value, and then a ziplist without its size and end mark.
pub fn ziplist(input: &[u8]) {
    let [choice, rest @ ..] = input else { return };
    check_blob(*choice, &[(b"\x0a", b""), (b"\x0c", b""), (b"\x0d", b""), (b"\x0e\x01", b"")], &sized(rest));
}

pub fn zipmap(input: &[u8]) {
    check_blob(0, &[(b"\x09", b"")], input);
}

pub fn intset(input: &[u8]) {
    check_blob(0, &[(b"\x0b", b"")], input);
}

/// Reads the input as LZF data after two bytes of size, and compresses it as plain data. The `lzf`
/// crate is the judge of both.
pub fn lzf(input: &[u8]) {
    let string = |payload: &[u8]| OwnedValue::collect(&Payload::parse(payload).ok()?.value).ok();
    if let [high, low, packed @ ..] = input
        && !packed.is_empty()
    {
        let len = u16::from_be_bytes([*high, *low]);
        let ours = string(&files::payload(
            9,
            &[
                b"\x00\xc3\x80",
                &(packed.len() as u32).to_be_bytes(),
                b"\x80",
                &u32::from(len).to_be_bytes(),
                packed,
            ],
        ));
        let theirs =
            ::lzf::decompress(packed, len.into()).ok().filter(|bytes| bytes.len() == usize::from(len));
        assert_eq!(ours, theirs.map(OwnedValue::String));
    }

    let value = OwnedValue::String(input.to_vec());
    let mut encoder = PayloadEncoder::new(WriteOptions::new(Target::default()));
    let payload = encoder.encode(&Key::default(), &value).unwrap().unwrap();
    if let [0, 0xc3, sizes @ ..] = &payload[..payload.len() - 10] {
        let after_length = |bytes: &[u8]| [1, 2, 5][usize::from(bytes[0] >> 6)];
        let rest = &sizes[after_length(sizes)..];
        assert_eq!(::lzf::decompress(&rest[after_length(rest)..], input.len()).unwrap(), input);
    }
    assert_eq!(string(payload), Some(value));
}
