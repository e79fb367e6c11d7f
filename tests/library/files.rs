//! Making small files by hand, and reading files into something comparable.

use std::collections::BTreeMap;

use snapdict::rdb::{Error, Key, OwnedValue, Reader};
use snapdict::{Store, Timestamp};

pub type Data = BTreeMap<(u32, Vec<u8>), (Option<Timestamp>, OwnedValue)>;

fn add(data: &mut Data, key: &Key<'_>, mut value: OwnedValue) {
    value.normalize();
    assert!(data.insert((key.db, key.name.to_vec()), (key.expires_at, value)).is_none());
}

pub fn read_all(reader: &mut Reader<'_>) -> Result<Data, Error> {
    let mut data = Data::new();
    while let Some(entry) = reader.next_key()? {
        add(&mut data, &entry.key, entry.value.to_owned_value()?);
    }
    Ok(data)
}

pub fn data_of_file(bytes: &[u8]) -> Result<Data, Error> {
    read_all(&mut Reader::from_bytes(bytes)?)
}

pub fn data_of_store(store: &Store) -> Data {
    let mut data = Data::new();
    for (index, db) in store.databases() {
        for key in db.iter() {
            add(&mut data, &key.to_key(index), OwnedValue::collect(&key).unwrap());
        }
    }
    data
}

pub fn saved(store: &Store) -> Vec<u8> {
    let mut bytes = Vec::new();
    store.write_to(&mut bytes, snapdict::SaveOptions::new()).unwrap();
    bytes
}

fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&bytes).to_le_bytes());
    bytes
}

/// A file of this version with these records.
pub fn file(version: u16, records: &[&[u8]]) -> Vec<u8> {
    let header = if version >= 80 { format!("VALKEY{version:03}") } else { format!("REDIS{version:04}") };
    let bytes = [header.as_bytes(), &records.concat(), b"\xff"].concat();
    if version >= 5 { with_checksum(bytes) } else { bytes }
}

/// A payload of this version with this type and value.
pub fn payload(version: u16, body: &[&[u8]]) -> Vec<u8> {
    with_checksum([&body.concat()[..], &version.to_le_bytes()].concat())
}

/// A listpack of short texts, as a string with its length.
pub fn listpack(texts: &[&str]) -> Vec<u8> {
    let entry = |text: &&str| [&[0x80 | text.len() as u8], text.as_bytes(), &[text.len() as u8 + 1]].concat();
    let entries: Vec<u8> = texts.iter().flat_map(entry).collect();
    let size = entries.len() as u16 + 7;
    [
        &(0x4000 | size).to_be_bytes()[..],
        &u32::from(size).to_le_bytes(),
        &(texts.len() as u16).to_le_bytes(),
        &entries,
        b"\xff",
    ]
    .concat()
}

/// The value of the only key in a file.
pub fn only_value(file: &[u8]) -> OwnedValue {
    let mut data = data_of_file(file).unwrap();
    assert_eq!(data.len(), 1);
    data.pop_first().unwrap().1.1
}
