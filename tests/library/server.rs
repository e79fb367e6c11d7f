//! The limits of a server that take time to reach.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use snapdict::command::Engine;
use snapdict::server::{Server, ServerOptions};
use snapdict::{PersistentStore, Store};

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
    let stop = AtomicBool::new(false);
    client.write_all(request.as_bytes()).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| server.run(&stop).unwrap());
        for _ in (0..6000).take_while(|_| log.lock().unwrap().is_empty()) {
            std::thread::sleep(Duration::from_millis(10));
        }
        stop.store(true, Ordering::Relaxed);
    });
    assert!(log.lock().unwrap().contains(reason), "{log:?}");
    assert!(!server.snapshot().db(0).contains("reached"));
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

/// Some wait for each reply, and some send on while theirs is with the thread that syncs. All end their input early.
#[test]
fn clients_that_share_syncs_get_each_reply_once_and_in_order() {
    const COMMANDS: usize = 200;
    let directory = tempfile::tempdir().unwrap();
    let store = PersistentStore::open(&directory).unwrap();
    let server = Server::bind_persistent("127.0.0.1:0", store, ServerOptions::new()).unwrap();
    let stop = AtomicBool::new(false);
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
    let replies: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| server.run(&stop));
        let clients: Vec<_> = (0..12).map(|client| scope.spawn(move || talk(client))).collect();
        let replies = clients.into_iter().map(|client| client.join().unwrap()).collect();
        stop.store(true, Ordering::Relaxed);
        replies
    });
    let expected: String = (1..=COMMANDS).map(|count| format!(":{count}\r\n")).collect();
    for replies in replies {
        assert_eq!(replies.unwrap(), expected);
    }
}
