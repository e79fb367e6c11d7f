//! A server process in a temporary directory.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use redis::{Connection, FromRedisValue, RedisResult};
use tempfile::TempDir;

use super::{Module, Release};

const PATIENCE: Duration = Duration::from_secs(120);
const PORT_ATTEMPTS: usize = 10;
const DUMP_FILE: &str = "dump.rdb";
const LOG_FILE: &str = "server.log";
const SOCKET_FILE: &str = "server.sock";

/// How to start a [`Server`].
#[must_use]
pub struct Builder {
    release: Release,
    tcp: bool,
    password: Option<String>,
    file: Option<PathBuf>,
    args: Vec<OsString>,
}

impl Builder {
    /// Listens on a free loopback port as well as on the Unix socket.
    pub fn tcp(mut self) -> Self {
        self.tcp = true;
        self
    }

    /// Starts as a cluster node that has no slots and no peers yet.
    pub fn cluster_node(self) -> Self {
        self.tcp().args(["--cluster-enabled", "yes"])
    }

    /// Requires a password, which the server's URLs then carry. It must need no URL escaping.
    pub fn password(mut self, password: &str) -> Self {
        self.password = Some(password.to_owned());
        self.args(["--requirepass", password])
    }

    /// Starts from a copy of an RDB file.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.file = Some(path.as_ref().to_owned());
        self
    }

    pub fn modules(mut self, modules: impl IntoIterator<Item = Module>) -> Self {
        assert!(self.release.has_modules(), "no modules for {}", self.release);
        for module in modules {
            self.args.extend(["--loadmodule".into(), module.path().into()]);
        }
        self
    }

    /// Adds command-line arguments, which override the defaults.
    pub fn args(mut self, args: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.args.extend(args.into_iter().map(Into::into));
        self
    }

    #[track_caller]
    pub fn start(self) -> Server {
        let release = self.release;
        match self.try_start() {
            Ok(server) => server,
            Err(log) => panic!("{release} did not start:\n{log}"),
        }
    }

    /// Gives the server's log if it exits while starting, as it does when it refuses a file.
    pub fn try_start(self) -> Result<Server, String> {
        for _ in 0..PORT_ATTEMPTS {
            let mut server = self.spawn();
            match server.wait_until_ready() {
                // Another test took the port between our probe and the server's bind.
                Err(log) if log.contains("Address already in use") => {}
                outcome => return outcome.map(|()| server),
            }
        }
        panic!("{} found its port taken {PORT_ATTEMPTS} times", self.release);
    }

    fn spawn(&self) -> Server {
        let directory = TempDir::with_prefix("snapdict-").unwrap();
        if let Some(file) = &self.file {
            fs::copy(file, directory.path().join(DUMP_FILE))
                .unwrap_or_else(|error| panic!("{}: {error}", file.display()));
        }
        let port = self.tcp.then(free_port);

        let mut command = Command::new(self.release.binary());
        command
            .current_dir(&directory)
            .args(["--bind", "127.0.0.1", "--port", &port.unwrap_or(0).to_string()])
            .arg("--unixsocket")
            .arg(directory.path().join(SOCKET_FILE))
            .args(["--save", "", "--repl-diskless-sync-delay", "0"]);
        // Valkey 9 always checks in depth, and Redis 6 always allows DEBUG.
        if self.release != Release::Valkey91 {
            command.args(["--sanitize-dump-payload", "yes"]);
        }
        if self.release != Release::Redis62 {
            command.args(["--enable-debug-command", "yes"]);
        }
        command.args(&self.args).stdin(Stdio::null());
        Server {
            release: self.release,
            process: launch(&mut command, directory.path()),
            command,
            directory,
            port,
            password: self.password.clone(),
        }
    }
}

fn launch(command: &mut Command, directory: &Path) -> Child {
    let log = File::create(directory.join(LOG_FILE)).unwrap();
    command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap()
}

