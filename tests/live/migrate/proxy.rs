//! A loopback proxy that drops connections.

use std::io::{self, Read};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use crate::harness::Server;

pub struct Proxy {
    port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// How many bytes a new connection may send to the server. Replies in flight are then lost.
    allowance: AtomicU64,
    /// Whether the first drop is followed by refusing every connection.
    stays_down: AtomicBool,
    drops: AtomicU64,
    is_closed: AtomicBool,
}

impl Proxy {
    pub fn to(server: &Server) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        proxy.drop_every(u64::MAX);
        let state = Arc::clone(&proxy.state);
        let upstream = server.port();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.is_closed.load(SeqCst)) {
                if state.allowance.load(SeqCst) > 0 {
                    relay(
                        client,
                        TcpStream::connect((Ipv4Addr::LOCALHOST, upstream)).unwrap(),
                        Arc::clone(&state),
                    );
                }
            }
        });
        proxy
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn drop_every(&self, bytes: u64) {
        self.state.stays_down.store(false, SeqCst);
        self.state.allowance.store(bytes, SeqCst);
    }

    pub fn go_down_after(&self, bytes: u64) {
        self.drop_every(bytes);
        self.state.stays_down.store(true, SeqCst);
    }

    pub fn drops(&self) -> u64 {
        self.state.drops.load(SeqCst)
    }
}

fn relay(client: TcpStream, server: TcpStream, state: Arc<State>) {
    for stream in [&client, &server] {
        stream.set_nodelay(true).unwrap();
    }
    let mut to_client = client.try_clone().unwrap();
    let mut from_server = server.try_clone().unwrap();
    thread::spawn(move || io::copy(&mut from_server, &mut to_client));
    thread::spawn(move || {
        let allowance = state.allowance.load(SeqCst);
        if io::copy(&mut (&client).take(allowance), &mut &server).is_ok_and(|sent| sent == allowance) {
            state.drops.fetch_add(1, SeqCst);
            if state.stays_down.load(SeqCst) {
                state.allowance.store(0, SeqCst);
            }
        }
        let _ = client.shutdown(Shutdown::Both);
        let _ = server.shutdown(Shutdown::Write);
    });
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}
