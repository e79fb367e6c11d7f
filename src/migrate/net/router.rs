//! Pipelining commands to the nodes that own their keys.
//!
//! One thread writes commands as they come, and reads a reply only when the window is full, so a
//! server always has a backlog to work on. A request stays in memory until its final reply, which
//! is what lets it be sent again after a redirect, a dropped connection or a silence.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use std::{mem, thread};

use super::link::{Connector, Link, TELLING_HANG_UPS};
use super::node::Node;
use super::topology::Topology;
use super::{Command, Reply, ReplyExt, Request, Status};
use crate::migrate::address::Address;
use crate::migrate::{Error, ErrorKind, Remedy, Server};
use crate::text::Escaped;

/// The bound on bytes in flight. A larger command goes alone.
const WINDOW_BYTES: usize = 4 << 20;
/// A server that takes our login and then hangs up on one command this often will never answer it.
const HOPELESS_HANG_UPS: u8 = 8;
/// The least that `proto-max-bulk-len` can be.
const SMALLEST_BULK_LIMIT: usize = 1 << 20;

/// The requests that have to go again, and why.
#[derive(Default)]
struct Retries {
    requests: Vec<Request>,
    /// The last refusal other than a redirect, which waiting may cure.
    busy: Option<Reply>,
    dropped: Option<Error>,
    moved: bool,
    /// The nodes that failed in this round, and those that put off a `SELECT`. Their other requests
    /// wait for the next round, rather than each trying in turn.
    unreachable: BTreeSet<usize>,
    unready: BTreeSet<usize>,
}

/// The replicas of a lone server, one of which may be promoted if it dies.
#[derive(Clone)]
pub(super) struct Standbys {
    pub history: String,
    pub addresses: Vec<Address>,
}

pub(in crate::migrate) struct Router {
    pub topology: Topology,
    pub(super) standbys: Option<Standbys>,
    connector: Connector,
    name: String,
    nodes: Vec<Node>,
    /// Whether links ask to be served by replicas.
    reads_replicas: bool,
    /// How many bytes may be in flight. After a dropped connection it starts again from nothing and
    /// grows with each reply, so that even short-lived connections get something done.
    window: usize,
    links_lost: u64,
    retries: Retries,
    finished: Vec<(Request, Reply)>,
    /// The names of the questions that have been answered, and of those that get hung up on.
    answered: BTreeSet<Vec<u8>>,
    unanswerable: BTreeSet<Vec<u8>>,
}

impl Router {
    pub(super) fn connect(server: &Server) -> Result<Self, Error> {
        let mut router = Self {
            topology: Topology::of_one(server.address.clone()),
            standbys: None,
            connector: Connector::new(server)?,
            name: server.to_string(),
            nodes: vec![Node::default()],
            reads_replicas: false,
            window: WINDOW_BYTES,
            links_lost: 0,
            retries: Retries::default(),
            finished: Vec::new(),
            answered: BTreeSet::new(),
            unanswerable: BTreeSet::new(),
        };
        router.link(0)?;
        Ok(router)
    }

