//! Recognising compressed data and undoing it, frame by frame.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read};

use crate::progress::Cancelled;

/// A compression that is recognised by content and undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// gzip, with any number of members.
    Gzip,
    /// Zstandard.
    Zstd,
    /// The LZ4 frame format.
    Lz4,
}

impl Compression {
    /// The compression of data that starts with these bytes.
    pub fn detect(opening: &[u8]) -> Option<Self> {
        match opening {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0x04, 0x22, 0x4d, 0x18, ..] => Some(Self::Lz4),
            _ => None,
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Lz4 => "LZ4",
        })
    }
}

/// Valkey puts this before an LZ4 frame that holds a whole RDB file.
const VALKEY_LZ4_PREFIX: &[u8; 7] = b"VCS\x01\x01\x00\x01";

/// The first bytes, which tell whether the data [is plain](is_plain).
pub(super) fn read_opening(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut opening = Vec::new();
    source.take(VALKEY_LZ4_PREFIX.len() as u64).read_to_end(&mut opening)?;
    Ok(opening)
}

pub(super) fn is_plain(opening: &[u8]) -> bool {
    Compression::detect(opening).is_none() && !opening.starts_with(VALKEY_LZ4_PREFIX)
}

/// The bytes of `stored` with any compression undone, and which it was.
pub(super) fn undo(
    mut stored: impl Read + Send + 'static,
) -> io::Result<(Box<dyn Read + Send>, Option<Compression>)> {
    let mut opening = read_opening(&mut stored)?;
    if opening == VALKEY_LZ4_PREFIX {
        opening = read_opening(&mut stored)?;
    }
    let detected = Compression::detect(&opening);
    let stored = io::Cursor::new(opening).chain(stored);
    let Some(mut compression) = detected else { return Ok((Box::new(stored), None)) };
    let mut input = Input { bytes: BufReader::with_capacity(128 << 10, Box::new(stored)), has_ended: false };
    // Zstandard and LZ4 share their skippable frames, so only the first real one tells them apart.
    if compression == Compression::Zstd
        && input.next_frame(compression).map_err(|error| damaged(compression, error))? == Some(0x04)
    {
        compression = Compression::Lz4;
    }
    Ok((Box::new(Frames { compression, state: Some(State::Between(input)) }), Some(compression)))
}

struct Input {
    bytes: BufReader<Box<dyn Read + Send>>,
    /// Whether a read has found nothing. The LZ4 decoder takes that for the end of its frame.
    has_ended: bool,
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.bytes.read(buffer)?;
        self.has_ended |= read == 0 && !buffer.is_empty();
        Ok(read)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.bytes.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.bytes.consume(count);
    }
}

impl Input {
    /// Steps over padding and skippable frames. Returns the first byte of the next frame, if there is one.
    fn next_frame(&mut self, compression: Compression) -> io::Result<Option<u8>> {
        loop {
            match self.fill_buf()?.first().copied() {
                // Tapes, disk images and page blobs fill their last block.
                Some(0) => return self.skip_padding().map(|()| None),
                Some(0x50..=0x5f) if compression != Compression::Gzip => self.skip_frame()?,
                first => return Ok(first),
            }
        }
    }

    fn skip_padding(&mut self) -> io::Result<()> {
        while let zeros @ [_, ..] = self.fill_buf()? {
            if zeros.iter().any(|byte| *byte != 0) {
                return Err(io::Error::other("more data follows a run of zeros"));
            }
            let count = zeros.len();
            self.consume(count);
        }
        Ok(())
    }

    fn skip_frame(&mut self) -> io::Result<()> {
        let mut header = [0; 8];
        self.read_exact(&mut header)?;
        let [_, 0x2a, 0x4d, 0x18, size @ ..] = header else {
            return Err(io::Error::other("what follows a frame is no frame"));
        };
        let size = u32::from_le_bytes(size).into();
        let skipped = io::copy(&mut self.take(size), &mut io::sink())?;
        if skipped < size { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

/// Any number of frames, end to end.
struct Frames {
    compression: Compression,
    /// `None` once the data has ended.
    state: Option<State>,
}

enum State {
    Between(Input),
    Gzip(Box<flate2::bufread::GzDecoder<Input>>),
    Zstd(zstd::Decoder<'static, Input>),
    Lz4(Box<lz4_flex::frame::FrameDecoder<Input>>),
}

impl Frames {
    fn read_frames(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let read = match &mut self.state {
                None => return Ok(0),
                Some(State::Between(_)) => 0,
                Some(State::Gzip(decoder)) => decoder.read(buffer)?,
                Some(State::Zstd(decoder)) => decoder.read(buffer)?,
                Some(State::Lz4(decoder)) => match decoder.read(buffer)? {
                    0 if decoder.get_ref().has_ended => {
                        return Err(io::Error::other("the frame has no end mark"));
                    }
                    read => read,
                },
            };
            if read > 0 || buffer.is_empty() {
                return Ok(read);
            }
            self.begin_frame()?;
        }
    }

    fn begin_frame(&mut self) -> io::Result<()> {
        let mut input = match self.state.take() {
            None => return Ok(()),
            Some(State::Between(input)) => input,
            Some(State::Gzip(decoder)) => decoder.into_inner(),
            Some(State::Zstd(decoder)) => decoder.finish(),
            Some(State::Lz4(decoder)) => decoder.into_inner(),
        };
        self.state = match input.next_frame(self.compression) {
            Err(error) => {
                self.state = Some(State::Between(input));
                return Err(error);
            }
            Ok(None) => None,
            Ok(Some(_)) => Some(match self.compression {
                Compression::Gzip => State::Gzip(Box::new(flate2::bufread::GzDecoder::new(input))),
                Compression::Zstd => State::Zstd(zstd::Decoder::with_buffer(input)?.single_frame()),
                Compression::Lz4 => State::Lz4(Box::new(lz4_flex::frame::FrameDecoder::new(input))),
            }),
        };
        Ok(())
    }
}

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_frames(buffer).map_err(|error| damaged(self.compression, error))
    }
}

/// Blames the data for an error, unless it came from the system or the progress hook.
fn damaged(compression: Compression, error: io::Error) -> io::Error {
    if error.raw_os_error().is_some() || Cancelled::caused(&error) {
        return error;
    }
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("the {compression} data is damaged or cut short: {error}"),
    )
}
