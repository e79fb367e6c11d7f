//! A server's limits, and what its clients share: a thread, appends and syncs.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use snapdict::command::Engine;
use snapdict::server::{Server, ServerOptions};
use snapdict::{Clock, PersistentOptions, PersistentStore, Store, Timestamp};

/// Also returns whether the server stopped with all its data safe. `work` must not panic.
fn while_serving<T>(server: &Server, work: impl FnOnce() -> T) -> (T, bool) {
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let running = scope.spawn(|| server.run(&stop));
        let outcome = work();
        stop.store(true, Ordering::Relaxed);
        (outcome, running.join().unwrap().is_ok())
    })
}

fn wait_a_minute_for(condition: impl Fn() -> bool) {
    for _ in (0..6000).take_while(|_| !condition()) {
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Lets a client send `request` and then do nothing, until the server logs `reason`.
fn is_dropped(request: &str, reason: &str) {
    let mut store = Store::new();
    store.db_mut(0).insert("large", vec![0; 1 << 20]);
    let log = Arc::new(Mutex::new(String::new()));
    let written = Arc::clone(&log);
    let mut options =
        ServerOptions::default().on_event(move |event| *written.lock().unwrap() += &event.to_string());
    options.patience = Duration::from_millis(500);
    options.max_output_bytes = 1 << 20;
    let server = Server::bind("127.0.0.1:0", Engine::new(store).password("secret"), options).unwrap();
    let mut client = TcpStream::connect(server.address()).unwrap();
    client.write_all(request.as_bytes()).unwrap();
    let ((), is_safe) = while_serving(&server, || wait_a_minute_for(|| !log.lock().unwrap().is_empty()));
    assert!(log.lock().unwrap().contains(reason), "{log:?}");
    assert!(is_safe && !server.snapshot().db(0).contains("reached"));
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_then_dropped() {
    is_dropped(
        &format!("AUTH secret\n{}SET reached 1\n", "GET large\n".repeat(500)),
        "does not read its replies",
    );
}

#[test]
fn a_client_without_the_password_is_dropped() {
    is_dropped("SET reached 1\n", "did not give the password");
}

/// Some wait for each reply, and some send on while theirs waits for a sync. All end their input early.
#[test]
fn clients_that_share_syncs_get_each_reply_once_and_in_order() {
    const COMMANDS: usize = 200;
    let directory = tempfile::tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let server = Server::bind_persistent("127.0.0.1:0", store, ServerOptions::new()).unwrap();
    let talk = |client: usize| -> std::io::Result<String> {
        let mut stream = TcpStream::connect(server.address())?;
        stream.set_nodelay(true)?;
        let mut reader = BufReader::new(stream.try_clone()?);
        let mut replies = String::new();
        for sent in 1..=COMMANDS {
            stream.write_all(format!("INCR count:{client}\r\n").as_bytes())?;
            if sent > client % 3 && sent < COMMANDS {
                reader.read_line(&mut replies)?;
            }
        }
        stream.shutdown(Shutdown::Write)?;
        reader.read_to_string(&mut replies).map(|_| replies)
    };
    let (replies, is_safe): (Vec<_>, _) = while_serving(&server, || {
        std::thread::scope(|scope| {
            let clients: Vec<_> = (0..12).map(|client| scope.spawn(move || talk(client))).collect();
            clients.into_iter().map(|client| client.join().unwrap()).collect()
        })
    });
    assert!(is_safe);
    let expected: String = (1..=COMMANDS).map(|count| format!(":{count}\r\n")).collect();
    for replies in replies {
        assert_eq!(replies.unwrap(), expected);
    }
}

/// Serves clients whose whole input has come before the server starts, so that they share its first round.
fn replies_to<const N: usize>(
    store: &PersistentStore,
    options: ServerOptions,
    requests: [&str; N],
) -> [String; N] {
    let server = Server::bind_persistent("127.0.0.1:0", store.clone(), options).unwrap();
    let clients = requests.map(|request| {
        let mut client = TcpStream::connect(server.address()).unwrap();
        client.write_all(request.as_bytes()).unwrap();
        client.shutdown(Shutdown::Write).unwrap();
        client
    });
    while_serving(&server, || clients.map(std::io::read_to_string)).0.map(Result::unwrap)
}

type Mishap = Box<dyn FnOnce() + Send>;

/// A clock that causes a mishap when it is next read, and so in the middle of a command.
#[derive(Clone, Default)]
struct TrapClock(Arc<Mutex<Option<Mishap>>>);

impl TrapClock {
    fn set(&self, mishap: impl FnOnce() + Send + 'static) {
        *self.0.lock().unwrap() = Some(Box::new(mishap));
    }

    fn options(&self) -> PersistentOptions {
        PersistentOptions::new().sweep(false).clock(self.clone())
    }
}

impl std::fmt::Debug for TrapClock {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("TrapClock")
    }
}

impl Clock for TrapClock {
    fn now(&self) -> Timestamp {
        let mishap = self.0.lock().unwrap().take();
        if let Some(mishap) = mishap {
            mishap();
        }
        Timestamp::now()
    }
}

/// That write is appended, and its sync fails.
fn store_whose_log_vanishes_in_the_next_write() -> (tempfile::TempDir, PersistentStore) {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("store");
    let clock = TrapClock::default();
    let store = clock.options().open(&path).unwrap();
    clock.set(move || std::fs::remove_dir_all(path).unwrap());
    (scratch, store)
}

fn first_words(replies: &str) -> Vec<&str> {
    replies.lines().filter_map(|line| line.split(' ').next()).collect()
}

#[test]
fn a_failed_sync_takes_back_every_reply_that_waited_for_it() {
    let (_scratch, store) = store_whose_log_vanishes_in_the_next_write();
    let several_turns = "INCR count\n".repeat(1000);
    let requests = ["SET k v\n", &several_turns, "MULTI\nINCR count\nEXEC\nGET k\n"];
    let replies = replies_to(&store, ServerOptions::new(), requests);
    assert_eq!(first_words(&replies[0]), ["-MISCONF"]);
    assert_eq!(first_words(&replies[1]), ["-MISCONF"; 1000]);
    assert_eq!(first_words(&replies[2]), ["-MISCONF"; 4]);
}

#[test]
fn a_client_is_dropped_if_a_refused_command_changed_its_connection() {
    for (change, is_dropped) in [("PING", false), ("SELECT 1", true), ("HELLO 3", true), ("MULTI", true)] {
        let (_scratch, store) = store_whose_log_vanishes_in_the_next_write();
        let server = Server::bind_persistent("127.0.0.1:0", store, ServerOptions::new()).unwrap();
        let talk = || {
            let mut client = BufReader::new(TcpStream::connect(server.address())?);
            client.get_mut().write_all(format!("SET k v\n{change}\n").as_bytes())?;
            let mut replies = String::new();
            client.read_line(&mut replies)?;
            client.get_mut().write_all(b"QUIT\n")?;
            client.read_to_string(&mut replies).map(|_| replies)
        };
        let expected = ["-MISCONF", "-MISCONF", "+OK"];
        let (replies, is_safe) = while_serving(&server, talk);
        assert!(!is_safe);
        assert_eq!(first_words(&replies.unwrap()), expected[..if is_dropped { 2 } else { 3 }], "{change}");
    }
}

#[test]
fn a_panic_costs_one_client_its_command_and_its_connection() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("store.rdb");
    let clock = TrapClock::default();
    let store = clock.options().open_file(&path).unwrap();
    clock.set(|| panic!("the clock"));
    let options = ServerOptions::new().on_event(|_| panic!("the log"));
    let requests =
        ["SET before 1\n", "SET own 1\nMULTI\nSET half 1\nTIME\nEXEC\nSET later 1\n", "SET after 1\n"];
    assert_eq!(
        replies_to(&store, options, requests),
        ["+OK\r\n", "+OK\r\n+OK\r\n+QUEUED\r\n+QUEUED\r\n", "+OK\r\n"]
    );
    let saved = Store::open(&path).unwrap();
    let is_saved = ["before", "own", "after", "half", "later"].map(|key| saved.db(0).contains(key));
    assert_eq!(is_saved, [true, true, true, false, false]);
}

#[test]
fn a_long_pipeline_does_not_keep_other_clients_waiting() {
    let directory = tempfile::tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let [_, short] = replies_to(&store, ServerOptions::new(), [&"INCR n\n".repeat(5000), "INCR n\n"]);
    assert!(short[1..].trim_end().parse::<u32>().unwrap() <= 129, "{short}");
}

#[test]
fn a_write_whose_logging_panics_is_taken_back() {
    let directory = tempfile::tempdir().unwrap();
    let clock = TrapClock::default();
    let store = clock.options().open(&directory).unwrap();
    clock.set(|| panic!("the clock"));
    let replies = replies_to(&store, ServerOptions::new(), ["SET n 10\n", "INCR n\n"]);
    assert_eq!(replies, ["", ":1\r\n"]);
    store.close().unwrap();
    assert_eq!(Store::open(&directory).unwrap().db(0).get_integer("n").unwrap(), Some(1));
}

#[test]
fn a_shutdown_whose_save_panics_stops_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let path = scratch.path().join("store.rdb");
    let clock = TrapClock::default();
    let store = clock.options().open_file(&path).unwrap();
    clock.set(|| panic!("the clock"));
    let replies = replies_to(&store, ServerOptions::new(), ["SET a 1\nSHUTDOWN\n", "SET b 1\n"]);
    assert_eq!(replies, ["+OK\r\n"; 2]);
    assert_eq!(Store::open(&path).unwrap().db(0).len(), 2);
}

