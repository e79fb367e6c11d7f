//! Small files made to order, sound or not.

use snapdict::Timestamp;
use snapdict::rdb::{Key, OwnedField, OwnedValue, WriteKeys, WriteOptions, Writer};
use tempfile::NamedTempFile;

/// The bytes of an RDB file for `target`. The writer lets repeated keys and members through.
pub fn rdb<'k>(target: &str, keys: impl IntoIterator<Item = (Key<'k>, OwnedValue)>) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), WriteOptions::new(target.parse().unwrap()));
    for (key, value) in keys {
        assert!(writer.key(&key, &value).unwrap());
    }
    writer.finish().unwrap().0
}

pub fn file(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

pub fn key(name: &str) -> Key<'_> {
    Key::new(0, name.as_bytes())
}

pub fn string(text: impl AsRef<[u8]>) -> OwnedValue {
    OwnedValue::String(text.as_ref().to_vec())
}

pub fn words(text: &str) -> Vec<Vec<u8>> {
    text.split(' ').map(Into::into).collect()
}

pub fn field(name: impl AsRef<[u8]>, value: &str, expires_at: Option<i64>) -> OwnedField {
    OwnedField {
        name: name.as_ref().to_vec(),
        value: value.into(),
        expires_at: expires_at.map(Timestamp::from_millis),
    }
}

/// An RDB 9 file with no checksum, an empty set `gone` and the string `gone`.
pub const WITH_EMPTY_SET: &[u8] = b"REDIS0009\x02\x04gone\x00\x00\x04gone\x01v\xff\0\0\0\0\0\0\0\0";

/// A fixture in which one letter of a value has changed, which only the checksum shows.
pub fn with_flipped_byte() -> Vec<u8> {
    let mut bytes = rdb("rdb-9", [(key("first"), string("one")), (key("second"), string("needle"))]);
    let at = bytes.windows(6).position(|window| window == b"needle").unwrap();
    bytes[at] ^= 1;
    bytes
}

/// A file with these records and a right checksum, under a header such as `REDIS0009`.
pub fn by_hand(header: &str, records: &[&[u8]]) -> Vec<u8> {
    let mut bytes = [header.as_bytes(), &records.concat(), b"\xff"].concat();
    bytes.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&bytes).to_le_bytes());
    bytes
}

/// The file that `import` makes of these lines.
pub fn imported(lines: &str) -> NamedTempFile {
    file(crate::support::run_with_stdin(["import", "-", "-o", "-"], lines).success().stdout)
}

/// The names of a file's keys, sorted and joined by spaces.
pub fn names_in(bytes: impl AsRef<[u8]>) -> String {
    let listed = crate::support::run_with_stdin(["export", "-", "-f", "keys"], bytes).success().text();
    let mut names: Vec<_> = listed.lines().collect();
    names.sort_unstable();
    names.join(" ")
}
