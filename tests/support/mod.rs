//! Fixture paths and a runner for the built command, shared by the test binaries.

#![allow(dead_code, reason = "each test binary uses its own part of this")]
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

pub mod random_writes;
pub mod served;
pub mod wire;

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fmt, fs, thread};

/// The servers that have a `<name>.rdb` and a `<name>.json` among the fixtures.
pub const SERVERS: [&str; 6] =
    ["redis-6.2", "redis-7.0", "redis-7.4", "redis-8.6", "valkey-8.1", "valkey-9.1"];

/// The seeds of a random test: `usual`, or those in `SNAPDICT_SEEDS=FROM..TO`.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("SNAPDICT_SEEDS") else { return usual };
    let (first, end) = text.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

/// The path of a file in `fixtures/`, as text so that it fits in a list of arguments.
#[track_caller]
pub fn fixture(name: &str) -> String {
    let path = format!("{}/fixtures/{name}", env!("CARGO_MANIFEST_DIR"));
    assert!(Path::new(&path).exists(), "there is no fixture {name}");
    path
}

/// Every RDB file in `fixtures/`, sorted.
pub fn all_fixtures() -> Vec<PathBuf> {
    files_in(&fixture(""), "rdb")
}

/// Every DUMP payload in `fixtures/payloads/`, sorted.
pub fn all_payloads() -> Vec<PathBuf> {
    files_in(&fixture("payloads"), "dump")
}

/// What `server` reported about the data in its fixture. `fixtures/README.md` gives the shape.
pub fn expected_contents(server: &str) -> serde_json::Value {
    serde_json::from_slice(&fs::read(fixture(&format!("{server}.json"))).unwrap()).unwrap()
}

fn files_in(directory: &str, extension: &str) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some(extension.as_ref()))
        .collect();
    assert!(!paths.is_empty(), "no .{extension} files in {directory}");
    paths.sort();
    paths
}

/// Runs the command with arguments of mixed types: `snapdict!("check", path).success()`.
#[allow(unused_macros, reason = "each test binary uses its own part of this")]
macro_rules! snapdict {
    ($($arg:expr),+ $(,)?) => {
        $crate::support::run([$(::std::convert::AsRef::<::std::ffi::OsStr>::as_ref(&$arg)),+])
    };
}
#[allow(unused_imports, reason = "each test binary uses its own part of this")]
pub(crate) use snapdict;

/// The built command, for a test that has to manage the process itself.
pub fn command() -> Command {
    Command::new(env!("CARGO_BIN_EXE_snapdict"))
}

/// Runs the command to its end with empty standard input.
pub fn run(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Outcome {
    run_with_stdin(args, b"")
}

/// Runs the command to its end, feeding it `stdin`.
pub fn run_with_stdin(args: impl IntoIterator<Item = impl AsRef<OsStr>>, stdin: impl AsRef<[u8]>) -> Outcome {
    let mut command = command();
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut pipe = child.stdin.take().unwrap();
    let input = stdin.as_ref();
    let output = thread::scope(|scope| {
        // The command may stop reading early, so a failed write is no failure of the test.
        scope.spawn(move || pipe.write_all(input));
        child.wait_with_output().unwrap()
    });
    Outcome {
        invocation: format!("{command:?}"),
        status: output.status.code(),
        stdout: output.stdout,
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

/// A finished run. The assertions chain, and show the whole run when they fail.
pub struct Outcome {
    invocation: String,
    /// `None` if a signal ended the process.
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    /// Of a process that the test has managed itself.
    #[allow(dead_code, reason = "each test binary uses its own part of this")]
    pub fn of(invocation: String, status: Option<i32>, stdout: Vec<u8>, stderr: String) -> Self {
        Self { invocation, status, stdout, stderr }
    }

    #[track_caller]
    pub fn success(self) -> Self {
        self.exits_with(0)
    }

    #[track_caller]
    pub fn exits_with(self, status: i32) -> Self {
        assert!(self.status == Some(status), "expected status {status}\n{self}");
        self
    }

    #[track_caller]
    pub fn stdout_is(self, expected: impl AsRef<[u8]>) -> Self {
        let expected = expected.as_ref();
        assert!(self.stdout == expected, "expected stdout \"{}\"\n{self}", expected.escape_ascii());
        self
    }

    #[track_caller]
    pub fn stdout_has(self, part: &str) -> Self {
        assert!(self.text().contains(part), "stdout lacks {part:?}\n{self}");
        self
    }

    #[track_caller]
    pub fn stderr_has(self, part: &str) -> Self {
        assert!(self.stderr.contains(part), "stderr lacks {part:?}\n{self}");
        self
    }

    #[track_caller]
    pub fn no_stderr(self) -> Self {
        assert!(self.stderr.is_empty(), "expected an empty stderr\n{self}");
        self
    }

    /// Standard output as text, with invalid UTF-8 replaced.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Standard output as one JSON document.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|error| panic!("{error}\n{self}"))
    }

    /// Standard output as one JSON document a line.
    #[track_caller]
    pub fn json_lines(&self) -> Vec<serde_json::Value> {
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}\n{self}"));
        self.text().lines().map(parse).collect()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\nstatus: {:?}", self.invocation, self.status)?;
        write!(f, "stdout: {:.2000}\nstderr: {:.4000}", self.text(), self.stderr)
    }
}
