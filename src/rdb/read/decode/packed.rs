//! Values and list nodes that lie in one blob.

use super::{BAD_SCORE, Sink, redis_deadline};
use crate::encoding::distinct::has_repeat;
use crate::encoding::{Fault, PackedEntry, ensure, intset, listpack, number, reserve, ziplist, zipmap};
use crate::rdb::{BackLength, Encoding, Item, Kind, WarningKind};

/// Decodes `blob`: a whole value, or one node of a quicklist.
pub(super) fn value(blob: &[u8], encoding: Encoding, sink: &mut Sink<'_>) -> Result<(), Fault> {
    let mut digits = itoa::Buffer::new();
    match encoding {
        Encoding::SetIntset => {
            intset::walk(blob, |member| sink.emit(Item::Element(digits.format(member).as_bytes())))
        }
        Encoding::ListZiplist | Encoding::ListQuicklist => {
            ziplist::walk(blob, |entry| sink.emit(Item::Element(entry.text(&mut digits))))
        }
        Encoding::ListQuicklist2 => listpack::walk(blob, |entry| {
            if is_contested(&entry) {
                sink.irregular();
            }
            sink.emit(Item::Element(entry.text(&mut digits)))
        }),
        Encoding::HashZipmap => {
            // Current servers refuse some zipmaps that old ones wrote.
            sink.irregular();
            keyed(&mut collect(blob, |push| zipmap::walk(blob, push))?, encoding, sink)
        }
        Encoding::HashZiplist | Encoding::SortedSetZiplist => {
            keyed(&mut collect(blob, |push| ziplist::walk(blob, push))?, encoding, sink)
        }
        _ => keyed(&mut listpack_entries(blob, sink)?, encoding, sink),
    }
}

fn is_contested(entry: &PackedEntry<'_>) -> bool {
    matches!(entry, PackedEntry::Bytes(text) if BackLength::is_contested(text.len()))
}

#[inline(always)]
fn push<'a>(entries: &mut Vec<PackedEntry<'a>>, entry: PackedEntry<'a>) -> Result<(), Fault> {
    reserve(entries, 1)?;
    entries.push(entry);
    Ok(())
}

fn room_for_entries<'a>(blob: &[u8]) -> Vec<PackedEntry<'a>> {
    // Enough for most small values, and still a size that allocators hand out fastest.
    Vec::with_capacity((blob.len() / 2).min(60))
}

fn collect<'a>(
    blob: &'a [u8],
    walk: impl FnOnce(&mut dyn FnMut(PackedEntry<'a>) -> Result<(), Fault>) -> Result<(), Fault>,
) -> Result<Vec<PackedEntry<'a>>, Fault> {
    let mut entries = room_for_entries(blob);
    walk(&mut |entry| push(&mut entries, entry))?;
    Ok(entries)
}

pub(super) fn listpack_entries<'a>(
    blob: &'a [u8],
    sink: &mut Sink<'_>,
) -> Result<Vec<PackedEntry<'a>>, Fault> {
    let mut entries = room_for_entries(blob);
    listpack::walk(blob, |entry| push(&mut entries, entry))?;
    if blob.len() > 16_000 && entries.iter().any(is_contested) {
        sink.irregular();
    }
    Ok(entries)
}

/// A set, sorted set or hash: rows of one to three entries, the first of which must not repeat.
fn keyed(entries: &mut [PackedEntry<'_>], encoding: Encoding, sink: &mut Sink<'_>) -> Result<(), Fault> {
    let width = match encoding {
        Encoding::SetListpack => 1,
        Encoding::HashListpackExpiring | Encoding::HashListpackExpiringPreGa => 3,
        _ => 2,
    };
    ensure(entries.len().is_multiple_of(width), "packed value ends inside a pair")?;
    for member in entries.iter_mut().step_by(width) {
        *member = member.canonical();
    }
    if !sink.takes_repeats && has_repeat(entries.len() / width, |row| entries[row * width]) {
        return Err(Fault::Repeat);
    }
    let mut digits = itoa::Buffer::new();
    match encoding.kind() {
        Kind::Set => {
            for member in entries.iter() {
                sink.emit(Item::Element(member.text(&mut digits)))?;
            }
            Ok(())
        }
        Kind::SortedSet => sorted_set(entries, sink),
        _ => hash(entries, width, sink),
    }
}

fn hash(entries: &[PackedEntry<'_>], width: usize, sink: &mut Sink<'_>) -> Result<(), Fault> {
    let mut name_digits = itoa::Buffer::new();
    let mut value_digits = itoa::Buffer::new();
    let mut previous = 0;
    for row in entries.chunks_exact(width) {
        let mut expires_at = None;
        if let Some(deadline) = row.get(2) {
            let millis =
                deadline.integer().ok_or(Fault::Malformed("a hash field's deadline is not an integer"))?
                    as u64;
            expires_at = redis_deadline(millis)?;
            // Servers want the earliest deadline first, and zero (none) last.
            let rank = millis.wrapping_sub(1);
            if rank < std::mem::replace(&mut previous, rank) {
                sink.irregular();
            }
        }
        sink.emit(Item::Field {
            name: row[0].text(&mut name_digits),
            value: row[1].text(&mut value_digits),
            expires_at,
        })?;
    }
    Ok(())
}

fn sorted_set(entries: &[PackedEntry<'_>], sink: &mut Sink<'_>) -> Result<(), Fault> {
    let mut members = Vec::new();
    reserve(&mut members, entries.len() / 2)?;
    for [member, score] in entries.as_chunks().0 {
        let score = match score {
            PackedEntry::Int(score) => *score as f64,
            PackedEntry::Bytes(text) => number::parse_score(text).ok_or(Fault::Malformed(BAD_SCORE))?,
        };
        members.push((score, member));
    }
    let order = |a: &(f64, &PackedEntry<'_>), b: &(f64, &PackedEntry<'_>)| {
        // Adding zero turns -0 into 0, which servers count as equal.
        (a.0 + 0.0)
            .total_cmp(&(b.0 + 0.0))
            .then_with(|| a.1.text(&mut itoa::Buffer::new()).cmp(b.1.text(&mut itoa::Buffer::new())))
    };
    if !members.is_sorted_by(|a, b| order(a, b).is_le()) {
        sink.warn(WarningKind::UnsortedScores);
        members.sort_unstable_by(order);
    }
    let mut digits = itoa::Buffer::new();
    for (score, member) in &members {
        sink.emit(Item::Scored { member: member.text(&mut digits), score: *score })?;
    }
    Ok(())
}
