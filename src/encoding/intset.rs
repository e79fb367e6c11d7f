//! Intsets: a width, a count, and that many ascending integers. Read only.

use super::cursor::Cursor;
use super::{Fault, ensure};

/// Checks the whole intset while passing each integer to `visit`.
#[inline]
pub(crate) fn walk(blob: &[u8], mut visit: impl FnMut(i64) -> Result<(), Fault>) -> Result<(), Fault> {
    ensure(blob.len() >= 8, "intset lacks its header")?;
    let mut cursor = Cursor::new(blob);
    let width = cursor.u32_le()?;
    let count = cursor.u32_le()?;
    ensure(matches!(width, 2 | 4 | 8), "intset has an invalid width")?;
    ensure(
        u64::from(width) * u64::from(count) == cursor.rest().len() as u64,
        "intset declares the wrong number of entries",
    )?;
    let mut previous = None;
    for _ in 0..count {
        let value = match width {
            2 => cursor.signed::<2>()?,
            4 => cursor.signed::<4>()?,
            _ => cursor.signed::<8>()?,
        };
        ensure(previous < Some(value), "intset is out of order")?;
        previous = Some(value);
        visit(value)?;
    }
    Ok(())
}
