//! One client's commands and replies.
//!
//! Many clients send a whole pipeline before they read, so reading goes on while replies are backed up.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::host::ServerHost;
use super::replies::{Place, Replies};
use super::reporter::Reporter;
use super::request::{Allowance, Requests, Violation};
use super::shared::Shared;
use super::socket::Socket;
use crate::command::{Protocol, Reply, Session};
use crate::persistent::Batch;

/// A client's turn ends after this many commands, or soon after this time.
const TURN_COMMANDS: usize = 128;
const TURN_TIME: Duration = Duration::from_millis(1);
/// Reading the clock is not free beside the quickest commands.
const COMMANDS_BETWEEN_CLOCKS: usize = 4;
/// With this much in new replies, they are sent before more commands run.
const ROUND_BYTES: usize = 256 << 10;
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Conversation<'a> {
    shared: &'a Shared,
    reporter: Reporter,
    peer: SocketAddr,
    socket: Socket,
    session: Session,
    requests: Requests,
    replies: Replies,
    phase: Phase,
    /// Since when it has been without the password.
    needs_password_since: Option<Instant>,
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
        may_send_more: bool,
    },
    /// Closing over unread input would reset the connection, and the client might never see the last reply.
    Lingering {
        until: Instant,
    },
    Over,
}

pub(super) struct Turn {
    pub(super) commands: usize,
    /// Whether the last was a `SHUTDOWN` that has saved what it was to save.
    pub(super) shuts_down: bool,
}

/// A conversation before some commands whose replies may have to be taken back.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    replies: Place,
    db: u32,
    protocol: Protocol,
}