    /// The server's name in messages.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn timeout(&self) -> Duration {
        self.connector.server.timeout
    }

    /// A number that changes whenever another process may have taken a node's place.
    pub fn links_lost(&self) -> u64 {
        self.links_lost
    }

    /// Lets a cluster's replicas serve reads. Nothing may be in flight.
    pub(super) fn allow_replicas(&mut self) {
        self.reads_replicas = true;
        for node in &mut self.nodes {
            node.link = None;
        }
    }

    /// Asks the first node that answers who owns the slots now. Nothing may be in flight.
    pub fn refresh_owners(&mut self) {
        self.refresh_owners_avoiding(&BTreeSet::new());
    }

    fn refresh_owners_avoiding(&mut self, unreachable: &BTreeSet<usize>) {
        if !self.topology.is_cluster() {
            return;
        }
        self.nodes.resize_with(self.topology.addresses.len(), Node::default);
        let mut order: Vec<_> = (0..self.nodes.len()).filter(|node| !unreachable.contains(node)).collect();
        // A node that hangs costs a whole timeout, so those that have been answering come first.
        order.sort_by_key(|node| self.nodes[*node].link.is_none());
        for node in order {
            match self.link(node).and_then(|link| link.call(&Command::new("CLUSTER SLOTS"))) {
                Ok(Reply::Array(ranges)) if !ranges.is_empty() => return self.topology.set_owners(&ranges),
                Ok(_) => {}
                Err(_) => self.links_lost += u64::from(self.nodes[node].link.take().is_some()),
            }
        }
    }

    /// Sends a request, whose reply turns up in [`take_finished`](Self::take_finished).
    #[inline]
    pub fn submit(&mut self, request: Request) -> Result<(), Error> {
        self.send_within_window(request)?;
        if self.retries.requests.is_empty() { Ok(()) } else { self.drain() }
    }

    #[inline]
    fn send_within_window(&mut self, request: Request) -> Result<(), Error> {
        self.enqueue(request)?;
        while self.nodes.iter().map(Node::in_flight).sum::<usize>() > self.window {
            let fullest = (0..self.nodes.len()).max_by_key(|node| self.nodes[*node].in_flight());
            self.receive(fullest.unwrap_or_default())?;
        }
        Ok(())
    }

    pub fn finished_count(&self) -> usize {
        self.finished.len()
    }

    pub fn take_finished(&mut self) -> Vec<(Request, Reply)> {
        mem::take(&mut self.finished)
    }

    /// Sends requests and returns them with their replies, in the same order.
    pub fn exchange(
        &mut self,
        requests: impl IntoIterator<Item = Request>,
    ) -> Result<Vec<(Request, Reply)>, Error> {
        self.drain()?;
        let earlier = self.take_finished();
        let outcome = self.send_all(requests);
        if outcome.is_err() {
            // Or their replies would be taken for those of later requests.
            self.abandon();
        }
        let mut finished = mem::replace(&mut self.finished, earlier);
        if !finished.is_sorted_by_key(|(request, _)| request.ticket) {
            finished.sort_by_key(|(request, _)| request.ticket);
        }
        outcome.map(|()| finished)
    }

    fn send_all(&mut self, requests: impl IntoIterator<Item = Request>) -> Result<(), Error> {
        for (ticket, request) in (0..).zip(requests) {
            self.submit(request.with_ticket(ticket))?;
        }
        self.drain()
    }

    fn abandon(&mut self) {
        self.retries = Retries::default();
        for node in self.nodes.iter_mut().filter(|node| node.in_flight() > 0) {
            node.close();
        }
    }

    pub fn call(&mut self, request: Request) -> Result<Reply, Error> {
        Ok(self.exchange([request])?.pop().map_or(Reply::Null, |(_, reply)| reply))
    }

    /// Asks a node about itself. If it always hangs up instead, the reply is "unknown command".
    pub fn ask(&mut self, node: usize, question: Command) -> Result<Reply, Error> {
        let name = question.word(0).to_vec();
        if !self.unanswerable.contains(&name) {
            let reply = self.call(Request::question(node, question))?;
            if !self.unanswerable.contains(&name) {
                self.answered.insert(name);
                return Ok(reply);
            }
        }
        Ok(Reply::Error(format!("ERR unknown command: the server hangs up on {}", Escaped(&name)).into()))
    }

    /// Waits until every request has its final reply.
    ///
    /// One for a given node of a cluster fails with [`Error::is_node_gone`] once that is out of
    /// reach and holds no slots.
    pub fn drain(&mut self) -> Result<(), Error> {
        let mut fewest = usize::MAX;
        let mut stalls = 0u32;
        let mut since = Instant::now();
        loop {
            self.await_replies()?;
            if self.retries.requests.is_empty() {
                self.retries = Retries::default();
                return Ok(());
            }
            let mut retries = mem::take(&mut self.retries);
            if retries.requests.len() < fewest {
                fewest = retries.requests.len();
                stalls = 0;
                since = Instant::now();
            } else {
                stalls += 1;
                self.give_up_if_hopeless(&mut retries, since.elapsed())?;
                thread::sleep(Duration::from_millis(10 << stalls.min(6)));
            }
            if retries.moved || retries.dropped.is_some() {
                self.topology.readers.retain(|_, reader| !retries.unreachable.contains(reader));
                self.refresh_owners_avoiding(&retries.unreachable);
            }
            if retries.dropped.is_some() && stalls > 0 {
                self.follow_promotion();
            }
            for request in retries.requests {
                self.send_again(request, &retries.unreachable)?;
            }
        }
    }

    fn await_replies(&mut self) -> Result<(), Error> {
        for node in 0..self.nodes.len() {
            if let Some(Err(error)) = self.nodes[node].link.as_mut().map(Link::flush) {
                self.lose_link(node, error)?;
            }
        }
        for node in 0..self.nodes.len() {
            self.receive_all(node)?;
        }
        Ok(())
    }

    fn send_again(&mut self, request: Request, unreachable: &BTreeSet<usize>) -> Result<(), Error> {
        let name = request.command.word(0);
        if request.is_question && request.hang_ups >= TELLING_HANG_UPS && !self.answered.contains(name) {
            self.unanswerable.insert(name.to_vec());
            // These tell of no restart.
            self.links_lost -= u64::from(request.hang_ups);
            return Ok(());
        }
        match request.node {
            Some(node) if unreachable.contains(&node) && !self.topology.is_primary(node) => {
                Err(Error::node_gone(&self.topology.address(node)))
            }
            _ => self.send_within_window(request),
        }
    }

    fn give_up_if_hopeless(&self, retries: &mut Retries, waited: Duration) -> Result<(), Error> {
        let is_loading = retries.busy.as_ref().and_then(Reply::error_code) == Some("LOADING");
        let timed_out = waited > self.timeout().saturating_mul(if is_loading { 10 } else { 1 });
        let hung_up_on = retries.requests.iter().find(|request| request.hang_ups >= HOPELESS_HANG_UPS);
        if !timed_out && hung_up_on.is_none() {
            return Ok(());
        }
        let Some(error) = retries.dropped.take() else {
            let reply = retries.busy.as_ref().and_then(Reply::error_text);
            let reply = reply.unwrap_or_else(|| "its nodes redirect to each other".to_owned());
            let message = format!("{}: gave up after {waited:.0?}: {reply}", self.name);
            return Err(Error::new(ErrorKind::Timeout, message));
        };
        Err(match hung_up_on.or(retries.requests.first()) {
            Some(request) if request.hang_ups > 1 && request.command.body().len() > SMALLEST_BULK_LIMIT => {
                error.and("; the server's proto-max-bulk-len may be low").suggest(Remedy::MaxBulkLen)
            }
            Some(Request { command, db, .. }) if hung_up_on.is_some() => {
                error.and(format_args!("; it does so on each {} in database {db}", Escaped(command.word(0))))
            }
            _ => error,
        })
    }

    /// Turns from a lone server to a replica of it that has become a primary, if there is one.
    fn follow_promotion(&mut self) {
        let Some(Standbys { history, addresses }) = self.standbys.clone() else { return };
        for address in addresses {
            if self.status_at(&address).is_some_and(|status| status.was_promoted_from(&history)) {
                return self.turn_to(address);
            }
        }
    }

    /// Has another server take the place of a lone one. Nothing may be in flight.
    pub(super) fn turn_to(&mut self, address: Address) {
        self.topology.addresses[0] = address;
        self.nodes[0].close();
        self.standbys = None;
    }

    /// A link to a node for the caller's own use.
    pub(super) fn open_link(&mut self, node: usize) -> Result<Link, Error> {
        self.connector.open(&self.topology.addresses[node])
    }

    /// What a server that is none of our nodes says about itself, if it can be reached.
    pub fn status_at(&mut self, address: &Address) -> Option<Status> {
        let info = self.connector.open(address).and_then(|mut link| link.call(&Command::new("INFO")));
        Some(Status::new(&info.ok()?))
    }

    /// The node's link, which is opened if need be.
    fn link(&mut self, node: usize) -> Result<&mut Link, Error> {
        let link = &mut self.nodes[node].link;
        if let Some(link) = link {
            return Ok(link);
        }
        let mut opened = self.connector.open(&self.topology.addresses[node])?;
        if self.reads_replicas {
            let reply = opened.call(&Command::new("READONLY"))?;
            // Reads that it would have allowed are redirected to the primary.
            if !reply.is_temporary() {
                reply.accepted(&self.name)?;
            }
        }
        Ok(link.insert(opened))
    }

    #[inline]
    fn enqueue(&mut self, mut request: Request) -> Result<(), Error> {
        let node = match request.asking.or(request.node) {
            Some(node) => node,
            None if self.topology.is_cluster() => self.topology.node_for(request.key()),
            None => 0,
        };
        let link = self.nodes.get(node).and_then(|node| node.link.as_ref());
        if !link.is_some_and(|link| request.suits(link)) && !self.prepare(node, &mut request)? {
            request.asking = None;
            self.retries.requests.push(request);
            return Ok(());
        }
        self.nodes[node].send(request).or_else(|error| self.lose_link(node, error))
    }

    /// Connects to the node and selects the request's database. Returns whether it is ready.
    #[cold]
    fn prepare(&mut self, node: usize, request: &mut Request) -> Result<bool, Error> {
        self.nodes.resize_with(self.topology.addresses.len(), Node::default);
        self.receive_all(node)?;
        if self.retries.unreachable.contains(&node) || self.retries.unready.contains(&node) {
            return Ok(false);
        }
        let selected = match self.link(node) {
            Ok(link) if request.suits(link) => return Ok(true),
            Ok(link) => link.select(request.db).inspect_err(|error| request.count_hang_up(error)),
            Err(error) => Err(error),
        };
        match selected {
            Ok(Ok(())) => return Ok(true),
            Ok(Err(refusal)) if refusal.is_temporary() => {
                self.retries.unready.insert(node);
                self.retries.busy = Some(refusal);
            }
            Ok(Err(refusal)) => {
                let name = self.topology.address(node);
                let text = refusal.error_text().unwrap_or_default();
                let message = format!("{name}: database {} is not available ({text})", request.db);
                return Err(refusal.fatal(&name).unwrap_or_else(|| Error::new(ErrorKind::Database, message)));
            }
            Err(error) => self.lose_link(node, error)?,
        }
        Ok(false)
    }

    fn receive_all(&mut self, node: usize) -> Result<(), Error> {
        while self.nodes[node].in_flight() > 0 {
            self.receive(node)?;
        }
        Ok(())
    }

    #[inline]
    fn receive(&mut self, node: usize) -> Result<(), Error> {
        let (mut request, reply) = match self.nodes[node].receive() {
            Ok(Some(answered)) => answered,
            Ok(None) => return Ok(()),
            Err(error) => return self.lose_link(node, error),
        };
        request.asking = None;
        self.window = WINDOW_BYTES.min(self.window + request.weight());
        match reply.error_code() {
            Some(code @ ("MOVED" | "ASK")) if self.topology.is_cluster() => {
                // `ASKING` is harmless after `MOVED`, and spares us a node whose view is behind.
                request.asking = self.topology.node_in_redirect(&reply);
                self.retries.moved |= code == "MOVED";
            }
            Some(_) if reply.is_temporary() => self.retries.busy = Some(reply),
            _ => {
                self.finished.push((request, reply));
                return Ok(());
            }
        }
        self.retries.requests.push(request);
        Ok(())
    }

    /// Closes a link, and has its requests go again if connecting anew may help.
    #[cold]
    fn lose_link(&mut self, node: usize, error: Error) -> Result<(), Error> {
        let mut unanswered = self.nodes[node].close();
        if !error.is_about_reach() {
            return Err(error);
        }
        if let Some(first) = unanswered.front_mut() {
            first.count_hang_up(&error);
        }
        self.retries.requests.extend(unanswered);
        self.retries.unreachable.insert(node);
        self.retries.dropped = Some(error);
        self.window = 0;
        self.links_lost += 1;
        Ok(())
    }
}
