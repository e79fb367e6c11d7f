//! What commands need from the program around them.

use std::io::{self, Read, Write};
use std::time::Duration;

use crate::{Store, Timestamp};

/// A byte stream to another server.
pub trait Connection: Read + Write {}

impl<T: Read + Write> Connection for T {}

/// The files and sockets behind `SAVE`, `BGREWRITEAOF`, `SHUTDOWN`, `INFO`, `MIGRATE` and their like.
///
/// Each method refuses or says nothing unless you implement it. An error becomes an error reply.
pub trait Host {
    /// Saves the store before it returns.
    fn save(&mut self, _store: &Store) -> io::Result<()> {
        Err(io::Error::other("this store has no file to save to"))
    }

    /// Starts saving the store as it is now.
    fn save_in_background(&mut self, store: &Store) -> io::Result<()> {
        self.save(store)
    }

    /// Starts rewriting the store's log.
    fn rewrite_log(&mut self) -> io::Result<()> {
        Err(io::Error::other("this store has no log to rewrite"))
    }

    /// Has the program end, after saving the store or not.
    fn shut_down(&mut self, _store: &Store, _save: bool) -> io::Result<()> {
        Err(io::Error::other("there is no server to shut down"))
    }

    /// Names and values for `CONFIG GET`, such as `save`. They replace the defaults.
    fn settings(&self) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    /// When the store was last saved.
    fn last_save(&self) -> Option<Timestamp> {
        None
    }

    /// More names and values for a section of `INFO`, such as `persistence`.
    fn info(&self, _section: &str, _store: &Store) -> Vec<(&'static str, String)> {
        Vec::new()
    }

    /// Connects to the target of a `MIGRATE`. The timeout is for each step, reads and writes too.
    fn connect(&mut self, _host: &str, _port: u16, _timeout: Duration) -> io::Result<Box<dyn Connection>> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "this store has no network access"))
    }
}

/// No file and no network.
pub(crate) struct Isolated;

impl Host for Isolated {}
