use std::path::Path;

use snapdict::rdb::{Error, ErrorKind, Reader, WarningKind};

use crate::{REFUSED, readable_files, root};

fn read(path: &Path) -> Result<Vec<WarningKind>, Error> {
    let mut reader = Reader::open(path)?;
    while let Some(entry) = reader.next_key()? {
        entry.value.to_owned_value()?.check_distinct()?;
    }
    Ok(reader.take_warnings().iter().map(|warning| warning.kind).collect())
}

#[test]
fn eighty_files_are_read_and_one_of_them_warns() {
    let files = readable_files();
    assert_eq!(files.len(), 80);
    for file in files {
        let warnings = read(&file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
        if file.ends_with("stream_listpacks_1.rdb") {
            assert!(
                matches!(warnings[..], [WarningKind::StreamLength { declared: 120, found: 118, .. }]),
                "{warnings:?}"
            );
        } else {
            assert_eq!(warnings, [], "{}", file.display());
        }
    }
}

#[test]
fn two_files_are_refused() {
    let [future, damaged] = REFUSED.map(|name| read(&root().join(name)).unwrap_err());
    assert!(matches!(future.kind(), ErrorKind::UnsupportedVersion(99)), "{future}");
    assert!(matches!(damaged.kind(), ErrorKind::Checksum { .. }), "{damaged}");
}
