//! A `snapdict serve` process on a free loopback port.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::command;
use super::wire::Client;

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "the condition never held");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub struct Served {
    /// Unless it was given, it lies alone in its directory.
    pub file: PathBuf,
    pub port: u16,
    process: Child,
    scratch: TempDir,
}

impl Served {
    /// Serves a file that does not exist yet.
    pub fn empty(options: &[&str]) -> Self {
        Self::start(None, options)
    }

    pub fn copy_of(original: impl AsRef<Path>, options: &[&str]) -> Self {
        Self::start(Some(original.as_ref()), options)
    }

    /// Serves the file or directory at `path`.
    pub fn at(path: &Path, options: &[&str]) -> Self {
        Self::spawn(command(), path.to_owned(), TempDir::new().unwrap(), options)
    }

    /// The same, after a shell has run `limits`.
    pub fn limited(limits: &str, path: &Path, options: &[&str]) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{limits}; exec \"$@\""), "sh"]).arg(command().get_program());
        Self::spawn(shell, path.to_owned(), TempDir::new().unwrap(), options)
    }

    fn start(original: Option<&Path>, options: &[&str]) -> Self {
        let scratch = TempDir::new().unwrap();
        let file = scratch.path().join("data/served.rdb");
        fs::create_dir(scratch.path().join("data")).unwrap();
        original.map(|original| fs::copy(original, &file).unwrap());
        Self::spawn(command(), file, scratch, options)
    }

    fn spawn(mut serve: Command, file: PathBuf, scratch: TempDir, options: &[&str]) -> Self {
        serve.args(["serve", "--port", "0"]).arg(&file).args(options).env_remove("SNAPDICT_PASSWORD");
        let process = serve.stderr(File::create(scratch.path().join("log")).unwrap()).spawn().unwrap();
        let mut served = Self { file, port: 0, process, scratch };
        eventually(|| {
            assert!(served.process.try_wait().unwrap().is_none(), "{}", served.log());
            let log = served.log();
            let line = log.split_once("listening on 127.0.0.1:").and_then(|(_, rest)| rest.split_once('\n'));
            line.map(|(port, _)| served.port = port.parse().unwrap()).is_some()
        });
        served
    }

    pub fn client(&self) -> Client {
        Client::new(TcpStream::connect(("127.0.0.1", self.port)).unwrap())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.path().join("log")).unwrap()
    }

    /// Sends a signal such as `TERM`.
    pub fn signal(&self, name: &str) {
        let line = format!("kill -s {name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    pub fn resident_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let kilobytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
        kilobytes.unwrap().trim().parse::<u64>().unwrap() * 1024
    }

    pub fn wait(&mut self) -> Option<i32> {
        eventually(|| self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap().code()
    }

    pub fn stop(&mut self) {
        self.signal("TERM");
        assert_eq!(self.wait(), Some(0), "{}", self.log());
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{:.4000}", self.log());
        }
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
