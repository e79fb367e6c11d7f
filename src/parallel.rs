//! Running jobs on a few threads while keeping their results in order.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::sync::{Mutex, PoisonError};
use std::thread::{self, Scope};

/// How many threads a job may work on. Results never depend on it.
///
/// The default is one for each core, up to eight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threads(NonZeroUsize);

impl Threads {
    /// Only the calling thread.
    pub const ONE: Self = Self(NonZeroUsize::MIN);

    /// `count` threads, kept between 1 and 256.
    pub fn new(count: usize) -> Self {
        NonZeroUsize::new(count.min(256)).map_or(Self::ONE, Self)
    }

    /// The number of threads.
    pub fn get(self) -> usize {
        self.0.get()
    }
}

impl Default for Threads {
    fn default() -> Self {
        static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
        Self::new(
            *CORES.get_or_init(|| thread::available_parallelism().map_or(1, |cores| cores.get().min(8))),
        )
    }
}

type Task<J, R> = (J, SyncSender<R>);

/// Jobs go in with [`submit`](Self::submit), and their results come out in the same order.
///
/// The first job runs on the calling thread, so work that fits in one job starts no thread.
pub(crate) struct Pipeline<'scope, 'env, J, R> {
    scope: &'scope Scope<'scope, 'env>,
    work: &'env (dyn Fn(J) -> R + Sync),
    queue: &'env Mutex<Receiver<Task<J, R>>>,
    tasks: Sender<Task<J, R>>,
    results: VecDeque<Receiver<R>>,
    wanted_workers: usize,
    /// How many workers run, once they have been asked for.
    workers: Option<usize>,
    submitted: bool,
}

/// Calls `drive` with a pipeline whose jobs are done by `work`.
pub(crate) fn with_pipeline<J: Send, R: Send, T>(
    threads: Threads,
    work: impl Fn(J) -> R + Sync,
    drive: impl FnOnce(&mut Pipeline<'_, '_, J, R>) -> T,
) -> T {
    with_workers(if threads == Threads::ONE { 0 } else { threads.get() }, work, drive)
}

/// Like [`with_pipeline`], with one worker at most. So the jobs are also done in order.
pub(crate) fn with_one_worker<J: Send, R: Send, T>(
    threads: Threads,
    work: impl Fn(J) -> R + Sync,
    drive: impl FnOnce(&mut Pipeline<'_, '_, J, R>) -> T,
) -> T {
    with_workers(usize::from(threads != Threads::ONE), work, drive)
}

fn with_workers<J: Send, R: Send, T>(
    wanted_workers: usize,
    work: impl Fn(J) -> R + Sync,
    drive: impl FnOnce(&mut Pipeline<'_, '_, J, R>) -> T,
) -> T {
    let (tasks, queue) = mpsc::channel();
    let queue = &Mutex::new(queue);
    let work = &work;
    thread::scope(move |scope| {
        drive(&mut Pipeline {
            scope,
            work,
            queue,
            tasks,
            results: VecDeque::new(),
            wanted_workers,
            workers: None,
            submitted: false,
        })
    })
}

impl<J: Send, R: Send> Pipeline<'_, '_, J, R> {
    /// Adds a job. When enough are under way, waits for the oldest and returns its result.
    pub(crate) fn submit(&mut self, job: J) -> Option<R> {
        let workers = if std::mem::replace(&mut self.submitted, true) { self.start_workers() } else { 0 };
        if workers == 0 {
            return Some((self.work)(job));
        }
        let (reply, result) = mpsc::sync_channel(1);
        self.tasks.send((job, reply)).expect("the queue outlives the pipeline");
        self.results.push_back(result);
        if self.results.len() > 2 * workers { self.next_result() } else { None }
    }

    /// Waits for the oldest job, or returns `None` when none is under way.
    pub(crate) fn next_result(&mut self) -> Option<R> {
        Some(self.results.pop_front()?.recv().expect("a worker thread panicked"))
    }

    /// Where the system refuses a thread, the work is done with fewer.
    fn start_workers(&mut self) -> usize {
        let scope = self.scope;
        let queue = self.queue;
        let work = self.work;
        let next_task = move || queue.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
        let serve = move || {
            while let Some((job, reply)) = next_task() {
                // Nobody listens once the driver has given up.
                reply.send(work(job)).ok();
            }
        };
        *self.workers.get_or_insert_with(|| {
            (0..self.wanted_workers)
                .take_while(|_| {
                    thread::Builder::new().stack_size(512 << 10).spawn_scoped(scope, serve).is_ok()
                })
                .count()
        })
    }
}

/// Does `work` on each job and hands the results to `consume` in the order of the jobs.
pub(crate) fn map_in_order<J: Send, R: Send, E>(
    threads: Threads,
    jobs: impl IntoIterator<Item = J>,
    work: impl Fn(J) -> R + Sync,
    mut consume: impl FnMut(R) -> Result<(), E>,
) -> Result<(), E> {
    with_pipeline(threads, work, |pipeline| {
        for job in jobs {
            if let Some(result) = pipeline.submit(job) {
                consume(result)?;
            }
        }
        while let Some(result) = pipeline.next_result() {
            consume(result)?;
        }
        Ok(())
    })
}

/// Does `work` on two jobs at once, if it may and can start a thread.
pub(crate) fn side_by_side<J: Send, R: Send>(
    threads: Threads,
    [first, second]: [J; 2],
    work: impl Fn(J) -> R + Sync,
) -> [R; 2] {
    let second = Mutex::new(Some(second));
    let do_second = || {
        let job = second.lock().unwrap_or_else(PoisonError::into_inner).take();
        job.map(&work)
    };
    thread::scope(|scope| {
        let helper = (threads != Threads::ONE).then(|| thread::Builder::new().spawn_scoped(scope, do_second));
        let first = work(first);
        let second = do_second().or_else(|| helper?.ok()?.join().ok()?);
        [first, second.expect("a worker thread panicked")]
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_the_order_of_their_jobs() {
        for threads in [1, 2, 7] {
            let mut squares = Vec::new();
            let outcome = map_in_order(
                Threads::new(threads),
                0..500u64,
                |n| n * n,
                |square| {
                    squares.push(square);
                    if square < 160_000 { Ok(()) } else { Err("enough") }
                },
            );
            assert_eq!(outcome, Err("enough"));
            assert!(squares.into_iter().eq((0..=400).map(|n| n * n)));
        }
    }
}
