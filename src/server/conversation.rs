//! One client's commands and replies.
//!
//! The commands that have arrived run in batches, each under one hold of the store and with one
//! append to its log. No reply goes out before all that has run is as safe as the store's mode says.

use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::host::ServerHost;
use super::link::Link;
use super::parcel::Parcel;
use super::request::{Allowance, Requests, Violation};
use super::shared::Shared;
use crate::Error;
use crate::command::{Reply, Session};
use crate::persistent::{Finished, refusal_of};

/// Other clients wait for no more than this many commands of one.
const BATCH_COMMANDS: usize = 128;
/// With this much in replies, they are sent though more commands have come.
const BATCH_BYTES: usize = 256 << 10;

pub(super) struct Conversation<'a> {
    shared: &'a Shared,
    stream: &'a Arc<TcpStream>,
    link: Link<'a>,
    session: Session,
    requests: Requests,
    /// Since when it has been without the password.
    stranger_since: Option<Instant>,
    read_timeout: Option<Duration>,
    /// The last reply and its batch, for the length of one read, if another thread is to send it.
    parcel: Option<(Parcel, Finished<'a>)>,
}

/// Why no more commands run for now.
enum Pause {
    BatchIsFull,
    RepliesAreDue,
    NeedsInput,
    End,
    Violation(Violation),
}

/// Replies that may yet have to be taken back.
#[derive(Clone, Copy)]
struct Unsettled {
    /// Where they start in the output.
    start: usize,
    count: usize,
}

impl<'a> Conversation<'a> {
    pub(super) fn new(shared: &'a Shared, stream: &'a Arc<TcpStream>) -> io::Result<Self> {
        let link = Link::new(stream, shared.options.patience)?;
        Ok(Self {
            shared,
            stream,
            link,
            session: Session::new(),
            requests: Requests::default(),
            stranger_since: None,
            read_timeout: None,
            parcel: None,
        })
    }

    /// Goes on until the client leaves. `report` is told why it is cut off, if it is.
    pub(super) fn hold(mut self, report: impl Fn(&str)) -> io::Result<()> {
        loop {
            self.keep_time()?;
            self.link.drain_to(self.limits().1)?;
            match self.run_and_settle() {
                Pause::BatchIsFull | Pause::RepliesAreDue => {}
                Pause::NeedsInput => match self.read() {
                    Ok(0) => break,
                    Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                    _ => {}
                },
                Pause::End => break,
                Pause::Violation(violation) => {
                    report(&violation.to_string());
                    if violation != Violation::Http {
                        Reply::Error(format!("ERR {violation}").into())
                            .encode(self.session.protocol(), &mut self.link.output);
                    }
                    break;
                }
            }
        }
        self.link.close()
    }

    /// Waits for input, and returns how much came.
    fn read(&mut self) -> io::Result<usize> {
        if !self.is_stranger() {
            self.set_read_timeout(self.parcel.is_some().then_some(Parcel::CHECK_AFTER))?;
        }
        let read = self.requests.fill(|room| self.link.receive(room));
        if let Some((parcel, batch)) = self.parcel.take() {
            let unsent = parcel.reclaim();
            if !unsent.is_empty() {
                self.link.output.extend(unsent);
                if let Err(error) = batch.wait() {
                    self.take_back(Unsettled { start: 0, count: 1 }, &error);
                }
            }
        }
        read
    }

    fn set_read_timeout(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        if std::mem::replace(&mut self.read_timeout, timeout) == timeout {
            return Ok(());
        }
        self.stream.set_read_timeout(timeout)
    }

    fn is_stranger(&self) -> bool {
        self.shared.dispatcher.password.is_some() && !self.session.is_authenticated()
    }

    /// What a request may have, and how much may be left unread.
    fn limits(&self) -> (Allowance, usize) {
        let options = &self.shared.options;
        if self.is_stranger() {
            (Allowance::BEFORE_AUTH, Allowance::BEFORE_AUTH.bytes)
        } else {
            (
                Allowance { words: Allowance::MAX_WORDS, bytes: options.max_request_bytes },
                options.max_output_bytes,
            )
        }
    }

