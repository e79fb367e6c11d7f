//! Restarts, failovers, evictions and refusals at random. A run may fail, but must not lie.
//!
//! A seed fixes the faults, and after how many commands each strikes. `SNAPDICT_FAULT_SEEDS`, such
//! as `100..400`, chooses other seeds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;

use fastrand::Rng;

use super::mock::{Action, Mock, reply};
use super::*;
use crate::harness::call;

const KEYS: i64 = 150;

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// It comes back with what it last saved, which may be nothing.
    Restart,
    SaveAndRestart,
    /// The address passes to a server that has what this one had at its last save.
    FailOver,
    Evict,
    Flush,
    Save,
    HangUp,
    LoseReply,
    Answer(&'static str),
}

const FAULTS: [Fault; 20] = [
    Fault::Restart,
    Fault::Restart,
    Fault::SaveAndRestart,
    Fault::FailOver,
    Fault::FailOver,
    Fault::Evict,
    Fault::Flush,
    Fault::Save,
    Fault::HangUp,
    Fault::LoseReply,
    Fault::LoseReply,
    Fault::Answer("-BUSY Redis is busy running a script."),
    Fault::Answer("-LOADING Redis is loading the dataset in memory"),
    Fault::Answer("-NOPERM this user has no permissions to run the command"),
    Fault::Answer("-OOM command not allowed when used memory > 'maxmemory'."),
    Fault::Answer("-READONLY You can't write against a read only replica."),
    Fault::Answer("-ERR unknown command"),
    Fault::Answer("-ERR something went wrong"),
    Fault::Answer("$-1"),
    Fault::Answer("*0"),
];

/// A server behind an address that faults strike at.
struct Victim {
    server: Server,
    mock: Mock,
}

impl Victim {
    fn new(server: Server) -> Self {
        Self { mock: Mock::before(&server), server }
    }

    fn suffer(&mut self, fault: Fault) -> Action {
        match fault {
            Fault::Restart => self.server.restart(),
            Fault::SaveAndRestart => {
                self.server.save();
                self.server.restart();
            }
            Fault::FailOver => {
                let dump = self.server.directory().join("dump.rdb");
                let release = self.server.release();
                self.server =
                    if dump.exists() { Server::load(release, dump) } else { Server::start(release) };
                self.mock.switch_to(&self.server);
            }
            Fault::Evict => {
                for setting in ["maxmemory-policy volatile-random", "maxmemory 1", "maxmemory 0"] {
                    self.server.run(&format!("CONFIG SET {setting}"));
                }
            }
            Fault::Flush => _ = self.server.run("FLUSHDB"),
            Fault::Save => _ = self.server.save(),
            Fault::HangUp => return Action::HangUp,
            Fault::LoseReply => return Action::LoseReply,
            Fault::Answer(text) => return reply(text),
        }
        Action::Pass
    }
}

/// Keys in two databases, some with deadlines, two that go in pieces, and a function library.
fn dataset() -> Server {
    let server = with_lists(Release::Redis74, KEYS);
    for n in 0..20 {
        server.run(&format!("MOVE list:{n} 2"));
    }
    call!(server.connection(), "RPUSH", "big", (0..100).map(|n| noise(n, 100)).collect::<Vec<_>>());
    for n in 1..40 {
        server.run(&format!("XADD stream {n}-0 text {}", noise(n, 100)));
    }
    call!(server.connection(), "FUNCTION", "LOAD", LIBRARY);
    server
}

/// Returns the exit status, and how many faults struck.
fn run_with_faults(seed: u64, dump: &str, expected: &Contents) -> (Option<i32>, usize) {
    let mut random = Rng::with_seed(seed);
    let source = Server::load(Release::Redis74, dump);
    if random.bool() {
        // A restart or a failover now brings back nothing.
        std::fs::remove_file(source.directory().join("dump.rdb")).unwrap();
    }
    let destination = Server::start(*random.choice(&[Release::Redis74, Release::Valkey91]).unwrap());
    let mut victims = [source, destination].map(Victim::new);

    let reads_file = random.u8(..4) == 0;
    let from = if reads_file { dump.to_owned() } else { victims[0].mock.url() };
    let directory = tempfile::tempdir().unwrap();
    let checkpoint = directory.path().join("checkpoint");
    let to = victims[1].mock.url();
    let mut args = vec![&from[..], &to, "--max-bulk-len", "2kb"];
    args.extend(["--on-conflict", random.choice(["fail", "skip", "replace"]).unwrap()]);
    args.extend((random.u8(..3) == 0).then_some("--verify"));
    let resumes = random.bool();
    if resumes {
        args.extend(["--checkpoint", checkpoint.to_str().unwrap()]);
    }

    // The mocks ask this thread what to do, since it owns the servers.
    let (asks, questions) = mpsc::channel();
    let mut plan = Vec::new();
    for _ in 0..random.usize(1..=4) {
        let side = usize::from(reads_file || random.bool());
        let fault = *random.choice(&FAULTS).unwrap();
        // What a source loses before a run first sees its keys, no run can know of.
        let start = if side == 0 && !matches!(fault, Fault::Answer(_)) { "MEMORY" } else { "PING" };
        let commands = random.u64(..if side == 0 { 4 * KEYS as u64 } else { 3 * KEYS as u64 / 2 });
        let counted = AtomicU64::new(0);
        let asks = asks.clone();
        victims[side].mock.add_rule(move |words| {
            if (words[0] == start || counted.load(SeqCst) > 0) && counted.fetch_add(1, SeqCst) == commands {
                let (answers, answer) = mpsc::channel();
                asks.send((side, fault, answers)).ok();
                return answer.recv().unwrap_or(Action::HangUp);
            }
            Action::Pass
        });
        plan.push((side, fault, commands));
    }

    let mut struck = 0;
    let mut status = None;
    for attempt in 0..if resumes { 2 } else { 1 } {
        let outcome = thread::scope(|scope| {
            let running = scope.spawn(|| migrate(&args));
            while !running.is_finished() {
                let Ok((side, fault, answers)) = questions.recv_timeout(Duration::from_millis(5)) else {
                    continue;
                };
                answers.send(victims[side].suffer(fault)).ok();
                struck += 1;
            }
            running.join().unwrap()
        });
        status = outcome.status;
        let context = format!("seed {seed}, attempt {attempt}, faults {plan:?}\n{args:?}\n{outcome}");
        assert!(matches!(status, Some(0..=2)), "{context}");
        if status == Some(0) {
            assert!(
                Contents::read(&victims[1].server) == *expected,
                "success with keys missing or wrong: {context}"
            );
            break;
        }
        // A user who has been told of it, and runs again, asks for what is left.
        if Contents::read(&victims[0].server) != *expected {
            break;
        }
    }
    (status, struck)
}

#[test]
fn success_means_that_every_key_arrived_whatever_goes_wrong() {
    let seeds = std::env::var("SNAPDICT_FAULT_SEEDS").unwrap_or_else(|_| "0..40".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let original = dataset();
    let expected = Contents::read(&original);
    let dump = saved(&original);
    let mut survived = 0;
    let mut failed = 0;
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let (status, struck) = run_with_faults(seed, &dump, &expected);
        survived += usize::from(status == Some(0) && struck > 0);
        failed += usize::from(status != Some(0));
        assert!(status == Some(0) || struck > 0, "seed {seed} failed with no fault");
    }
    println!("{survived} runs survived their faults, and {failed} failed");
    // Failing always would be honest too.
    assert!(survived > failed && failed > 0, "{survived} survived, {failed} failed");
}
