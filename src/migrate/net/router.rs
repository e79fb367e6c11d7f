//! Pipelining commands to the nodes that own their keys.
//!
//! One thread writes commands as they come, and reads a reply only when the window is full, so a
//! server always has a backlog to work on. A request stays in memory until its final reply, which
//! is what lets it be sent again after a redirect or a dropped connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};
use std::{mem, thread};

use super::link::{Connector, Link};
use super::{Command, Reply, ReplyExt, Request};
use crate::migrate::address::Address;
use crate::migrate::{Error, ErrorKind, Remedy, Server};
use crate::{SLOT_COUNT, key_slot};

/// The bound on bytes in flight. A larger command goes alone.
const WINDOW_BYTES: usize = 4 << 20;
/// How many times in a row a lone server may be unreachable, which takes about three seconds.
const RECONNECTS: u32 = 8;
/// The least that `proto-max-bulk-len` can be.
const SMALLEST_BULK_LIMIT: usize = 1 << 20;

struct Node {
    address: Address,
    link: Option<Link>,
    connections_made: u64,
    waiting: VecDeque<Request>,
    in_flight: usize,
}

/// Why requests have to go again.
#[derive(Default)]
struct Retries {
    requests: Vec<Request>,
    /// The last refusal other than a redirect, which waiting may cure.
    busy: Option<Reply>,
    dropped: Option<Error>,
    moved: bool,
}

pub(in crate::migrate) struct Router {
    connector: Connector,
    name: String,
    nodes: Vec<Node>,
    /// The node for each slot. Empty unless this is a cluster.
    owners: Vec<Option<usize>>,
    /// How many bytes may be in flight. After a dropped connection it starts again from nothing and
    /// grows with each reply, so that even short-lived connections get something done.
    window: usize,
    retries: Retries,
    finished: Vec<(Request, Reply)>,
}

impl Router {
    pub fn connect(server: &Server) -> Result<Self, Error> {
        let mut router = Self {
            connector: Connector::new(server)?,
            name: server.to_string(),
            nodes: Vec::new(),
            owners: Vec::new(),
            window: WINDOW_BYTES,
            retries: Retries::default(),
            finished: Vec::new(),
        };
        router.node_at(server.address.clone());
        router.prepare(0, 0)?;
        Ok(router)
    }

