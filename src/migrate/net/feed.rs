//! A connection on which one node names the keys that change.
//!
//! Client tracking is set up for the connection alone, and keyspace events are used only as they
//! are found, so no setting of the server changes.

use super::link::Link;
use super::{Command, Remote, Reply, ReplyExt, unexpected};
use crate::migrate::{Error, ErrorKind};

const TRACKING_CHANNEL: &str = "__redis__:invalidate";
/// The classes of event that `A` stands for in every release.
const EVENT_CLASSES: &str = "g$lshzxet";

/// How a node tells of changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::migrate) enum FeedKind {
    Tracking,
    Events,
    /// It does not say whether its events are on.
    UnconfirmedEvents,
}

pub(in crate::migrate) enum News {
    /// Tracking does not say in which database.
    Changed {
        db: Option<u32>,
        name: Vec<u8>,
    },
    Flushed,
}

pub(in crate::migrate) struct Feed {
    link: Link,
    address: String,
    pub kind: FeedKind,
}

/// What a node says of its `notify-keyspace-events`.
enum EventSetting {
    /// It publishes every change on the channels of this pattern.
    On(&'static str),
    Off,
    Hidden,
}

impl Remote {
    /// Subscribes to a node. Every change that it makes from now on is in the feed.
    pub fn open_feed(&mut self, node: usize) -> Result<Feed, Error> {
        let address = self.router.topology.address(node);
        let mut link = self.router.open_link(node)?;
        let Err(no_tracking) = track(&mut link, &address)? else {
            return Ok(Feed { link, address, kind: FeedKind::Tracking });
        };
        let lack =
            |no_events: &str| no_feed(&address, &format!("tracking gives: {no_tracking}; {no_events}"));
        let (kind, channels) = match self.event_setting(node)? {
            EventSetting::On(channels) => (FeedKind::Events, channels),
            EventSetting::Hidden => (FeedKind::UnconfirmedEvents, "__key*@*__:*"),
            EventSetting::Off => return Err(lack("keyspace events are off for some writes")),
        };
        let mut link = self.router.open_link(node)?;
        match attempt(&mut link, &address, &Command::new("PSUBSCRIBE").arg(channels))? {
            Ok(_) => Ok(Feed { link, address, kind }),
            Err(refusal) => Err(lack(&format!("subscribing to keyspace events gives: {refusal}"))),
        }
    }

    /// Fails if a node whose events were on has had them turned off.
    pub fn require_events(&mut self, node: usize) -> Result<(), Error> {
        match self.event_setting(node)? {
            EventSetting::Off => {
                Err(no_feed(&self.router.topology.address(node), "its keyspace events were turned off"))
            }
            _ => Ok(()),
        }
    }

