//! `snapdict migrate` and `snapdict diff` against real servers.

mod access;
mod changed_runs;
mod cluster;
mod conflicts;
mod destinations;
mod dialects;
mod failovers;
mod faults;
mod follow;
mod harm;
mod large_keys;
mod library;
mod mock;
mod modules;
mod old_checkpoints;
mod own_files;
mod proxy;
mod resuming;
mod scripts;
mod setups;
mod snapshot;
mod snapshot_doubts;
mod sources;
mod tls;
mod urls;
mod verdicts;

use std::fmt::Debug;
use std::process::{Child, Stdio};
use std::str::FromStr;
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{Contents, Release, Server, YEAR_2100_MS, assert_same};
use crate::support::{Outcome, command};

#[track_caller]
fn assert_equal(left: &Server, right: &Server) {
    assert_same(&Contents::read(left), &Contents::read(right));
}

/// Writes `count` short lists, which show any write that is made twice. Every third has a deadline.
fn add_lists(server: &Server, count: i64) {
    let mut pipe = redis::pipe();
    for n in 0..count {
        pipe.rpush(format!("list:{n}"), &[n, n + 1]);
        if n % 3 == 0 {
            pipe.pexpire_at(format!("list:{n}"), YEAR_2100_MS + n);
        }
    }
    pipe.exec(&mut server.connection()).unwrap();
}

fn tcp(release: Release) -> Server {
    Server::builder(release).tcp().start()
}

/// A server with `count` lists.
fn with_lists(release: Release, count: i64) -> Server {
    let server = tcp(release);
    add_lists(&server, count);
    server
}

/// A server that lacks these commands.
fn without(release: Release, commands: &[&str]) -> Server {
    let renames = commands.iter().flat_map(|command| ["--rename-command", command, ""]);
    Server::builder(release).tcp().args(renames).start()
}

/// The URL of a new user with these rights.
fn user_with(server: &Server, rights: &str) -> String {
    server.run(&format!("ACL SETUSER limited reset on >pw {rights}"));
    server.url().replace("//", "//limited:pw@")
}

fn info<T: FromStr<Err: Debug>>(server: &Server, field: &str) -> T {
    let text: String = server.query("INFO");
    text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap().parse().unwrap()
}

/// A replica that has all that `primary` has.
fn replica_of(primary: &Server) -> Server {
    let replica = tcp(primary.release());
    follow(&replica, primary);
    replica
}

fn follow(replica: &Server, primary: &Server) {
    // Otherwise the primary may take a second to count it.
    primary.run("CONFIG SET repl-diskless-sync no");
    replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until_in_step(primary, replica);
}

fn wait_until_in_step(primary: &Server, replica: &Server) {
    wait_until("the replica is in step", || {
        let is_counted = format!("port={},state=online", replica.port());
        primary.query::<String>("INFO replication").contains(&is_counted)
            && info::<String>(replica, "master_link_status") == "up"
            && info::<u64>(replica, "master_repl_offset") >= info(primary, "master_repl_offset")
    });
}

/// Sets `maxmemory` so that this many bytes are free.
fn leave_room(server: &Server, bytes: u64, policy: &str) {
    server.run(&format!("CONFIG SET maxmemory-policy {policy}"));
    // The first use of a command allocates its statistics.
    info::<u64>(server, "used_memory");
    server.run(&format!("CONFIG SET maxmemory {}", info::<u64>(server, "used_memory") + bytes));
}

fn add_noise(server: &Server, prefix: &str, count: usize, length: usize) {
    let text = noise(0, length);
    let mut pipe = redis::pipe();
    for n in 0..count {
        pipe.set(format!("{prefix}:{n}"), &text);
    }
    pipe.exec(&mut server.connection()).unwrap();
}

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('f', function() return 1 end)";

/// Text that does not compress.
fn noise(seed: usize, length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed as u64);
    (0..length).map(|_| random.alphanumeric()).collect()
}

fn size(server: &Server) -> u64 {
    server.query("DBSIZE")
}

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "still waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A migration in the background. Dropping it sends `SIGKILL`.
struct Running(Child);

impl Running {
    fn start(args: &[&str]) -> Self {
        Self(command().arg("migrate").args(args).stdout(Stdio::null()).spawn().unwrap())
    }

    #[track_caller]
    fn wait_until(&mut self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_until(what, || {
            assert_eq!(self.0.try_wait().unwrap(), None, "the migration ended before {what}");
            holds()
        });
    }

    #[track_caller]
    fn kill_when(mut self, what: &str, holds: impl FnMut() -> bool) {
        self.wait_until(what, holds);
    }

    fn status(mut self) -> Option<i32> {
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn migrate(args: &[&str]) -> Outcome {
    crate::support::run(["migrate"].iter().chain(args))
}

/// A path in the server's directory, as text.
fn scratch(server: &Server, name: &str) -> String {
    server.directory().join(name).to_str().unwrap().to_owned()
}

fn saved(server: &Server) -> String {
    server.save().to_str().unwrap().to_owned()
}
