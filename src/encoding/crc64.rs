//! CRC-64/REDIS (the Jones polynomial), which closes every file and payload.

use crc_fast::{CrcAlgorithm, Digest};

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes)
}

/// A checksum over bytes that arrive in pieces. Boxed, as the digest carries its folding keys.
#[derive(Debug)]
pub(crate) struct Crc64(Box<Digest>);

impl Crc64 {
    pub(crate) fn new() -> Self {
        Self(Box::new(Digest::new(CrcAlgorithm::Crc64Redis)))
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub(crate) fn value(&self) -> u64 {
        self.0.finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_the_check_value_that_servers_need() {
        assert_eq!(checksum(b"123456789"), 0xe9c6_d914_c4b8_d9ca);
        let mut pieces = Crc64::new();
        pieces.update(b"1234");
        pieces.update(b"56789");
        assert_eq!(pieces.value(), 0xe9c6_d914_c4b8_d9ca);
    }
}
