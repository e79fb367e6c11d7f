//! `snapdict migrate --follow`, with writers that run and servers that fail.

mod feeds;
mod finishing;
mod ownership;
mod upheavals;
mod workloads;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::*;
use crate::serve::workload::{Words, Workload, name};

/// A followed migration in the background. Dropping it sends `SIGKILL`.
struct Following {
    running: Running,
    output: TempDir,
    invocation: String,
}

impl Following {
    fn start(args: &[&str]) -> Self {
        let output = TempDir::new().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let mut command = command();
        command.args(["migrate", "--follow", "--progress-interval", "0.05"]).args(args);
        let child = command.stdout(file("out")).stderr(file("err")).spawn().unwrap();
        Self { running: Running(child), invocation: format!("{command:?}"), output }
    }

    /// One that has done its first copy.
    #[track_caller]
    fn in_step(args: &[&str]) -> Self {
        let mut following = Self::start(args);
        following.wait_for("note: in step");
        following
    }

    /// All but the lines of progress, of which only the last is kept.
    fn stderr(&self) -> String {
        let text = fs::read_to_string(self.output.path().join("err")).unwrap();
        let (progress, rest): (Vec<_>, Vec<_>) = text.lines().partition(|line| line.starts_with("progress"));
        [&rest[..], progress.last().copied().as_slice()].concat().join("\n")
    }

    #[track_caller]
    fn wait_until(&mut self, what: &str, mut holds: impl FnMut(&Self) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while !holds(self) {
            let is_waiting = self.running.0.try_wait().unwrap().is_none() && Instant::now() < deadline;
            assert!(is_waiting || holds(self), "it never came that {what}:\n{}", self.stderr());
            thread::sleep(Duration::from_millis(5));
        }
    }

    #[track_caller]
    fn wait_for(&mut self, text: &str) {
        self.wait_until(text, |this| this.stderr().contains(text));
    }

    /// Waits, with no finishing, until the reply to `line` is this number.
    #[track_caller]
    fn wait_for_reply(&mut self, server: &Server, line: &str, number: i64) {
        self.wait_until(line, |_| server.query::<Option<i64>>(line) == Some(number));
    }

    fn signal(&self) {
        kill_process(Pid::from_child(&self.running.0), Signal::TERM).unwrap();
    }

    fn finish(self) -> Outcome {
        self.signal();
        self.outcome()
    }

    /// Waits for it to end by itself.
    #[track_caller]
    fn outcome(mut self) -> Outcome {
        let deadline = Instant::now() + Duration::from_secs(120);
        while self.running.0.try_wait().unwrap().is_none() {
            assert!(Instant::now() < deadline, "it goes on:\n{}", self.stderr());
            thread::sleep(Duration::from_millis(5));
        }
        let status = self.running.0.wait().unwrap().code();
        let stdout = fs::read(self.output.path().join("out")).unwrap();
        Outcome::of(self.invocation.clone(), status, stdout, self.stderr())
    }
}

/// What the commands of the differential test leave out.
const MORE_TEMPLATES: &str = "
spop <set> [<small>]; xadd <stream> * <val> <val>; xadd <stream> maxlen ~ <small> * <val> <val>
xdelex <stream> [keepref|delref|acked] ids 2 <id> <id>; xackdel <stream> <group> [keepref|delref|acked] ids 2 <id> <id>";

const SCRIPT: &str = "redis.call('incr', KEYS[1]) redis.call('rpush', KEYS[2], redis.call('get', KEYS[1]))";

/// A thread that writes a seeded workload of every type until it is stopped.
struct Writers {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Writers {
    /// Each command goes to all the `servers`. In a cluster, the one with its keys runs it.
    fn start<'s>(servers: impl IntoIterator<Item = &'s Server>, seed: u64) -> Self {
        let sockets: Vec<PathBuf> = servers.into_iter().map(Server::socket).collect();
        let stop = Arc::new(AtomicBool::new(false));
        let is_stopped = Arc::clone(&stop);
        let thread = thread::spawn(move || {
            let mut workloads = [Workload::new(seed), Workload::of(MORE_TEMPLATES, "", seed)];
            let mut random = fastrand::Rng::with_seed(seed);
            const LEAST_ROUNDS: u32 = 40;
            for round in 0.. {
                if round >= LEAST_ROUNDS && is_stopped.load(SeqCst) {
                    break;
                }
                let requests = round_of_writes(&mut workloads, &mut random);
                for socket in &sockets {
                    // A server may have been killed.
                    send(socket, &requests).ok();
                }
                thread::sleep(Duration::from_millis(10));
            }
        });
        Self { stop, thread }
    }

    fn stop(self) {
        self.stop.store(true, SeqCst);
        self.thread.join().unwrap();
    }
}

fn round_of_writes([all, more]: &mut [Workload; 2], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut commands: Vec<Words> = (0..60).map(|_| all.next_whole()).chain([more.next_whole()]).collect();
    // These leave streams that a server refuses to load, or deadlines that only some releases hold.
    commands.retain(|words| {
        let is_extreme = words.iter().any(|word| word.len() > 17 && word.contains(&b'9') && word.len() < 22);
        !is_extreme
            && name(words, 0) != "xsetid"
            && !(1..words.len()).any(|at| name(words, at) == "entriesread")
    });
    // It has all keys compared, which would make up for any change that was missed.
    commands.retain(|words| name(words, 0) != "swapdb");
    // Only Valkey knows this name.
    commands.retain(|words| !words.iter().any(|word| String::from_utf8_lossy(word).contains("server.")));
    let mut number = || random.u32(..300);
    let mut lines = vec!["EXEC".to_owned(), "SELECT 0".to_owned()];
    for _ in 0..10 {
        let (tag, other) = (number(), number());
        lines.push(format!("SET {{{tag}}}a {other}"));
        lines.push(format!("RENAME {{{other}}}a {{{other}}}b"));
        lines.push(format!("DEL {{{}}}b", number()));
    }
    let tag = number();
    lines.extend(
        ["MULTI", &format!("HINCRBY {{{tag}}}h n 1"), &format!("SADD {{{tag}}}s {}", number()), "EXEC"]
            .map(String::from),
    );
    commands.extend(lines.iter().map(|line| line.split(' ').map(Into::into).collect()));
    commands
        .push(["EVAL", SCRIPT, "2", &format!("{{{tag}}}n"), &format!("{{{tag}}}l")].map(Into::into).to_vec());
    commands.iter().flat_map(|words| redis::Cmd::new().arg(words).get_packed_command()).collect()
}

/// Has the server run the commands, whatever its replies.
fn send(socket: &Path, requests: &[u8]) -> io::Result<u64> {
    let mut connection = UnixStream::connect(socket)?;
    connection.write_all(&[requests, b"QUIT\r\n"].concat())?;
    io::copy(&mut connection, &mut io::sink())
}

/// A source with 500 lists, and an empty destination.
fn pair() -> (Server, Server) {
    (with_lists(Release::Redis74, 500), tcp(Release::Valkey91))
}
