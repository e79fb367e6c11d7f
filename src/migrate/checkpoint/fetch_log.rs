//! The keys fetched so far for a file destination, which itself appears only at the end.
//!
//! A record is four little-endian 64-bit numbers (database, deadline or -1, and the lengths of the
//! next two), then the name and the `DUMP` payload.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::PathBuf;

use super::{Checkpoint, refusal};
use crate::Timestamp;
use crate::migrate::Error;
use crate::migrate::net::Dump;
use crate::rdb::Key;

pub(in crate::migrate) struct FetchLog {
    file: BufWriter<File>,
    path: PathBuf,
}

impl FetchLog {
    /// Opens the checkpoint's log, passing each key that it holds to `replay`.
    pub fn open(
        checkpoint: &mut Checkpoint,
        mut replay: impl FnMut(Key<'_>, &[u8]) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let len = checkpoint.state.spooled_bytes;
        let (file, path) = checkpoint.open_log(|_| len)?;
        let mut input = BufReader::new(&file).take(len);
        let mut name = Vec::new();
        let mut payload = Vec::new();
        while input.limit() > 0 {
            let (db, expires_at) = read_record(&mut input, &mut name, &mut payload).map_err(|_| {
                refusal(&path, "the log is missing or damaged; remove its checkpoint to start over")
            })?;
            replay(Key::new(db, &name).expiring(expires_at), &payload)?;
        }
        Ok(Self { file: BufWriter::new(file), path })
    }

    pub fn append(&mut self, db: u32, name: &[u8], dump: &Dump) -> Result<(), Error> {
        write_record(&mut self.file, db, name, dump).map_err(Error::in_file(&self.path))
    }

    /// Puts the log on disk, and returns its length.
    pub fn sync(&mut self) -> Result<u64, Error> {
        let synced = self.file.flush().and_then(|()| self.file.get_ref().sync_data());
        synced.and_then(|()| Ok(self.file.get_ref().metadata()?.len())).map_err(Error::in_file(&self.path))
    }
}

fn write_record(out: &mut impl Write, db: u32, name: &[u8], dump: &Dump) -> io::Result<()> {
    let deadline = dump.expires_at.map_or(-1, Timestamp::as_millis);
    let numbers = [db.into(), deadline, name.len() as i64, dump.payload.len() as i64].map(i64::to_le_bytes);
    out.write_all(numbers.as_flattened())?;
    out.write_all(name)?;
    out.write_all(&dump.payload)
}

fn read_record(
    input: &mut impl Read,
    name: &mut Vec<u8>,
    payload: &mut Vec<u8>,
) -> io::Result<(u32, Option<Timestamp>)> {
    let mut numbers = [[0; 8]; 4];
    input.read_exact(numbers.as_flattened_mut())?;
    let [db, deadline, name_len, payload_len] = numbers.map(i64::from_le_bytes);
    for (bytes, len) in [(name, name_len), (payload, payload_len)] {
        bytes.clear();
        if input.take(len as u64).read_to_end(bytes)? as i64 != len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok((
        db.try_into().map_err(io::Error::other)?,
        (deadline >= 0).then_some(Timestamp::from_millis(deadline)),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_and_written_as_ever() {
        let sample = b"\x03\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0kpl";
        let mut name = Vec::new();
        let mut payload = Vec::new();
        let mut written = Vec::new();
        assert!(
            (0..sample.len()).all(|cut| read_record(&mut &sample[..cut], &mut name, &mut payload).is_err())
        );
        let (db, expires_at) = read_record(&mut &sample[..], &mut name, &mut payload).unwrap();
        assert_eq!((db, expires_at, &name[..]), (3, Some(Timestamp::from_millis(5)), &b"k"[..]));
        write_record(&mut written, db, &name, &Dump { payload, expires_at }).unwrap();
        assert_eq!(written, sample);
    }
}
