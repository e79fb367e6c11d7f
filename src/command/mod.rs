//! Redis commands on a [`Store`](crate::Store), with the replies and error texts of Valkey 9.1.
//!
//! ```
//! use snapdict::Store;
//! use snapdict::command::{Engine, Reply, Session, split_line};
//!
//! let mut engine = Engine::new(Store::new());
//! let mut session = Session::new();
//! engine.execute(&mut session, &["RPUSH", "jobs", "resize", "upload"]);
//! let reply = engine.execute(&mut session, &split_line(b"LINDEX 'jobs' -1")?);
//! assert_eq!(reply, Reply::Bulk(b"upload".to_vec()));
//! assert_eq!(engine.store().db(0).list("jobs")?.len(), 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An [`Engine`] holds the store, and each client has a [`Session`]. Nothing here opens a file or a
//! socket: `SAVE` and `MIGRATE` go through a [`Host`].

mod arguments;
mod context;
mod dispatcher;
mod engine;
mod handlers;
mod host;
mod key_names;
mod line;
mod manual;
mod refusal;
mod replay;
mod replayer;
mod reply;
mod session;
mod table;

pub(crate) use dispatcher::Dispatcher;
#[cfg(feature = "server")]
pub(crate) use dispatcher::Password;
pub use engine::Engine;
pub(crate) use host::Isolated;
pub use host::{Connection, Host};
#[cfg(feature = "tools")]
pub(crate) use key_names::key_names;
pub use line::{UnbalancedQuotes, split_line};
pub(crate) use replayer::{Replayer, Shortfall};
pub use reply::{Protocol, Reply};
pub use session::Session;
pub use table::Command;

pub use crate::resp::read_command;