    fn event_setting(&mut self, node: usize) -> Result<EventSetting, Error> {
        let reply = self.ask(node, "CONFIG GET notify-keyspace-events")?;
        let Some(flags) = reply.property("notify-keyspace-events").and_then(ReplyExt::text) else {
            return Ok(EventSetting::Hidden);
        };
        let has_all = flags.contains('A') || EVENT_CLASSES.chars().all(|class| flags.contains(class));
        Ok(if has_all && flags.contains('E') {
            EventSetting::On("__keyevent@*__:*")
        } else if has_all && flags.contains('K') {
            EventSetting::On("__keyspace@*__:*")
        } else {
            EventSetting::Off
        })
    }
}

/// The error for a node that does not tell of changes.
pub(in crate::migrate) fn no_feed(address: &str, cause: &str) -> Error {
    let message = format!(
        "{address}: it does not tell which keys change: {cause}\n\
         Give the user `+client|id +client|tracking +subscribe &{TRACKING_CHANNEL}`, \
         or set notify-keyspace-events to AE and give it `+psubscribe &*`."
    );
    Error::new(ErrorKind::Refused, message)
}

/// Turns tracking on. The inner error is the node's refusal.
fn track(link: &mut Link, address: &str) -> Result<Result<(), String>, Error> {
    let id = match attempt(link, address, &Command::new("CLIENT ID"))? {
        Ok(id) => id.integer().ok_or_else(|| unexpected(address, "CLIENT ID"))?,
        Err(refusal) => return Ok(Err(refusal)),
    };
    let tracking = Command::new("CLIENT TRACKING on BCAST REDIRECT").number(id);
    if let Err(refusal) = attempt(link, address, &tracking)? {
        return Ok(Err(refusal));
    }
    Ok(attempt(link, address, &Command::new("SUBSCRIBE").arg(TRACKING_CHANNEL))?.map(drop))
}

/// The inner error is a refusal that waiting would not cure.
fn attempt(link: &mut Link, address: &str, command: &Command) -> Result<Result<Reply, String>, Error> {
    let reply = link.call(command)?;
    match reply.error_text() {
        Some(text) if reply.is_temporary() => {
            Err(Error::new(ErrorKind::Timeout, format!("{address}: {text}")))
        }
        Some(text) => Ok(Err(text)),
        None => Ok(Ok(reply)),
    }
}

impl Feed {
    /// Makes a round trip, and gives `hear` all that the node has sent before its answer.
    pub fn poll(&mut self, mut hear: impl FnMut(News)) -> Result<(), Error> {
        self.link.send(&Command::new("PING"))?;
        self.link.flush()?;
        loop {
            let items = match self.link.receive()? {
                Reply::Array(items) if items.first().and_then(ReplyExt::text) != Some("pong") => items,
                // A refusal of `PING` marks its place as well as an answer does.
                _ => return Ok(()),
            };
            read_message(items, &mut hear).ok_or_else(|| unexpected(&self.address, "SUBSCRIBE"))?;
        }
    }
}

fn read_message(mut items: Vec<Reply>, hear: &mut impl FnMut(News)) -> Option<()> {
    let content = items.pop()?;
    let channel = items.last()?.bytes()?;
    match (items.first()?.text()?, content) {
        ("message", Reply::Null | Reply::NullArray) => hear(News::Flushed),
        ("message", Reply::Array(names)) => {
            for name in names {
                let Reply::Bulk(name) = name else { return None };
                hear(News::Changed { db: None, name });
            }
        }
        ("message", Reply::Bulk(name)) => hear(News::Changed { db: None, name }),
        // Any client can publish on a channel that fits the pattern and is no event's.
        ("pmessage", Reply::Bulk(content)) => {
            if let Some(news) = read_event(channel, content) {
                hear(news);
            }
        }
        _ => return None,
    }
    Some(())
}

fn read_event(channel: &[u8], content: Vec<u8>) -> Option<News> {
    let keyspace = channel.strip_prefix(b"__keyspace@");
    let rest = keyspace.or(channel.strip_prefix(b"__keyevent@"))?;
    let (digits, rest) = rest.split_at(rest.iter().position(|byte| *byte == b'_')?);
    let rest = rest.strip_prefix(b"__:")?;
    let db = str::from_utf8(digits).ok()?.parse().ok()?;
    Some(News::Changed { db: Some(db), name: if keyspace.is_some() { rest.to_vec() } else { content } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_gives_its_database_and_name_on_either_channel() {
        let read = |channel: &str, content: &str| match read_event(channel.as_bytes(), content.into())? {
            News::Changed { db, name } => Some((db?, String::from_utf8(name).unwrap())),
            News::Flushed => None,
        };
        assert_eq!(read("__keyevent@12__:set", "a__:b"), Some((12, "a__:b".to_owned())));
        assert_eq!(read("__keyspace@0__:a__:b", "set"), Some((0, "a__:b".to_owned())));
        assert_eq!(read("__keyspace@0__:", "set"), Some((0, String::new())));
        for channel in ["__keyevent@x__:set", "__keyevent@1", "__keys@1__:a", "__keyspace@1_:a"] {
            assert_eq!(read(channel, "a"), None);
        }
    }
}
