//! What the allocator hands out, and the size of the strings that servers ask it for.

/// jemalloc, with the step between its smallest size classes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Allocator(u64);

impl Allocator {
    /// The copy that comes with a server's source.
    pub(super) const BUNDLED: Self = Self(8);
    /// The system's library, which distributions link their packages with.
    pub(super) const SYSTEM: Self = Self(16);

    /// The size class for a request: even steps up to 64, then four for each doubling.
    #[inline]
    pub(super) fn block(self, size: u64) -> u64 {
        let step = match size {
            ..=8 => 8,
            9..=64 => self.0,
            _ => 1 << ((size - 1).ilog2() - 2),
        };
        (size + step - 1) & !(step - 1)
    }

    /// An SDS string in a block of its own.
    #[inline]
    pub(super) fn string(self, len: u64) -> u64 {
        self.block(sds(len))
    }
}

/// The bytes of an SDS string: header, text and terminator.
#[inline]
pub(super) fn sds(len: u64) -> u64 {
    if (1..32).contains(&len) { len + 2 } else { sds_with_capacity(len) }
}

/// The same where the one-byte header is ruled out.
#[inline]
pub(super) fn sds_with_capacity(len: u64) -> u64 {
    len + match len {
        0..253 => 4,
        253..65_531 => 6,
        _ => 10,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_round_up_to_their_class() {
        let asked = [1, 8, 17, 64, 65, 128, 129, 536, 8192, 8193, (1 << 20) + 1];
        assert_eq!(
            asked.map(|size| Allocator::BUNDLED.block(size)),
            [8, 8, 24, 64, 80, 128, 160, 640, 8192, 10_240, 1_310_720]
        );
        assert_eq!([8, 9, 17, 33, 65].map(|size| Allocator::SYSTEM.block(size)), [8, 16, 32, 48, 80]);
    }
}
