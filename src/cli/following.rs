//! Showing how a followed migration stands, from a thread of its own so that a stall shows too.

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use snapdict::migrate::{Follow, FollowState, FollowStatus};

use crate::show::counted;
use crate::terminal;

const REFRESH: Duration = Duration::from_millis(50);

/// Does `job` and meanwhile shows the status: on a terminal all the time, and otherwise in a line at
/// each `interval`. Also returns the notices that were printed.
pub fn shown<T>(follow: &Follow, interval: Duration, job: impl FnOnce() -> T) -> (T, Vec<String>) {
    let (running, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let showing = scope.spawn(move || {
            let mut display = Display::new(interval);
            while ended.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                display.show(&follow.status());
            }
            display.notices
        });
        let outcome = job();
        drop(running);
        (outcome, showing.join().unwrap_or_default())
    })
}

struct Display {
    interval: Duration,
    printed_at: Instant,
    bar: ProgressBar,
    /// The last state that was worth a line of its own. A moment of lag is not.
    announced: FollowState,
    failed: u64,
    notices: Vec<String>,
}

impl Display {
    fn new(interval: Duration) -> Self {
        Self {
            interval,
            printed_at: Instant::now(),
            bar: terminal::add_bar(ProgressBar::no_length(), "{wide_msg}"),
            announced: FollowState::Comparing,
            failed: 0,
            notices: Vec::new(),
        }
    }

    fn show(&mut self, status: &FollowStatus) {
        for notice in &status.notices {
            if !self.notices.contains(notice) {
                terminal::note(notice);
                self.notices.push(notice.clone());
            }
        }
        if status.failed > 0 && self.failed == 0 {
            terminal::warn(format_args!(
                "{} could not be copied so far; finishing tries again, and names those that are left",
                counted(status.failed, "key")
            ));
        }
        self.failed = status.failed;
        if status.state != FollowState::Behind && status.state != self.announced {
            self.announced = status.state;
            announce(status);
        }
        if io::stderr().is_terminal() {
            self.bar.set_message(describe(status));
        } else if self.printed_at.elapsed() >= self.interval {
            self.printed_at = Instant::now();
            terminal::say(format_args!("progress: {}", describe(status)));
        }
    }
}

fn announce(status: &FollowStatus) {
    match status.state {
        FollowState::InStep => terminal::note(format_args!(
            "in step with {}; stop the writers, and then finish with Ctrl-C or SIGTERM",
            counted(status.keys, "key")
        )),
        FollowState::NotKeepingUp if status.waiting == 0 => {
            terminal::warn(format_args!(
                "not keeping up: a server has not answered for {} s",
                status.oldest.as_secs()
            ));
        }
        FollowState::NotKeepingUp => terminal::warn(format_args!(
            "not keeping up: {} waiting, for up to {} s",
            counted(status.waiting, "key"),
            status.oldest.as_secs()
        )),
        FollowState::Finishing => terminal::note("finishing; a second signal stops at once"),
        _ => {}
    }
}

fn describe(status: &FollowStatus) -> String {
    let state = match status.state {
        FollowState::InStep => "in step",
        FollowState::Behind => "behind",
        FollowState::NotKeepingUp => "not keeping up",
        FollowState::Finishing => "finishing",
        _ => "comparing",
    };
    let FollowStatus { keys, waiting, oldest, deferred, failed, .. } = status;
    let keys = counted(*keys, "key");
    let mut line = format!("{state}, {keys} copied, {waiting} waiting, oldest {:.2} s", oldest.as_secs_f64());
    for (count, label) in [(deferred, "large put off"), (failed, "failed")] {
        if *count > 0 {
            line += &format!(", {count} {label}");
        }
    }
    line
}
