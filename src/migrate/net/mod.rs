//! Talking to a server or a cluster as if it were one keyspace.
//!
//! A `Link` is one connection. The `Router` pipelines commands over a link to each node, and deals
//! with redirects and dropped connections. A `Remote` adds what we know about the servers.
//!
//! Only a reply that says so means "there is nothing". One that is refused, empty or of the wrong
//! shape becomes an error, or an `Option` that the caller must deal with.

mod catalogue;
mod clock;
mod feed;
mod fetch;
mod headroom;
mod layout;
mod link;
mod node;
mod psync;
mod remote;
mod reply;
mod request;
mod router;
mod socket;
mod status;
mod storage;
mod succession;
mod tls;
mod topology;
mod trust;

pub(super) use catalogue::{Libraries, stuck_scan};
pub(super) use clock::Clock;
pub(super) use feed::{Feed, FeedKind, News, no_feed};
pub(super) use fetch::{Dump, Fetched};
pub(super) use layout::{Layout, Shard};
pub(super) use psync::{Framing, Moment, SyncConnector, SyncLink};
pub(super) use remote::Remote;
pub(super) use reply::{ReplyExt, unexpected};
pub(super) use request::Request;
pub(super) use status::Status;
pub(super) use storage::Storage;
pub(super) use succession::Standing;

pub(super) use crate::resp::{Command, Reply};
