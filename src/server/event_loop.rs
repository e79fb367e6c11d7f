//! Serving every client on one thread.
//!
//! A round reads what has come, runs it, waits for one sync, and answers.

use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use super::acceptor::Acceptor;
use super::reporter::Reporter;
use super::round::{Clients, Round};
use super::shared::Shared;

/// How often it looks for a request to stop, and for clients that take too long.
const TICK: Duration = Duration::from_millis(50);
/// The bounds on how long the first reply of a round waits for later commands.
const GATHERING: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_millis(10);
/// How long a server that stops waits for clients to take their replies.
const FAREWELL: Duration = Duration::from_secs(1);

pub(super) struct EventLoop<'a> {
    shared: &'a Shared,
    poll: Poll,
    events: Events,
    acceptor: Acceptor,
    clients: Clients<'a>,
    /// The keys of the clients that have had an event, or still have work from an earlier one.
    active: Vec<usize>,
    round: Round<'a>,
    next_tick: Instant,
    last_sync: Duration,
}

impl<'a> EventLoop<'a> {
    pub(super) fn new(shared: &'a Shared, listener: &TcpListener, reporter: Reporter) -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            shared,
            acceptor: Acceptor::open(listener, poll.registry(), reporter)?,
            poll,
            events: Events::with_capacity(shared.options.max_clients.min(1 << 16) + 1),
            clients: Clients::new(),
            active: Vec::new(),
            round: Round::new(shared),
            next_tick: Instant::now(),
            last_sync: Duration::ZERO,
        })
    }

    pub(super) fn is_shut_down(&self) -> bool {
        self.round.is_shut_down()
    }

    /// Serves one round, and waits no longer than a tick for it to begin.
    pub(super) fn serve_round(&mut self) -> io::Result<()> {
        let is_idle = self.active.is_empty() && !self.acceptor.has_work();
        // Taken before looking, so that no client is blamed for time in which the server was busy.
        let looked_at = Instant::now();
        self.take_events(if is_idle { TICK } else { Duration::ZERO })?;
        let gathered = self.gather();
        self.settle();
        self.answer();
        if looked_at >= self.next_tick {
            self.next_tick = looked_at + TICK;
            self.check_timeouts(looked_at);
        }
        self.acceptor.admit(&mut self.clients, self.poll.registry(), self.shared);
        gathered
    }

    /// Closes every connection, once it has had a moment to take its replies.
    pub(super) fn close(mut self) {
        let until = Instant::now() + FAREWELL;
        for (_, client) in &mut self.clients {
            client.end();
        }
        let mut wait = Duration::ZERO;
        while Instant::now() < until && self.take_events(wait).is_ok() {
            // Unread input would turn the close into a reset, which discards what has not yet left.
            self.read();
            self.answer();
            let is_idle = self.active.is_empty();
            if is_idle && !self.clients.iter().any(|(_, client)| client.has_unsent_replies()) {
                return;
            }
            wait = if is_idle { TICK } else { Duration::ZERO };
        }
    }

    fn take_events(&mut self, wait: Duration) -> io::Result<()> {
        match self.poll.poll(&mut self.events, Some(wait)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            outcome => outcome?,
        }
        for event in &self.events {
            if event.token() == Acceptor::TOKEN {
                self.acceptor.notice();
            } else if let Some(client) = self.clients.get_mut(event.token().0) {
                client.notice(event);
                self.active.push(event.token().0);
            }
        }
        self.active.sort_unstable();
        self.active.dedup();
        Ok(())
    }

    /// Runs commands while there are any, for a limited time. It never waits for more.
    fn gather(&mut self) -> io::Result<()> {
        // The slower the disk, the more it pays to share a sync.
        let until = Instant::now() + self.last_sync.clamp(*GATHERING.start(), *GATHERING.end());
        loop {
            self.read();
            self.round.run(&mut self.clients, &self.active);
            let has_many_replies = self.active.iter().any(|&key| self.clients[key].has_many_replies());
            if self.round.is_shut_down() || has_many_replies || Instant::now() >= until {
                return Ok(());
            }
            // Looking once more costs a microsecond, and whoever has just missed a sync waits for two.
            if self.round.needs_sync() {
                self.take_events(Duration::ZERO)?;
            }
            if !self.has_commands_to_take() {
                return Ok(());
            }
        }
    }

    fn read(&mut self) {
        for &key in &self.active {
            self.clients[key].read();
        }
    }

    fn settle(&mut self) {
        let sync_started = self.round.needs_sync().then(Instant::now);
        self.round.settle(&mut self.clients);
        if let Some(started) = sync_started {
            self.last_sync = started.elapsed();
        }
    }

    fn has_commands_to_take(&self) -> bool {
        self.active.iter().map(|&key| &self.clients[key]).any(|client| client.can_run() || client.can_read())
    }

    fn answer(&mut self) {
        self.active.retain(|&key| {
            let client = &mut self.clients[key];
            client.answer();
            if client.is_over() {
                self.clients.remove(key);
                return false;
            }
            client.has_work()
        });
    }

    fn check_timeouts(&mut self, now: Instant) {
        self.active.clear();
        self.clients.retain(|key, client| {
            client.answer_again();
            client.check_timeouts(now);
            if !client.is_over() && client.has_work() {
                self.active.push(key);
            }
            !client.is_over()
        });
    }
}
