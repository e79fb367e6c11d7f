//! The limits of a server that take time to reach.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use snapdict::Store;
use snapdict::command::Engine;
use snapdict::server::{Server, ServerOptions};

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
