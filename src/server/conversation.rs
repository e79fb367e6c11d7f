//! One client's commands and replies.
//!
//! Many clients send a whole pipeline before they read, so reading goes on while replies are backed up.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::host::ServerHost;
use super::link::Link;
use super::options::Event;
use super::replies::{Place, Replies};
use super::request::{Allowance, Requests, Violation};
use super::shared::Shared;
use crate::command::{Protocol, Reply, Session};
use crate::persistent::Batch;

/// Other clients wait for no more than this many commands of one.
pub(super) const TURN_COMMANDS: usize = 128;
/// With this much in new replies, they are sent before more commands run.
const ROUND_BYTES: usize = 256 << 10;
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Conversation<'a> {
    shared: &'a Shared,
    peer: SocketAddr,
    link: Link,
    session: Session,
    requests: Requests,
    replies: Replies,
    phase: Phase,
    /// Since when it has been without the password.
    stranger_since: Option<Instant>,
    /// Since when it has left replies unread and sent nothing.
    stalled_since: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// No whole command is left.
    Reading,
    Running,
    /// No more commands run. What is left of the replies is sent.
    Ending {
        has_input: bool,
    },
    /// Closing over unread input would reset the connection, and the client might never see the last reply.
    Lingering {
        since: Option<Instant>,
    },
    Over,
}

/// A conversation before some commands whose replies may have to be taken back.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    replies: Place,
    db: u32,
    protocol: Protocol,
}

