//! Leaving nothing unfinished behind on Ctrl-C or SIGTERM.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

type Farewell = Box<dyn FnOnce() + Send>;

static SIGNALLED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
/// Whether a signal need not be the end. It is cleared by one that is.
static IS_REPRIEVED: AtomicBool = AtomicBool::new(false);
static FAREWELLS: Mutex<Vec<Farewell>> = Mutex::new(Vec::new());
static REPRIEVE: Mutex<Option<Farewell>> = Mutex::new(None);

/// From now on, either signal removes unfinished output before it ends the process as usual.
#[cfg(unix)]
pub fn watch() -> io::Result<()> {
    use signal_hook::consts::{SIGINT, SIGTERM};

    let heeded: Vec<_> = [SIGINT, SIGTERM].into_iter().filter(|signal| !is_ignored(*signal)).collect();
    let mut signals = signal_hook::iterator::Signals::new(&heeded)?;
    thread::Builder::new().stack_size(128 << 10).spawn(move || {
        let Some(signal) = first_fatal(signals.forever()) else { return };
        SIGNALLED.store(true, Ordering::SeqCst);
        IS_REPRIEVED.store(false, Ordering::SeqCst);
        snapdict::AtomicFile::abandon_all();
        if let Ok(mut farewells) = FAREWELLS.lock() {
            for farewell in farewells.drain(..) {
                farewell();
            }
        }
        signal_hook::low_level::emulate_default_handler(signal).ok();
        std::process::exit(128 + signal);
    })?;
    for signal in &heeded {
        signal_hook::flag::register(*signal, Arc::clone(&SIGNALLED))?;
    }
    Ok(())
}

/// Passes over the signal that is [taken](take_first_signal) for something else.
#[cfg(unix)]
fn first_fatal(signals: impl Iterator<Item = i32>) -> Option<i32> {
    /// `timeout` and `sudo` pass a signal on, so that it may come twice within this time.
    const ECHO: Duration = Duration::from_millis(100);
    let mut taken_at = None;
    for signal in signals {
        if let Some(reprieve) = REPRIEVE.lock().ok().and_then(|mut reprieve| reprieve.take()) {
            taken_at = Some(Instant::now());
            reprieve();
        }
        if taken_at.is_none_or(|at| at.elapsed() > ECHO) {
            return Some(signal);
        }
    }
    None
}

#[cfg(not(unix))]
pub fn watch() -> io::Result<()> {
    Ok(())
}

/// Makes a write beyond `ulimit -f` fail as on a full disk. By default it ends the process, with all that is unsaved.
pub fn survive_file_size_limit() {
    #[cfg(unix)]
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default()).ok();
}

/// The signals that ask a server to stop. A hang-up is one, unless `nohup` has said otherwise.
pub fn stop_signals() -> Vec<i32> {
    let mut signals = vec![signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM];
    #[cfg(unix)]
    signals.extend(Some(signal_hook::consts::SIGHUP).filter(|signal| !is_ignored(*signal)));
    signals
}

/// A script's background job is meant to outlive Ctrl-C. Only Linux tells without `unsafe`.
#[cfg(unix)]
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| (mask >> (signal - 1)) & 1 == 1)
}

/// Has `farewell` run if a signal ends the process.
pub fn on_signal(farewell: impl FnOnce() + Send + 'static) {
    if let Ok(mut farewells) = FAREWELLS.lock() {
        farewells.push(Box::new(farewell));
    }
}

/// Has the next signal run `reprieve`, and not end the process.
pub fn take_first_signal(reprieve: impl FnOnce() + Send + 'static) {
    if let Ok(mut first) = REPRIEVE.lock() {
        *first = Some(Box::new(reprieve));
        IS_REPRIEVED.store(true, Ordering::SeqCst);
    }
}

/// Keeps Ctrl-Z from suspending the process, and has it run `refusal` instead.
#[cfg(unix)]
pub fn refuse_suspension(refusal: fn()) -> io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([signal_hook::consts::SIGTSTP])?;
    thread::Builder::new().stack_size(128 << 10).spawn(move || {
        for _ in signals.forever() {
            refusal();
        }
    })?;
    Ok(())
}

#[cfg(not(unix))]
pub fn refuse_suspension(_: fn()) -> io::Result<()> {
    Ok(())
}

/// Never returns once a fatal signal has come, so that the signal decides how the process ends.
///
/// Ctrl-C also ends whatever feeds a pipe, and that must not pass for the end of the input.
pub fn give_way() {
    while SIGNALLED.load(Ordering::SeqCst) && !IS_REPRIEVED.load(Ordering::SeqCst) {
        thread::park();
    }
}
