//! A loopback server that passes commands on to a real one, except where a test steps in.
//!
//! It plays the forks and proxies that are not installed, and holds a run at an exact command.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;

use super::wait_until;
use crate::harness::Server;

pub enum Action {
    Pass,
    /// Answers with this, and a line break.
    Reply(String),
    /// Answers with exactly this.
    Send(Vec<u8>),
    /// Passes the command on, and changes the text of a bulk reply.
    Edit(fn(String) -> String),
    HangUp,
    /// Passes the command on, and hangs up before its reply.
    LoseReply,
    /// Never answers on this connection again.
    Hang,
}

pub fn reply(text: &str) -> Action {
    Action::Reply(text.to_owned())
}

type Rule = Arc<dyn Fn(&[&str]) -> Action + Send + Sync>;

pub struct Mock {
    port: u16,
    state: Arc<State>,
}

struct State {
    upstream: Mutex<PathBuf>,
    /// The first that does not pass a command decides.
    rules: Mutex<Vec<Rule>>,
    is_closed: AtomicBool,
}

impl Mock {
    pub fn before(server: &Server) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let state =
            State { upstream: server.socket().into(), rules: Mutex::default(), is_closed: false.into() };
        let mock = Self { port: listener.local_addr().unwrap().port(), state: Arc::new(state) };
        let state = Arc::clone(&mock.state);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.is_closed.load(SeqCst)) {
                let state = Arc::clone(&state);
                thread::spawn(move || serve(&client, &state));
            }
        });
        mock
    }

    /// One that has a rule from the start.
    pub fn with(server: &Server, rule: impl Fn(&[&str]) -> Action + Send + Sync + 'static) -> Self {
        let mock = Self::before(server);
        mock.add_rule(rule);
        mock
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn add_rule(&self, rule: impl Fn(&[&str]) -> Action + Send + Sync + 'static) {
        self.state.rules.lock().unwrap().push(Arc::new(rule));
    }

    /// Has the address lead to another server, as a failover does. Open connections are dropped.
    pub fn switch_to(&self, server: &Server) {
        *self.state.upstream.lock().unwrap() = server.socket();
    }

    /// Holds back the `nth` command called `name`, until the result is dropped.
    fn pause_at(&self, name: &'static str, nth: u64) -> Pause {
        let pause = Pause(Arc::default());
        let gate = Arc::clone(&pause.0);
        self.add_rule(move |words| {
            if words[0] == name && gate.seen.fetch_add(1, SeqCst) + 1 >= nth {
                gate.is_reached.store(true, SeqCst);
                wait_until("the test lets the command go", || gate.is_open.load(SeqCst));
            }
            Action::Pass
        });
        pause
    }

    /// Does `run`, and `event` just before the `nth` command called `name` that it sends.
    pub fn during<T: Send>(
        &self,
        run: impl FnOnce() -> T + Send,
        (name, nth): (&'static str, u64),
        event: impl FnOnce(),
    ) -> T {
        thread::scope(|scope| {
            let pause = self.pause_at(name, nth);
            let running = scope.spawn(run);
            wait_until("the command comes", || pause.is_reached() || running.is_finished());
            assert!(pause.is_reached(), "the run ended before {name} number {nth}");
            event();
            drop(pause);
            running.join().unwrap()
        })
    }
}

struct Pause(Arc<Gate>);

#[derive(Default)]
struct Gate {
    seen: AtomicU64,
    is_reached: AtomicBool,
    is_open: AtomicBool,
}

impl Pause {
    fn is_reached(&self) -> bool {
        self.0.is_reached.load(SeqCst)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.is_open.store(true, SeqCst);
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.state.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

fn serve(mut client: &TcpStream, state: &State) -> io::Result<()> {
    client.set_nodelay(true)?;
    let upstream = state.upstream.lock().unwrap().clone();
    let server = UnixStream::connect(&upstream)?;
    let mut commands = BufReader::new(client);
    let mut replies = BufReader::new(&server);
    let mut pass = |command: &[u8]| {
        (&server).write_all(command)?;
        Frame::read(&mut replies)
    };
    loop {
        let command = Frame::read(&mut commands)?;
        let words: Vec<_> = command.strings.iter().map(String::as_str).collect();
        let rules = state.rules.lock().unwrap().clone();
        let action = rules.iter().map(|rule| rule(&words)).find(|action| !matches!(action, Action::Pass));
        if *state.upstream.lock().unwrap() != upstream {
            return Ok(());
        }
        let answer = match action.unwrap_or(Action::Pass) {
            Action::Pass => pass(&command.bytes)?.bytes,
            Action::Reply(text) => format!("{text}\r\n").into_bytes(),
            Action::Send(bytes) => bytes,
            Action::Edit(edit) => {
                let text = edit(pass(&command.bytes)?.strings.concat());
                format!("${}\r\n{text}\r\n", text.len()).into_bytes()
            }
            Action::HangUp => return Ok(()),
            Action::LoseReply => return pass(&command.bytes).map(drop),
            Action::Hang => return io::copy(&mut commands, &mut io::sink()).map(drop),
        };
        client.write_all(&answer)?;
    }
}

/// One command or reply, and the bulk strings in it.
#[derive(Default)]
struct Frame {
    bytes: Vec<u8>,
    strings: Vec<String>,
}

impl Frame {
    fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut frame = Self::default();
        let mut missing = 1;
        while missing > 0 {
            missing -= 1;
            let start = frame.bytes.len();
            if input.read_until(b'\n', &mut frame.bytes)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let number = String::from_utf8_lossy(&frame.bytes[start + 1..]).trim().parse::<usize>();
            match (frame.bytes[start], number) {
                (b'*', Ok(count)) => missing += count,
                (b'$', Ok(len)) => {
                    let mut string = vec![0; len + 2];
                    input.read_exact(&mut string)?;
                    frame.strings.push(String::from_utf8_lossy(&string[..len]).into_owned());
                    frame.bytes.extend(string);
                }
                _ => {}
            }
        }
        Ok(frame)
    }
}
