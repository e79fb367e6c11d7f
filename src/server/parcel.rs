//! A reply that is left for the thread that syncs the log to send.
//!
//! Its client's thread goes straight back to reading, and so is woken once for a command and not twice.

use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::shared::locked;
use crate::persistent::Finished;

pub(super) struct Parcel {
    unsent: Arc<Mutex<Vec<u8>>>,
}

impl Parcel {
    /// How soon a client's thread must look whether the reply has gone. A failed sync or a full socket keeps it back.
    pub(super) const CHECK_AFTER: Duration = Duration::from_millis(100);
    /// A longer reply would hold up those of the others.
    const LONGEST: usize = 4 << 10;

    /// Has `reply` sent once its batch is safe. `None` if the caller must wait for that itself.
    pub(super) fn leave(reply: &[u8], stream: &Arc<TcpStream>, batch: &Finished<'_>) -> Option<Self> {
        if !cfg!(target_os = "linux") || !batch.needs_sync() || reply.len() > Self::LONGEST {
            return None;
        }
        let unsent = Arc::new(Mutex::new(reply.to_vec()));
        let parcel = Self { unsent: Arc::clone(&unsent) };
        let stream = Arc::clone(stream);
        let send = move || {
            let mut unsent = locked(&unsent);
            let sent = if unsent.is_empty() { 0 } else { send_without_waiting(&stream, &unsent) };
            unsent.drain(..sent);
        };
        batch.leave_errand(send).then_some(parcel)
    }

    /// What has not been sent, and now will not be. Its batch may not be safe yet.
    pub(super) fn reclaim(self) -> Vec<u8> {
        std::mem::take(&mut locked(&self.unsent))
    }
}

/// Returns how much went. The client's own thread meets any error again.
#[cfg(target_os = "linux")]
fn send_without_waiting(stream: &TcpStream, bytes: &[u8]) -> usize {
    use rustix::net::{SendFlags, send};

    send(stream, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).unwrap_or(0)
}

#[cfg(not(target_os = "linux"))]
fn send_without_waiting(_: &TcpStream, _: &[u8]) -> usize {
    0
}