    /// Limits the next read to what is left of the time for giving the password.
    fn keep_time(&mut self) -> io::Result<()> {
        if !self.is_stranger() {
            self.stranger_since = None;
            return Ok(());
        }
        match self
            .shared
            .options
            .patience
            .saturating_sub(self.stranger_since.get_or_insert_with(Instant::now).elapsed())
        {
            Duration::ZERO => {
                Err(io::Error::new(ErrorKind::TimedOut, "it did not give the password in time"))
            }
            left => self.set_read_timeout(Some(left)),
        }
    }

    /// Runs the commands that have come, which share a sync. Afterwards the replies in the output are true.
    fn run_and_settle(&mut self) -> Pause {
        let mut all = Unsettled { start: self.link.output.len(), count: 0 };
        let mut last_finished = None;
        let mut pause = Pause::BatchIsFull;
        while matches!(pause, Pause::BatchIsFull) {
            let mut batch = Unsettled { start: self.link.output.len(), count: 0 };
            let finished;
            (pause, finished) = self.run_batch(all.start, &mut batch.count);
            all.count += batch.count;
            match finished {
                Some(Ok(finished)) => last_finished = Some(finished.after(last_finished)),
                Some(Err(error)) => pause = self.take_back(batch, &error),
                None => {}
            }
        }
        let Some(finished) = last_finished else { return pause };
        // Several commands share the cost of a wait, and more of their pipeline may be on its way.
        let is_alone = matches!(pause, Pause::NeedsInput) && all.start == 0 && all.count == 1;
        if is_alone
            && !self.is_stranger()
            && let Some(parcel) = Parcel::leave(&self.link.output, self.stream, &finished)
        {
            self.link.output.clear();
            self.parcel = Some((parcel, finished));
            return pause;
        }
        finished.wait().map_or_else(|error| self.take_back(all, &error), |()| pause)
    }

    fn run_batch(
        &mut self,
        unsettled_from: usize,
        count: &mut usize,
    ) -> (Pause, Option<Result<Finished<'a>, Error>>) {
        let shared = self.shared;
        let mut host = ServerHost { shared, wants_shutdown: false };
        let mut batch = None;
        let was_stranger = self.is_stranger();
        let (allowance, max_output) = self.limits();
        let pause = loop {
            let mut words = SmallVec::new();
            match self.requests.next(allowance, &mut words) {
                Ok(true) => {}
                Ok(false) => break Pause::NeedsInput,
                Err(violation) => break Pause::Violation(violation),
            }
            let batch = batch.get_or_insert_with(|| shared.store.batch());
            if shared.closed.load(Ordering::SeqCst) {
                break Pause::End;
            }
            let reply =
                shared.store.execute_in(batch, &shared.dispatcher, &mut host, &mut self.session, &words);
            drop(words);
            // As from a server, the only answer to SHUTDOWN is that the connection closes.
            if std::mem::take(&mut host.wants_shutdown) && !reply.has_error() {
                shared.closed.store(true, Ordering::SeqCst);
                shared.is_shut_down.store(true, Ordering::SeqCst);
                break Pause::End;
            }
            reply.encode(self.session.protocol(), &mut self.link.output);
            *count += 1;
            if self.session.has_quit() {
                break Pause::End;
            }
            let is_long =
                self.link.output.len() - unsettled_from > BATCH_BYTES || self.link.backlog() > max_output;
            if is_long || self.is_stranger() != was_stranger {
                break Pause::RepliesAreDue;
            }
            if *count == BATCH_COMMANDS {
                break Pause::BatchIsFull;
            }
        };
        shared.commands.fetch_add(*count as u64, Ordering::Relaxed);
        (pause, batch.map(|batch| batch.finish()))
    }

    /// Puts an error in the place of each reply.
    #[cold]
    fn take_back(&mut self, replies: Unsettled, error: &Error) -> Pause {
        self.link.output.truncate(replies.start);
        let refusal = refusal_of(error);
        for _ in 0..replies.count {
            refusal.encode(self.session.protocol(), &mut self.link.output);
        }
        // One of several may have been a SELECT, which the client now believes to have failed.
        if replies.count > 1 { Pause::End } else { Pause::RepliesAreDue }
    }
}