    /// The server's name in messages.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_cluster(&self) -> bool {
        !self.owners.is_empty()
    }

    pub fn has_every_slot(&self) -> bool {
        self.owners.iter().all(Option::is_some)
    }

    /// The nodes that hold keys.
    pub fn primaries(&self) -> Vec<usize> {
        let owns =
            |node: &usize| if self.is_cluster() { self.owners.contains(&Some(*node)) } else { *node == 0 };
        (0..self.nodes.len()).filter(owns).collect()
    }

    pub fn address(&self, node: usize) -> String {
        self.nodes[node].address.to_string()
    }

    /// A number that changes whenever another process may have taken a node's place.
    pub fn connections_made(&self) -> u64 {
        self.nodes.iter().map(|node| node.connections_made).sum()
    }

    /// The node that a cluster calls `host:port`. With no host it is on the one that we were given.
    pub fn node_named(&mut self, host: &str, port: u16) -> usize {
        let given = self.connector.server.address.host().unwrap_or("localhost");
        let host = if matches!(host, "" | "?") { given } else { host }.to_owned();
        self.node_at(Address::Tcp { host, port })
    }

    fn node_at(&mut self, address: Address) -> usize {
        self.nodes.iter().position(|node| node.address == address).unwrap_or_else(|| {
            let waiting = VecDeque::new();
            self.nodes.push(Node { address, link: None, connections_made: 0, waiting, in_flight: 0 });
            self.nodes.len() - 1
        })
    }

    /// Takes the owners of the slots from a reply to `CLUSTER SLOTS`.
    pub fn set_owners(&mut self, reply: &Reply) {
        self.owners = vec![None; SLOT_COUNT.into()];
        for range in reply.items() {
            let [first, last, primary, ..] = range.items() else { continue };
            let [host, port, ..] = primary.items() else { continue };
            let number = |reply: &Reply| u16::try_from(reply.integer()?).ok();
            let (Some(first), Some(last), Some(port)) = (number(first), number(last), number(port)) else {
                continue;
            };
            let node = self.node_named(host.text().unwrap_or_default(), port);
            self.owners.get_mut(first.into()..=last.into()).unwrap_or_default().fill(Some(node));
        }
    }

    /// Asks the first node that answers who owns the slots now. Nothing may be in flight.
    pub fn refresh_owners(&mut self) {
        for node in 0..self.nodes.len() {
            let reply = self.prepare(node, 0).and_then(|link| {
                link.send(&Command::new("CLUSTER SLOTS"))?;
                link.receive()
            });
            match reply {
                Ok(reply) if !reply.items().is_empty() => return self.set_owners(&reply),
                Ok(_) => {}
                Err(_) => self.nodes[node].link = None,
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
        while self.nodes.iter().map(|node| node.in_flight).sum::<usize>() > self.window {
            let fullest = (0..self.nodes.len()).max_by_key(|node| self.nodes[*node].in_flight);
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
        let send_all = || {
            for (ticket, request) in (0..).zip(requests) {
                self.submit(request.with_ticket(ticket))?;
            }
            self.drain()
        };
        let outcome = send_all();
        let mut finished = mem::replace(&mut self.finished, earlier);
        finished.sort_by_key(|(request, _)| request.ticket);
        outcome.map(|()| finished)
    }

    pub fn call(&mut self, request: Request) -> Result<Reply, Error> {
        Ok(self.exchange([request])?.pop().map_or(Reply::Null, |(_, reply)| reply))
    }

    /// Writes out what has been gathered, without waiting for replies.
    pub fn flush(&mut self) -> Result<(), Error> {
        for node in 0..self.nodes.len() {
            if let Some(Err(error)) = self.nodes[node].link.as_mut().map(Link::flush) {
                self.lose_link(node, error)?;
            }
        }
        Ok(())
    }

    /// Waits until every request has its final reply.
    pub fn drain(&mut self) -> Result<(), Error> {
        let mut fewest = usize::MAX;
        let mut stalls = 0;
        let mut since = Instant::now();
        loop {
            self.flush()?;
            for node in 0..self.nodes.len() {
                self.receive_all(node)?;
            }
            let mut retries = mem::take(&mut self.retries);
            if retries.requests.is_empty() {
                return Ok(());
            }
            if retries.requests.len() < fewest {
                fewest = retries.requests.len();
                stalls = 0;
                since = Instant::now();
            } else {
                stalls += 1;
            }
            let owners_in_doubt = retries.moved || self.is_cluster() && retries.dropped.is_some();
            if let Some(error) = self.reason_to_give_up(&mut retries, stalls, since.elapsed()) {
                return Err(error);
            }
            if stalls > 0 {
                thread::sleep(Duration::from_millis(10 << stalls.min(7)).min(Duration::from_secs(1)));
            }
            if owners_in_doubt {
                self.refresh_owners();
            }
            for request in retries.requests {
                self.send_within_window(request)?;
            }
        }
    }

    fn reason_to_give_up(&self, retries: &mut Retries, stalls: u32, waited: Duration) -> Option<Error> {
        let is_loading = retries.busy.as_ref().and_then(Reply::error_code) == Some("LOADING");
        let timed_out =
            waited > self.connector.server.timeout.saturating_mul(if is_loading { 10 } else { 1 });
        // A cluster gets the time to promote a replica.
        let unreachable = timed_out || stalls >= RECONNECTS && !self.is_cluster();
        if let Some(error) = retries.dropped.take().filter(|_| unreachable) {
            if retries.requests.first()?.command.body().len() <= SMALLEST_BULK_LIMIT {
                return Some(error);
            }
            return Some(
                error.and("; the server's proto-max-bulk-len may be low").suggest(Remedy::MaxBulkLen),
            );
        }
        timed_out.then(|| {
            let reply = retries.busy.as_ref().and_then(Reply::error_text);
            let reply = reply.unwrap_or_else(|| "its nodes redirect to each other".to_owned());
            Error::new(ErrorKind::Timeout, format!("{}: gave up after {waited:.0?}: {reply}", self.name))
        })
    }

    /// The node's link, connected and on database `db`. Nothing may be in flight on it.
    fn prepare(&mut self, node: usize, db: u32) -> Result<&mut Link, Error> {
        let Node { address, link, connections_made, .. } = &mut self.nodes[node];
        let link = match link {
            Some(link) => link,
            None => {
                *connections_made += 1;
                link.insert(self.connector.open(address)?)
            }
        };
        if link.db() != db {
            link.select(db)?;
        }
        Ok(link)
    }

    #[inline]
    fn enqueue(&mut self, request: Request) -> Result<(), Error> {
        let owner = || self.owners[usize::from(key_slot(request.command.word(1)))];
        let node = request.asking.or(request.node).or_else(|| self.is_cluster().then(owner)?).unwrap_or(0);
        if self.nodes[node].link.as_ref().is_none_or(|link| link.db() != request.db) {
            self.receive_all(node)?;
            // After one failure the rest wait for the next round, rather than each trying to connect.
            let may_connect = self.retries.dropped.is_none();
            if may_connect && let Err(error) = self.prepare(node, request.db) {
                self.lose_link(node, error)?;
            }
        }
        let Node { link, waiting, in_flight, .. } = &mut self.nodes[node];
        let Some(link) = link.as_mut().filter(|link| link.db() == request.db) else {
            self.retries.requests.push(request);
            return Ok(());
        };
        let sent = request.send(link);
        *in_flight += request.weight();
        waiting.push_back(request);
        sent.or_else(|error| self.lose_link(node, error))
    }

    fn receive_all(&mut self, node: usize) -> Result<(), Error> {
        while !self.nodes[node].waiting.is_empty() {
            self.receive(node)?;
        }
        Ok(())
    }

    #[inline]
    fn receive(&mut self, node: usize) -> Result<(), Error> {
        let Node { link: Some(link), waiting, in_flight, .. } = &mut self.nodes[node] else { return Ok(()) };
        let Some(mut request) = waiting.pop_front() else { return Ok(()) };
        *in_flight -= request.weight();
        let reply = match request.receive(link) {
            Ok(reply) => reply,
            Err(error) => {
                waiting.push_front(request);
                return self.lose_link(node, error);
            }
        };
        request.asking = None;
        self.window = WINDOW_BYTES.min(self.window + request.weight());
        match reply.error_code() {
            Some(code @ ("MOVED" | "ASK")) if self.is_cluster() => {
                let text = reply.error_text().unwrap_or_default();
                let named = text.rsplit(' ').next().and_then(|address| address.rsplit_once(':'));
                let named = named.and_then(|(host, port)| Some(self.node_named(host, port.parse().ok()?)));
                // `ASKING` is harmless after `MOVED`, and spares us a node whose view is behind.
                request.asking = named;
                self.retries.moved |= code == "MOVED";
            }
            Some("TRYAGAIN" | "LOADING" | "CLUSTERDOWN" | "MASTERDOWN" | "BUSY") => {
                self.retries.busy = Some(reply);
            }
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
        let node = &mut self.nodes[node];
        node.link = None;
        node.in_flight = 0;
        let waiting = mem::take(&mut node.waiting);
        if error.kind() != ErrorKind::Connection {
            return Err(error);
        }
        for mut request in waiting {
            request.resent = true;
            request.asking = None;
            self.retries.requests.push(request);
        }
        self.retries.dropped = Some(error);
        self.window = 0;
        Ok(())
    }
}
