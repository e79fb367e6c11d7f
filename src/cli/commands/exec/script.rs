//! Commands from arguments or a pipe, whose replies wait until what they report is on disk.

use std::io::{self, Read, Write};

use snapdict::command::Reply;
use snapdict::text::Escaped;

use super::display::Style;
use super::hidden::ExpiryNotice;
use super::input::{Request, Requests};
use super::workspace::Workspace;
use crate::failure::Failure;
use crate::store_file::{name, names_directory};
use crate::terminal;

pub struct Script<'a> {
    workspace: Workspace<'a>,
    style: Style,
    /// Replies not yet printed.
    held: Vec<u8>,
    /// How many bytes of those no failed save could make untrue.
    settled: usize,
    any_error: bool,
    /// Whether commands in the wire protocol have their replies printed, rather than counted.
    shows_every_reply: bool,
    counts: Option<ReplyCounts>,
    notice: ExpiryNotice,
}

/// All that `redis-cli --pipe` says of its replies.
#[derive(Default)]
struct ReplyCounts {
    replies: u64,
    errors: u64,
}

impl<'a> Script<'a> {
    pub fn new(workspace: Workspace<'a>, style: Style, shows_every_reply: bool) -> Self {
        Self {
            workspace,
            style,
            held: Vec::new(),
            settled: 0,
            any_error: false,
            shows_every_reply,
            counts: None,
            notice: ExpiryNotice::new(),
        }
    }

    fn execute(&mut self, words: &[Vec<u8>]) -> Result<Reply, Failure> {
        let reply = self.workspace.execute(words).inspect_err(|_| _ = self.print_settled())?;
        self.any_error |= reply.has_error();
        self.notice.after(words, &self.workspace);
        Ok(reply)
    }

    pub fn run(&mut self, words: &[Vec<u8>]) -> Result<Reply, Failure> {
        let reply = self.execute(words)?;
        self.style.render(&reply, &mut self.held);
        if self.workspace.disk.unsaved == 0 && !self.workspace.disk.missing {
            self.settled = self.held.len();
        }
        Ok(reply)
    }

    /// Runs the commands of a pipe, to its end or to `QUIT`. Like `redis-cli`, it goes on after an error.
    pub fn run_all(&mut self, input: impl Read) -> Result<(), Failure> {
        let mut requests = Requests::new(input)?;
        while !self.workspace.session.has_quit()
            && let Some(request) = requests.next().inspect_err(|_| _ = self.print_settled())?
        {
            self.take(request)?;
            if requests.may_block() || self.settled > 64 << 10 {
                self.print_settled()?;
            }
        }
        if self.workspace.session.has_quit() && !requests.may_block() {
            terminal::warn("the commands after QUIT were not run");
        }
        Ok(())
    }

    fn take(&mut self, request: Request) -> Result<(), Failure> {
        let (unit, number, reply) = match request {
            Request::Line(number, Ok(words)) => ("line", number, self.run(&words)?),
            Request::Line(number, Err(error)) => {
                // The empty command is refused, which keeps an open transaction from running in part.
                self.workspace.execute(&[])?;
                self.any_error = true;
                ("line", number, Reply::Error(error.to_string().into()))
            }
            Request::Protocol(number, words) if self.shows_every_reply => {
                ("command", number, self.run(&words)?)
            }
            Request::Protocol(number, words) => {
                let reply = self.execute(&words)?;
                let counts = self.counts.get_or_insert_default();
                counts.replies += 1;
                counts.errors += u64::from(reply.has_error());
                ("command", number, reply)
            }
        };
        // Where replies are only counted, the errors inside that of EXEC would not show.
        let inner = match &reply {
            Reply::Array(replies) if self.counts.is_some() => &replies[..],
            _ => &[],
        };
        for reply in inner.iter().chain([&reply]) {
            if let Reply::Error(text) = reply {
                terminal::say(format_args!("error: {unit} {number}: {}", Escaped(text.as_bytes())));
            }
        }
        Ok(())
    }

    fn print_settled(&mut self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        out.write_all(self.held.drain(..std::mem::take(&mut self.settled)).as_slice())?;
        out.flush()
    }

    pub fn finish(mut self) -> Result<(), Failure> {
        self.workspace.load()?;
        if self.workspace.disk.missing && !self.workspace.is_locked() {
            let path = name(self.workspace.disk.path);
            return Err(Failure::usage(format_args!("{path}: no such file; only a write creates one")));
        }
        if let Err(error) = self.workspace.save() {
            self.print_settled().ok();
            terminal::say("error: the save failed, so the replies to the changes are withheld");
            if names_directory(self.workspace.disk.path) {
                terminal::say("each command is a commit, so those with no error above may be in the store");
            }
            return Err(error);
        }
        if let Some(ReplyCounts { replies, errors }) = self.counts {
            writeln!(self.held, "errors: {errors}, replies: {replies}")?;
        }
        self.settled = self.held.len();
        let printed = self.print_settled();
        if self.workspace.session.in_transaction() {
            return Err(Failure::data("MULTI has no EXEC, so the commands after it were not run"));
        }
        if self.any_error { Err(Failure::data_reported()) } else { Ok(printed?) }
    }
}
