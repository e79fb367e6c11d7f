//! `snapdict migrate` and `snapdict diff` against real servers.

mod access;
mod cluster;
mod conflicts;
mod dialects;
mod large_keys;
mod library;
mod proxy;
mod resuming;

use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{Contents, Server, YEAR_2100_MS, assert_same};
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
