//! The public API of the library.
#![allow(clippy::unwrap_used)]

#[cfg(feature = "tools")]
mod salvage;
