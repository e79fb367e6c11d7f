//! The checksum that goes before each commit of our own logs. It is part of the stored format.
//!
//! ```text
//! PING "snapdict1 <offset> <unsynced> <length> <checksum>"    and then the commit, of that length
//! ```
//!
//! Servers ignore a `PING`, and cut a torn one as they cut any command. `offset` is where it
//! starts in its file, and all but the last `unsynced` bytes before that were on disk when it was
//! written. The checksum is CRC-64/REDIS of the commit, XOR that of the text before the checksum.

use crate::encoding::crc64;
use crate::encoding::pieces::{push_pieces, total_len};
use crate::resp::encode::push_header;
use crate::text::parse_integer;

pub(super) const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
pub(super) const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// What every version starts with.
const FAMILY: &[u8] = b"snapdict";
pub(super) const OPENING: &[u8] = b"snapdict1 ";
/// The most that one takes, with its framing.
pub(super) const LONGEST: usize = 128;
/// How many bytes of a command come before the text.
const FRAMING: usize = b"*2\r\n$4\r\nPING\r\n$00\r\n".len();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Announcement {
    pub(super) place: CommitPlace,
    pub(super) len: u64,
    /// What the commit's own checksum must be.
    pub(super) checksum: u64,
}

/// Where a commit is in its file, and how much of the file was synced before it was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CommitPlace {
    pub(crate) offset: u64,
    pub(crate) synced: u64,
}

/// What the text of a `PING` is.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Text {
    Announcement(Announcement),
    Damaged,
    OfLaterVersion,
    /// Another program's.
    Other,
}

impl Announcement {
    /// A text is taken for ours by its start or by its end, so that no one wrong byte hides it.
    pub(super) fn parse(text: &[u8]) -> Text {
        if let Some(announcement) = Self::parse_whole(text) {
            return Text::Announcement(announcement);
        }
        let mut words = text.rsplit(|byte| *byte == b' ');
        let ends_like_ours = words.next().and_then(parse_checksum).is_some()
            && words.take(2).filter_map(parse_integer).count() == 2;
        match text.strip_prefix(FAMILY) {
            Some([b'2'..=b'9', b' ', ..]) => Text::OfLaterVersion,
            Some([b'1', ..]) => Text::Damaged,
            _ if ends_like_ours => Text::Damaged,
            _ => Text::Other,
        }
    }

    #[inline]
    fn parse_whole(text: &[u8]) -> Option<Self> {
        let (summed, digits) = text.split_at_checked(text.len().checked_sub(16)?)?;
        let mut numbers = summed.strip_prefix(OPENING)?.strip_suffix(b" ")?.splitn(3, |byte| *byte == b' ');
        let mut number = || u64::try_from(parse_integer(numbers.next()?)?).ok();
        let offset = number()?;
        let unsynced = number()?;
        let len = number()?;
        let place = CommitPlace { offset, synced: offset.checked_sub(unsynced)? };
        Some(Self { place, len, checksum: parse_checksum(digits)? ^ crc64::checksum(summed) })
    }
}

/// The announcements in a `chunk` of a file that say where they are, if the file has moved by `shift`.
/// A copy of one inside somebody's value does not.
pub(super) fn found_in(chunk: &[u8], chunk_offset: u64, shift: u64) -> impl Iterator<Item = CommitPlace> {
    memchr::memmem::find_iter(chunk, OPENING).filter_map(move |at| {
        let len = chunk[at..].iter().take(LONGEST).position(|byte| *byte == b'\r')?;
        let place = Announcement::parse_whole(&chunk[at..at + len])?.place;
        let moved = CommitPlace {
            offset: place.offset.wrapping_add(shift),
            synced: place.synced.wrapping_add(shift),
        };
        (moved.offset.wrapping_add(FRAMING as u64) == chunk_offset + at as u64).then_some(moved)
    })
}

const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";

#[inline]
fn parse_checksum(digits: &[u8]) -> Option<u64> {
    let mut checksum = 0;
    for digit in <&[u8; 16]>::try_from(digits).ok()? {
        let value = match digit {
            b'0'..=b'9' => digit - b'0',
            b'a'..=b'f' => digit - b'a' + 10,
            _ => return None,
        };
        checksum = checksum << 4 | u64::from(value);
    }
    Some(checksum)
}

/// What one commit holds. With no commands it is a seal, which only tells how much was synced.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CommitBody<'a> {
    /// The Unix time in seconds, if that has changed since the last commit.
    pub(crate) second: Option<i64>,
    pub(crate) commands: &'a [u8],
    /// How many there are.
    pub(crate) count: usize,
}

/// Appends a commit with its announcement.
pub(crate) fn frame(out: &mut Vec<u8>, place: CommitPlace, body: CommitBody<'_>) {
    let stamp = body.second.map(|second| format!("#TS:{second}\r\n")).unwrap_or_default();
    let (before, after) = if body.count > 1 { (MULTI, EXEC) } else { (&[][..], &[][..]) };
    let pieces = [stamp.as_bytes(), before, body.commands, after];

    let mut digits = [itoa::Buffer::new(); 3];
    let [offset, unsynced, len] = &mut digits;
    let numbers = [
        offset.format(place.offset),
        unsynced.format(place.offset - place.synced),
        len.format(total_len(&pieces)),
    ];
    out.extend_from_slice(b"*2\r\n$4\r\nPING\r\n");
    push_header(out, b'$', OPENING.len() + numbers.iter().map(|number| number.len() + 1).sum::<usize>() + 16);
    let text_start = out.len();
    out.extend_from_slice(OPENING);
    for number in numbers {
        out.extend_from_slice(number.as_bytes());
        out.push(b' ');
    }
    let checksum_start = out.len();
    out.extend_from_slice(b"0000000000000000\r\n");
    let body_start = out.len();
    push_pieces(out, &pieces);

    let checksum = crc64::checksum(&out[text_start..checksum_start]) ^ crc64::checksum(&out[body_start..]);
    for (index, digit) in out[checksum_start..][..16].iter_mut().enumerate() {
        *digit = HEX_DIGITS[(checksum >> (60 - 4 * index) & 0xf) as usize];
    }
}
