//! The thread that looks after a store: it sweeps and syncs, and starts saves and rewrites.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::batch::Batch;
use super::shared::{Form, Shared, locked};
use crate::store::{Error, Store};

const TICK: Duration = Duration::from_millis(50);

pub(super) struct Keeper {
    /// Dropping the sender stops the thread.
    running: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

/// The save or rewrite that runs in the background. It has its own thread, so that syncs go on beside it.
#[derive(Default)]
pub(super) struct Chores {
    thread: Mutex<Option<JoinHandle<()>>>,
    is_busy: AtomicBool,
}

impl Keeper {
    pub(super) fn start(shared: &Arc<Shared>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let shared = Arc::clone(shared);
        let thread = thread::Builder::new().name("snapdict-keeper".to_owned()).spawn(move || {
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                tick(&shared);
            }
        })?;
        Ok(Self { running: Mutex::new(Some((stop, thread))) })
    }

    /// Also waits for a save or rewrite that is under way.
    pub(super) fn stop(&self, shared: &Shared) {
        if let Some((stop, thread)) = locked(&self.running).take() {
            drop(stop);
            thread.join().ok();
        }
        let chore = locked(&shared.chores.thread).take();
        if let Some(chore) = chore {
            chore.join().ok();
        }
    }
}

/// Errors here reach the caller through the hook, and through the next write.
fn tick(shared: &Arc<Shared>) {
    if shared.options.sweep {
        let started = Instant::now();
        while started.elapsed() < TICK / 4 && sweep_a_little(shared).is_ok_and(|is_done| !is_done) {}
    }
    let state = shared.read_lock();
    match &shared.form {
        Form::File(file) if file.is_due(state.store.changes()) => _ = start_chore(shared, &state.store),
        Form::File(_) => {}
        Form::Directory(directory) => {
            let is_in_place = directory.check_in_place(&state).is_ok();
            drop(state);
            if is_in_place && directory.needs_repair().is_ok_and(|needs| needs || directory.is_rewrite_due())
            {
                start_chore(shared, &shared.read_lock().store).ok();
            }
            directory.sync_if_due(shared);
        }
    }
}

/// Frees some expired keys, in a step that keeps writers waiting for well under a millisecond.
/// Returns whether there are no more.
pub(super) fn sweep_a_little(shared: &Shared) -> Result<bool, Error> {
    const STEP: usize = 1000;
    if !shared.read_lock().store.may_hold_expired() {
        return Ok(true);
    }
    let mut batch = Batch::begin(shared);
    batch.check_writable()?;
    let swept = batch.write(|store| Ok::<_, Error>(store.sweep(STEP)))?;
    // Nobody waits for it: after a crash the keys are there again, and as expired as before.
    _ = batch.finish()?;
    shared.expired_keys.fetch_add(swept.keys as u64, Ordering::Relaxed);
    Ok(swept.finished_round)
}

/// Starts to save `store`, which is the shared one, or to rewrite the log. Returns `false` if that is already under way.
pub(super) fn start_chore(shared: &Arc<Shared>, store: &Store) -> io::Result<bool> {
    struct Busy(Arc<Shared>);

    impl Drop for Busy {
        fn drop(&mut self) {
            self.0.chores.is_busy.store(false, Ordering::SeqCst);
        }
    }

    if shared.chores.is_busy.swap(true, Ordering::SeqCst) {
        return Ok(false);
    }
    let busy = Busy(Arc::clone(shared));
    let snapshot = matches!(shared.form, Form::File(_)).then(|| store.snapshot());
    let thread = thread::Builder::new().name("snapdict-save".to_owned()).spawn(move || {
        let Busy(shared) = &busy;
        match (&shared.form, snapshot) {
            (Form::File(file), Some(snapshot)) => _ = file.save(snapshot, true),
            (Form::Directory(directory), _) => _ = directory.rewrite(shared),
            (Form::File(_), None) => {}
        }
    })?;
    *locked(&shared.chores.thread) = Some(thread);
    Ok(true)
}

impl Chores {
    pub(super) fn is_busy(&self) -> bool {
        self.is_busy.load(Ordering::SeqCst)
    }
}