impl<'a> Conversation<'a> {
    pub(super) fn new(shared: &'a Shared, reporter: Reporter, socket: Socket, peer: SocketAddr) -> Self {
        shared.connections.fetch_add(1, Ordering::Relaxed);
        shared.clients.fetch_add(1, Ordering::Relaxed);
        Self {
            shared,
            reporter,
            peer,
            socket,
            session: Session::new(),
            requests: Requests::default(),
            replies: Replies::default(),
            phase: Phase::Reading,
            needs_password_since: None,
            stalled_since: None,
        }
    }

    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.socket.notice(event);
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
        self.socket.is_readable
            && matches!(
                self.phase,
                Phase::Reading | Phase::Ending { may_send_more: true } | Phase::Lingering { .. }
            )
    }

    fn can_send(&self) -> bool {
        self.socket.is_writable && !self.replies.due().is_empty()
    }

    /// Whether its replies should go out before any more commands are taken in.
    pub(super) fn has_many_replies(&self) -> bool {
        self.replies.unsettled_bytes() > ROUND_BYTES
    }

    fn has_room_for_replies(&self) -> bool {
        let most = if self.needs_password() {
            Allowance::BEFORE_AUTH.bytes
        } else {
            self.shared.options.max_output_bytes
        };
        !self.has_many_replies() && self.replies.unsent_bytes() <= most
    }

    fn needs_password(&self) -> bool {
        self.shared.dispatcher.password.is_some() && !self.session.is_authenticated()
    }

    fn allowance(&self) -> Allowance {
        if self.needs_password() {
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
            self.requests.fill(|room| self.socket.read(room))
        } else {
            self.socket.read(&mut [0; 16 << 10])
        };
        self.phase = match (read, self.phase) {
            (Err(_), _) | (Ok(Some(0)), Phase::Lingering { .. }) => Phase::Over,
            (Ok(Some(0)), _) => Phase::Ending { may_send_more: false },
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

    /// Runs some of the commands that have come.
    pub(super) fn take_turn(&mut self, batch: &mut Batch<'_>) -> Turn {
        let shared = self.shared;
        let mut host = ServerHost { shared, wants_shutdown: false };
        let mut turn = Turn { commands: 0, shuts_down: false };
        let started = Instant::now();
        while turn.commands < TURN_COMMANDS && self.can_run() {
            let mut words = SmallVec::new();
            match self.requests.next(self.allowance(), &mut words) {
                Ok(true) => {}
                Ok(false) => {
                    drop(words);
                    self.requests.forget_taken();
                    self.phase = Phase::Reading;
                    break;
                }
                Err(violation) => {
                    drop(words);
                    self.refuse(&violation);
                    break;
                }
            }
            let reply =
                shared.store.execute_in(batch, &shared.dispatcher, &mut host, &mut self.session, &words);
            turn.commands += 1;
            // As from a server, the only answer to SHUTDOWN is that the connection closes.
            if std::mem::take(&mut host.wants_shutdown) && !reply.has_error() {
                turn.shuts_down = true;
                break;
            }
            self.replies.push(&reply, self.session.protocol());
            if self.session.is_authenticated() {
                self.needs_password_since = None;
            }
            if self.session.has_quit() {
                self.phase = Phase::Ending { may_send_more: true };
            }
            if turn.commands.is_multiple_of(COMMANDS_BETWEEN_CLOCKS) && started.elapsed() >= TURN_TIME {
                break;
            }
        }
        turn
    }

    #[cold]
    fn refuse(&mut self, violation: &Violation) {
        if *violation != Violation::Http {
            self.replies.push(&Reply::Error(format!("ERR {violation}").into()), self.session.protocol());
        }
        self.dismiss(&violation.to_string());
    }

    /// Runs no more of its commands, and closes once it has its replies. Returns whether that is news.
    pub(super) fn end(&mut self) -> bool {
        let is_talking = matches!(self.phase, Phase::Reading | Phase::Running);
        if is_talking {
            self.phase = Phase::Ending { may_send_more: true };
        }
        is_talking
    }

    pub(super) fn dismiss(&mut self, reason: &str) {
        if self.end() {
            self.reporter.client_dropped(self.peer, reason);
        }
    }

    /// Puts `refusal` in the place of each reply since `mark`.
    #[cold]
    pub(super) fn take_back(&mut self, mark: Mark, refusal: &Reply) {
        if self.replies.end() == mark.replies {
            return;
        }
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
            match self.socket.write(self.replies.due()) {
                Ok(0) => {}
                Ok(count) => {
                    self.replies.note_sent(count);
                    self.stalled_since = None;
                }
                // A client may send and leave without reading. What it has sent still runs.
                Err(_) => {
                    self.socket.end_output().ok();
                    self.replies.note_sent(self.replies.due().len());
                    self.stalled_since = None;
                }
            }
        }
        if let Phase::Ending { may_send_more } = self.phase
            && !self.has_unsent_replies()
        {
            let lingers = may_send_more && self.socket.end_output().is_ok();
            self.phase =
                if lingers { Phase::Lingering { until: Instant::now() + LINGER } } else { Phase::Over };
        }
    }

    pub(super) fn has_unsent_replies(&self) -> bool {
        self.replies.unsent_bytes() > 0
    }

    /// Like [`answer`](Self::answer), even if the socket was full. A little room in it causes no event.
    pub(super) fn answer_again(&mut self) {
        self.socket.is_writable = true;
        self.answer();
    }

    /// Ends it if it has taken too long. All that it had sent by `now` must have been looked at.
    pub(super) fn check_timeouts(&mut self, now: Instant) {
        if matches!(self.phase, Phase::Lingering { until } if until <= now) {
            self.phase = Phase::Over;
        }
        if matches!(self.phase, Phase::Lingering { .. } | Phase::Over) {
            return;
        }
        if self.needs_password() {
            self.needs_password_since.get_or_insert_with(Instant::now);
        }
        if self.has_unsent_replies() {
            self.stalled_since.get_or_insert_with(Instant::now);
        }
        let is_overdue =
            |since: Instant| now.saturating_duration_since(since) >= self.shared.options.patience;
        let reason = if self.needs_password_since.is_some_and(is_overdue) {
            "it did not give the password in time"
        } else if self.stalled_since.is_some_and(is_overdue) {
            "it does not read its replies"
        } else {
            return;
        };
        self.reporter.client_dropped(self.peer, reason);
        self.phase = Phase::Over;
    }
}

impl Drop for Conversation<'_> {
    fn drop(&mut self) {
        self.shared.clients.fetch_sub(1, Ordering::Relaxed);
    }
}