#[test]
fn a_hook_that_panics_at_a_failed_sync_hangs_nobody() {
    let directory = tempfile::tempdir().unwrap();
    let store = PersistentOptions::new().on_event(|_| panic!("the hook")).open(&directory).unwrap();
    drop(directory);
    let [replies] = replies_to(&store, ServerOptions::new(), ["SET k v\n"]);
    assert_eq!(first_words(&replies), ["-MISCONF"]);
    assert!(store.close().is_err());
}

#[test]
fn a_log_that_blocks_keeps_no_client_waiting() {
    let directory = tempfile::tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let gate = Arc::new(Mutex::new(()));
    let _closed = gate.lock().unwrap();
    let waited_for = Arc::clone(&gate);
    let options = ServerOptions::new().on_event(move |_| drop(waited_for.lock()));
    let replies = replies_to(&store, options, ["POST / HTTP/1.1\n", "PING\n"]);
    assert_eq!(replies, ["", "+PONG\r\n"]);
}

#[test]
fn all_that_was_read_from_a_client_runs_though_it_has_left() {
    let directory = tempfile::tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let server = Server::bind_persistent("127.0.0.1:0", store.clone(), ServerOptions::new()).unwrap();
    TcpStream::connect(server.address()).unwrap().write_all("INCR n\n".repeat(4000).as_bytes()).unwrap();
    let count = || store.read(|store| store.db(0).get_integer("n").ok().flatten());
    while_serving(&server, || wait_a_minute_for(|| count() == Some(4000)));
    assert_eq!(count(), Some(4000));
}
