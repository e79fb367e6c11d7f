//! Watching a long job, and cancelling it.
//!
//! The options of every long job have a `monitor` setter, which takes a hook. The hook is called now
//! and then with a [`Progress`], one call at a time. If it returns `Break`, the job soon ends with
//! [`ErrorKind::Cancelled`](crate::rdb::ErrorKind::Cancelled), and its output is as after any other
//! error: a file that the job names is untouched, and a sink that you gave it gets no end mark.
//!
//! ```
//! # #[cfg(feature = "tools")] {
//! use std::ops::ControlFlow;
//! use snapdict::tools::{CheckOptions, Source, check};
//!
//! let options = CheckOptions::default().monitor(|progress| {
//!     eprintln!("{}: {} of {:?}", progress.stage, progress.done, progress.total);
//!     ControlFlow::Break(())
//! });
//! let error = check(&Source::bytes(*b"REDIS0004\xff"), &options).unwrap_err();
//! assert!(matches!(error.kind(), snapdict::rdb::ErrorKind::Cancelled));
//! # }
//! ```

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io};

/// How far a job has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What the job is doing. Each stage counts from zero.
    pub stage: Stage,
    /// How much of this stage is done.
    pub done: u64,
    /// How much there is to do in this stage, if that is known. For a live server it is an estimate.
    pub total: Option<u64>,
    /// What is counted.
    pub unit: Unit,
}

/// One pass of a job over its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// Reading the input, for a job that only reads.
    Reading,
    /// Looking for damage, loss or conflicts.
    Checking,
    /// Writing the output, or copying to a destination.
    Writing,
    /// Comparing two sides.
    Comparing,
    /// Running the commands of a log, before any other stage.
    Replaying,
    /// Waiting for a server's snapshot and taking it in, before any other stage.
    Receiving,
    /// Copying from a live source and keeping in step with it, for as long as it takes.
    Following,
}

/// What a [`Progress`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Unit {
    /// Bytes of input, as they are stored.
    Bytes,
    /// Keys.
    Keys,
}

impl fmt::Display for Stage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Reading => "reading",
            Self::Checking => "checking",
            Self::Writing => "writing",
            Self::Comparing => "comparing",
            Self::Replaying => "replaying",
            Self::Receiving => "receiving",
            Self::Following => "following",
        })
    }
}

type Hook = dyn FnMut(&Progress) -> ControlFlow<()> + Send;

/// The hook in a job's options, if it has one. Clones share it.
///
/// The mutex lets the hook be `FnMut`, and keeps the options `Sync` and unwind safe.
#[derive(Clone, Default)]
pub(crate) struct Monitor(Option<Arc<Mutex<Hook>>>);

impl Monitor {
    pub(crate) fn new(hook: impl FnMut(&Progress) -> ControlFlow<()> + Send + 'static) -> Self {
        Self(Some(Arc::new(Mutex::new(hook))))
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.is_some()
    }

    /// A meter for one stage of the job.
    pub(crate) fn meter(&self, stage: Stage, unit: Unit, total: Option<u64>) -> Meter {
        Meter { monitor: self.clone(), start: Progress { stage, done: 0, total, unit } }
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}

/// Reports on one stage of a job.
#[derive(Clone, Debug)]
pub(crate) struct Meter {
    monitor: Monitor,
    start: Progress,
}

impl Meter {
    /// Tells the hook how much is done. The job must stop if this fails.
    pub(crate) fn report(&self, done: u64) -> Result<(), Cancelled> {
        let Some(hook) = &self.monitor.0 else { return Ok(()) };
        let progress = Progress { done: self.start.done + done, ..self.start };
        match hook.lock().unwrap_or_else(PoisonError::into_inner)(&progress) {
            ControlFlow::Continue(()) => Ok(()),
            ControlFlow::Break(()) => Err(Cancelled),
        }
    }

    /// A meter for the part of the stage that begins once `done` is done, such as a second file.
    pub(crate) fn after(&self, done: u64) -> Self {
        Self { monitor: self.monitor.clone(), start: Progress { done: self.start.done + done, ..self.start } }
    }
}

/// The hook asked to stop. It converts to an [`rdb::Error`](crate::rdb::Error), also by way of an I/O error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the job was cancelled")]
pub(crate) struct Cancelled;

impl Cancelled {
    /// Whether `error` carries a cancellation out of a `Read` or a `Write`.
    pub(crate) fn caused(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|inner| inner.is::<Self>())
    }
}

impl From<Cancelled> for io::Error {
    fn from(cancelled: Cancelled) -> Self {
        Self::other(cancelled)
    }
}