/// The range keeps both the port and a cluster's bus port, 10,000 higher, below the ports that
/// the kernel hands to outgoing connections.
pub fn free_port() -> u16 {
    std::iter::repeat_with(|| fastrand::u16(12_000..22_000))
        .take(1000)
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .expect("a free loopback port")
}

/// A running server. Dropping it kills the process and removes its directory.
#[derive(Debug)]
pub struct Server {
    release: Release,
    process: Child,
    command: Command,
    directory: TempDir,
    port: Option<u16>,
    password: Option<String>,
}

impl Server {
    /// An empty server on a Unix socket.
    #[track_caller]
    pub fn start(release: Release) -> Self {
        Self::builder(release).start()
    }

    /// A server that has loaded a copy of `file`.
    #[track_caller]
    pub fn load(release: Release, file: impl AsRef<Path>) -> Self {
        Self::builder(release).file(file).start()
    }

    pub fn builder(release: Release) -> Builder {
        Builder { release, tcp: false, password: None, file: None, args: Vec::new() }
    }

    pub fn release(&self) -> Release {
        self.release
    }

    /// The server's directory, which also suits a test's scratch files.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn socket(&self) -> PathBuf {
        self.directory().join(SOCKET_FILE)
    }

    #[track_caller]
    pub fn port(&self) -> u16 {
        self.port.expect("the server was built without tcp()")
    }

    /// A `redis://` URL if the server has a port, and otherwise [`Self::unix_url`].
    pub fn url(&self) -> String {
        match (self.port, &self.password) {
            (Some(port), Some(password)) => format!("redis://:{password}@127.0.0.1:{port}"),
            (Some(port), None) => format!("redis://127.0.0.1:{port}"),
            (None, _) => self.unix_url(),
        }
    }

    pub fn unix_url(&self) -> String {
        let query = self.password.as_ref().map(|password| format!("?pass={password}")).unwrap_or_default();
        format!("redis+unix://{}{query}", self.socket().display())
    }

    /// A new connection, on database 0.
    pub fn connection(&self) -> Connection {
        let connection = redis::Client::open(self.unix_url())
            .and_then(|client| client.get_connection())
            .unwrap_or_else(|error| panic!("{}: {error}\n{}", self.release, self.log()));
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection
    }

    /// Runs a command of blank-separated words on database 0. For other arguments, see `call!`.
    #[track_caller]
    pub fn run(&self, line: &str) -> redis::Value {
        self.query(line)
    }

    /// Like [`Self::run`], converting the reply.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, line: &str) -> T {
        match self.try_query(line) {
            Ok(reply) => reply,
            Err(error) => panic!("{}: {line}: {error}", self.release),
        }
    }

    pub fn try_query<T: FromRedisValue>(&self, line: &str) -> RedisResult<T> {
        let words: Vec<_> = line.split_whitespace().collect();
        redis::Cmd::new().arg(words).query(&mut self.connection())
    }

    /// Saves, and gives the path of the dump. The file goes when the server is dropped.
    pub fn save(&self) -> PathBuf {
        self.run("SAVE");
        self.directory().join(DUMP_FILE)
    }

    /// Ends the process as a crash would.
    pub fn kill(&mut self) {
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }

    /// Kills the server and starts it again, with what it last saved.
    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(&mut self.command, self.directory.path());
        self.wait_until_ready().unwrap();
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory().join(LOG_FILE)).unwrap()).into_owned()
    }

    /// Watches the log, since a server answers some commands while it is still loading.
    fn wait_until_ready(&mut self) -> Result<(), String> {
        let deadline = Instant::now() + PATIENCE;
        while !self.log().to_lowercase().contains("ready to accept connections") {
            if self.process.try_wait().unwrap().is_some() {
                return Err(self.log());
            }
            assert!(Instant::now() < deadline, "{} hangs:\n{}", self.release, self.log());
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if thread::panicking() && matches!(self.process.try_wait(), Ok(Some(_))) {
            eprintln!("{} had exited:\n{:.6000}", self.release, self.log());
        }
        // The launcher execs the server, so this is the server's own process.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
