//! Summing up a file on several threads, for jobs that treat small and large keys alike.

use crate::Threads;
use crate::rdb::{Error, Piece, Reader, Record};

/// Has `add` sum up runs of records on any thread, and hands the sums to `merge` in file order.
///
/// It leaves the reader at its end, with the checksum verified.
pub(crate) fn fold_reader<T: Default + Send>(
    reader: &mut Reader<'_>,
    threads: Threads,
    add: impl Fn(&mut T, Record<'_, '_>) -> Result<(), Error> + Sync,
    mut merge: impl FnMut(T) -> Result<(), Error>,
) -> Result<(), Error> {
    let work = |batch: &mut Reader<'_>| {
        let mut sum = T::default();
        while let Some(record) = batch.next_record()? {
            add(&mut sum, record)?;
        }
        Ok(sum)
    };
    let consume = |piece: Piece<'_, '_, T>| match piece {
        Piece::Batch(sum) => merge(sum),
        Piece::Record(record) => {
            let mut sum = T::default();
            add(&mut sum, record)?;
            merge(sum)
        }
    };
    reader.map_batches(threads, work, consume)
}
