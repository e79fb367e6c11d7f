//! A thread for each node of the source, which only drains its feed into the backlog.
//!
//! Nothing that the destination does can hold them up, so the source never has much to buffer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::{Backlog, Change, Follow};
use crate::dataset::Filter;
use crate::migrate::net::{Feed, FeedKind, Layout, News, Remote, Shard, Status, no_feed};
use crate::migrate::{Error, ErrorKind};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// After this many writes with no event, events that were never confirmed are taken to be off.
const TELLING_WRITES: u64 = 100;

pub(in crate::migrate) struct Listeners {
    follow: Follow,
    filter: Arc<Filter>,
    by_node: BTreeMap<usize, Listener>,
    /// Since when some node has had none.
    deaf_since: Option<Instant>,
}

struct Listener {
    kind: FeedKind,
    address: String,
    /// The node's count of changes when it began, if the node says.
    first_changes: Option<u64>,
    silencers: [u64; 2],
    flags: Arc<Flags>,
}

fn changes(status: &Status) -> Option<u64> {
    status.write_mark().map(|(changes, _)| changes)
}

/// How often a node has run the commands that can keep changes out of its events.
fn silencers(status: &Status) -> [u64; 2] {
    ["config|set", "debug"].map(|command| status.calls(command))
}

#[derive(Default)]
struct Flags {
    /// Set by either side. It changes only under the backlog's lock.
    has_ended: AtomicBool,
    has_had_news: AtomicBool,
}

impl Listeners {
    pub fn new(follow: &Follow, filter: &Filter) -> Self {
        *follow.backlog() = Backlog::default();
        Self {
            follow: follow.clone(),
            filter: filter.clone().into(),
            by_node: BTreeMap::new(),
            deaf_since: None,
        }
    }

    /// Listens to the nodes of `layout` and no others. Returns whether any may have had changes unheard.
    pub fn align(&mut self, remote: &mut Remote, layout: &Layout) -> Result<bool, Error> {
        for (node, listener) in std::mem::take(&mut self.by_node) {
            let is_wanted =
                layout.shards.iter().any(|shard| (shard.node, &shard.address) == (node, &listener.address));
            if is_wanted && !listener.flags.has_ended.load(Ordering::SeqCst) {
                self.by_node.insert(node, listener);
            } else {
                self.end(node, &listener);
            }
        }
        let mut has_missed = false;
        for shard in &layout.shards {
            if let Some(listener) = self.by_node.get_mut(&shard.node) {
                listener.check(remote, shard.node, changes(&shard.status))?;
                let silencers = silencers(&shard.status);
                has_missed |= std::mem::replace(&mut listener.silencers, silencers) != silencers
                    && listener.kind == FeedKind::Events;
                continue;
            }
            has_missed = true;
            match remote.open_feed(shard.node) {
                Ok(feed) => self.start(feed, shard)?,
                Err(error) => {
                    let since = *self.deaf_since.get_or_insert_with(Instant::now);
                    if !error.is_about_reach() || since.elapsed() > remote.router.timeout() {
                        return Err(error);
                    }
                }
            }
        }
        if self.by_node.len() == layout.shards.len() {
            self.deaf_since = None;
        }
        Ok(has_missed)
    }

    fn start(&mut self, feed: Feed, shard: &Shard) -> Result<(), Error> {
        let node = shard.node;
        let listener = Listener {
            kind: feed.kind,
            address: shard.address.clone(),
            first_changes: changes(&shard.status),
            silencers: silencers(&shard.status),
            flags: Arc::default(),
        };
        let task = Task {
            follow: self.follow.clone(),
            filter: Arc::clone(&self.filter),
            flags: Arc::clone(&listener.flags),
            node,
        };
        self.follow.backlog().hear_until(node, Instant::now());
        self.by_node.insert(node, listener);
        let spawned = thread::Builder::new().name("snapdict-feed".into()).spawn(move || task.run(feed));
        spawned.map(drop).map_err(|error| {
            Error::new(ErrorKind::Connection, format!("no thread could be started to listen: {error}"))
        })
    }

    /// Its thread goes after its next round trip, and nobody waits for that.
    fn end(&self, node: usize, listener: &Listener) {
        let mut backlog = self.follow.backlog();
        listener.flags.has_ended.store(true, Ordering::SeqCst);
        backlog.forget_node(node);
    }

    pub fn any_is(&self, kind: FeedKind) -> bool {
        self.by_node.values().any(|listener| listener.kind == kind)
    }

    /// Waits until every change so far is in the backlog. Returns `false` if some never will be.
    pub fn catch_up(&self) -> bool {
        let now = Instant::now();
        loop {
            let backlog = self.follow.backlog();
            if backlog.has_gap() || self.deaf_since.is_some() {
                return false;
            }
            if backlog.has_heard_until(now) {
                return true;
            }
            drop(backlog);
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        for (node, listener) in &self.by_node {
            self.end(*node, listener);
        }
    }
}

impl Listener {
    /// Fails if its node turns out to send no events. `changes` is the node's count of them.
    fn check(&self, remote: &mut Remote, node: usize, changes: Option<u64>) -> Result<(), Error> {
        let is_written = changes
            .zip(self.first_changes)
            .is_some_and(|(now, first)| now.saturating_sub(first) >= TELLING_WRITES);
        match self.kind {
            FeedKind::Events => remote.require_events(node),
            FeedKind::UnconfirmedEvents if is_written && !self.has_news_soon() => Err(no_feed(
                &self.address,
                "it refuses tracking, and has sent no keyspace event for any write",
            )),
            _ => Ok(()),
        }
    }

    /// The first events may still be on their way.
    fn has_news_soon(&self) -> bool {
        (0..100).any(|_| {
            let has_news = self.flags.has_had_news.load(Ordering::SeqCst);
            if !has_news {
                thread::sleep(POLL_INTERVAL);
            }
            has_news
        })
    }
}

/// The thread's side of a [`Listener`].
struct Task {
    follow: Follow,
    filter: Arc<Filter>,
    flags: Arc<Flags>,
    node: usize,
}

impl Task {
    fn run(self, mut feed: Feed) {
        let mut asked_before = None;
        loop {
            let asked_at = Instant::now();
            let outcome = feed.poll(|news| self.hear(news, asked_at));
            let mut backlog = self.follow.backlog();
            if self.flags.has_ended.load(Ordering::SeqCst) {
                return;
            }
            if outcome.is_err() {
                self.flags.has_ended.store(true, Ordering::SeqCst);
                return backlog.lose_track("a connection to the source was lost");
            }
            // A server gathers names until the end of its round, so they can trail the first answer.
            if let Some(time) = asked_before.replace(asked_at) {
                backlog.hear_until(self.node, time);
            }
            drop(backlog);
            thread::sleep(POLL_INTERVAL);
        }
    }

    fn hear(&self, news: News, at: Instant) {
        self.flags.has_had_news.store(true, Ordering::Relaxed);
        match news {
            News::Flushed => self.follow.backlog().lose_track("the source was flushed"),
            News::Changed { db, name } => {
                let any_chosen = self.filter.databases.first().copied().unwrap_or(0);
                if self.filter.takes_name(db.unwrap_or(any_chosen), &name) {
                    self.follow.backlog().add(Change { db, name }, at);
                }
            }
        }
    }
}
