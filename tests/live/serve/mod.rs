//! `snapdict serve` against real clients, with Valkey 9.1 as the judge of its replies.

mod clients;
mod compare;
mod differential;
mod examples;
mod migration;
pub mod workload;

use std::net::TcpStream;

use crate::harness::{Release, Server};
use crate::support::served::Served;
use crate::support::wire::Client;

fn valkey() -> Server {
    Server::builder(Release::Valkey91).tcp().start()
}

fn client_of(server: &Server) -> Client {
    Client::new(TcpStream::connect(("127.0.0.1", server.port())).unwrap())
}

/// Stops `served`, and loads the file that it leaves into Valkey.
fn reloaded(served: &mut Served) -> Server {
    served.client().run("SAVE");
    served.stop();
    Server::load(Release::Valkey91, &served.file)
}
