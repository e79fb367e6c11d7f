//! Talking to a server or a cluster as if it were one keyspace.
//!
//! A `Link` is one connection. The `Router` pipelines commands over a link to each node, and deals
//! with redirects and dropped connections. A `Remote` adds what we know about the servers.

mod fetch;
mod layout;
mod link;
mod remote;
mod reply;
mod request;
mod router;
mod socket;
mod tls;

pub(super) use crate::resp::{Command, Reply};
pub(super) use fetch::Dump;
pub(super) use layout::Layout;
pub(super) use remote::Remote;
pub(super) use reply::{ReplyExt, unexpected};
pub(super) use request::Request;