impl<'a> Conversation<'a> {
    pub(super) fn new(shared: &'a Shared, link: Link, peer: SocketAddr) -> Self {
        shared.connections.fetch_add(1, Ordering::Relaxed);
        shared.clients.fetch_add(1, Ordering::Relaxed);
        Self {
            shared,
            peer,
            link,
            session: Session::new(),
            requests: Requests::default(),
            replies: Replies::default(),
            phase: Phase::Reading,
            stranger_since: None,
            stalled_since: None,
        }
    }

    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.link.notice(event);
    }

    pub(super) fn is_over(&self) -> bool {
        self.phase == Phase::Over
    }

    /// Whether it can go on without a new event on its socket.
    pub(super) fn has_work(&self) -> bool {
        self.can_run() || self.can_read() || self.can_send()
    }

    pub(super) fn can_run(&self) -> bool {
        self.phase == Phase::Running && self.has_room_for_replies()
    }

    pub(super) fn can_read(&self) -> bool {
        self.link.is_readable
            && matches!(
                self.phase,
                Phase::Reading | Phase::Ending { has_input: true } | Phase::Lingering { .. }
            )
    }

    fn can_send(&self) -> bool {
        self.link.is_writable && !self.replies.due().is_empty()
    }

    /// Whether its replies should go out before any more commands are taken in.
    pub(super) fn has_many_replies(&self) -> bool {
        self.replies.unsettled_bytes() > ROUND_BYTES
    }

    fn has_room_for_replies(&self) -> bool {
        let most = if self.is_stranger() {
            Allowance::BEFORE_AUTH.bytes
        } else {
            self.shared.options.max_output_bytes
        };
        !self.has_many_replies() && self.replies.unsent_bytes() <= most
    }

    fn is_stranger(&self) -> bool {
        self.shared.dispatcher.password.is_some() && !self.session.is_authenticated()
    }

    fn allowance(&self) -> Allowance {
        if self.is_stranger() {
            Allowance::BEFORE_AUTH
        } else {
            Allowance { words: Allowance::MAX_WORDS, bytes: self.shared.options.max_request_bytes }
        }
    }

    /// Reads once, if input is wanted and has come.
    pub(super) fn read(&mut self) {
        if !self.can_read() {
            return;
        }
        let read = if self.phase == Phase::Reading {
            self.requests.fill(|room| self.link.read(room))
        } else {
            self.link.read(&mut [0; 16 << 10])
        };
        self.phase = match (read, self.phase) {
            (Err(_), _) | (Ok(Some(0)), Phase::Lingering { .. }) => Phase::Over,
            (Ok(Some(0)), _) => Phase::Ending { has_input: false },
            (Ok(Some(_)), Phase::Reading) => {
                self.stalled_since = None;
                Phase::Running
            }
            (Ok(_), phase) => phase,
        };
    }

    pub(super) fn mark(&self) -> Mark {
        Mark { replies: self.replies.end(), db: self.session.db(), protocol: self.session.protocol() }
    }

    /// Runs some of the commands that have come, and returns how many.
    pub(super) fn take_turn(&mut self, batch: &mut Batch<'_>, host: &mut ServerHost<'_>) -> usize {
        let mut count = 0;
        while count < TURN_COMMANDS && self.can_run() && !host.wants_shutdown {
            let mut words = SmallVec::new();
            match self.requests.next(self.allowance(), &mut words) {
                Ok(true) => {}
                Ok(false) => {
                    self.phase = Phase::Reading;
                    break;
                }
                Err(violation) => {
                    drop(words);
                    self.refuse(&violation);
                    break;
                }
            }
            let shared = self.shared;
            let reply = shared.store.execute_in(batch, &shared.dispatcher, host, &mut self.session, &words);
            host.wants_shutdown &= !reply.has_error();
            // As from a server, the only answer to SHUTDOWN is that the connection closes.
            if !host.wants_shutdown {
                self.replies.push(&reply, self.session.protocol());
            }
            count += 1;
            if self.session.is_authenticated() {
                self.stranger_since = None;
            }
            if self.session.has_quit() {
                self.phase = Phase::Ending { has_input: true };
            }
        }
        count
    }

    #[cold]
    fn refuse(&mut self, violation: &Violation) {
        if *violation != Violation::Http {
            self.replies.push(&Reply::Error(format!("ERR {violation}").into()), self.session.protocol());
        }
        self.dismiss(&violation.to_string());
    }

    /// Runs no more of its commands, and closes once it has its replies.
    pub(super) fn dismiss(&mut self, reason: &str) {
        if matches!(self.phase, Phase::Reading | Phase::Running) {
            self.phase = Phase::Ending { has_input: true };
            self.shared.options.report(&Event::ClientDropped(self.peer, reason));
        }
    }

    /// Puts `refusal` in the place of each reply since `mark`.
    #[cold]
    pub(super) fn take_back(&mut self, mark: Mark, refusal: &Reply) {
        let session = &self.session;
        self.replies.take_back(mark.replies, refusal, session.protocol());
        // The client would believe that a SELECT, HELLO or MULTI had failed, or that a command was not queued.
        if session.in_transaction() || session.db() != mark.db || session.protocol() != mark.protocol {
            self.dismiss("commands that changed its connection had to be refused");
        }
    }

    /// Sends what the socket takes. Every reply so far must be as safe as the store's mode says.
    pub(super) fn answer(&mut self) {
        self.replies.settle();
        if self.can_send() {
            match self.link.write(self.replies.due()) {
                Ok(0) => {}
                Ok(count) => {
                    self.replies.note_sent(count);
                    self.stalled_since = None;
                }
                Err(_) => self.phase = Phase::Over,
            }
        }
        if let Phase::Ending { has_input } = self.phase
            && self.replies.unsent_bytes() == 0
        {
            let lingers = has_input && self.link.end_output().is_ok();
            self.phase = if lingers { Phase::Lingering { since: None } } else { Phase::Over };
        }
    }

    /// Ends it if it has taken too long. All that it had sent by `now` must have been looked at.
    pub(super) fn keep_time(&mut self, now: Instant) {
        // A little room in the socket causes no event.
        self.link.is_writable = true;
        self.answer();
        let has_lasted = |since: &mut Option<Instant>, limit| {
            now.saturating_duration_since(*since.get_or_insert_with(Instant::now)) >= limit
        };
        let patience = self.shared.options.patience;
        let is_stranger = self.is_stranger();
        let reason = match &mut self.phase {
            Phase::Over => return,
            Phase::Lingering { since } => {
                if has_lasted(since, LINGER) {
                    self.phase = Phase::Over;
                }
                return;
            }
            _ if is_stranger && has_lasted(&mut self.stranger_since, patience) => {
                "it did not give the password in time"
            }
            _ if self.replies.unsent_bytes() > 0 && has_lasted(&mut self.stalled_since, patience) => {
                "it does not read its replies"
            }
            _ => return,
        };
        self.shared.options.report(&Event::ClientDropped(self.peer, reason));
        self.phase = Phase::Over;
    }
}

impl Drop for Conversation<'_> {
    fn drop(&mut self) {
        self.shared.clients.fetch_sub(1, Ordering::Relaxed);
    }
}
