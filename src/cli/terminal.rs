//! What goes to standard error: warnings, notices and progress.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use snapdict::Progress;
use snapdict::progress::{Stage, Unit};
use snapdict::rdb::{Losses, Warnings};
use snapdict::tools::Source;

/// Draws on a terminal only.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Prints a line, clear of any progress bar. A closed standard error is no reason to fail.
pub fn say(line: impl Display) {
    BARS.suspend(|| writeln!(io::stderr(), "{line}").ok());
}

pub fn warn(message: impl Display) {
    say(format_args!("warning: {message}"));
}

pub fn note(message: impl Display) {
    say(format_args!("note: {message}"));
}

pub fn report_warnings(input: impl Display, warnings: &Warnings) {
    for warning in warnings.iter() {
        warn(format_args!("{input}: {warning}"));
    }
    if warnings.omitted() > 0 {
        warn(format_args!("{input}: {} more warnings", warnings.omitted()));
    }
}

/// The same for a job that writes nothing, and so does not refuse what a fork's keys would lose.
pub fn report_reading(input: impl Display, warnings: &Warnings) {
    report_warnings(&input, warnings);
    for loss in warnings.losses().data() {
        warn(format_args!("{input}: did not read {loss}"));
    }
}

/// Says what a write that went ahead has left out.
pub fn report_losses(losses: &Losses) {
    for loss in losses.data() {
        warn(format_args!("lost {loss}"));
    }
    for loss in losses.bookkeeping() {
        note(format_args!("the target has no place for {loss}"));
    }
}

/// Adds a bar to the terminal. It clears itself when finished or dropped.
pub fn add_bar(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    BARS.add(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

/// Shows how much of `source` has been read, until all of it has or it is dropped.
pub fn with_progress(source: Source) -> Source {
    /// Reading less than this is over before a bar could be seen.
    const WORTH_A_BAR: u64 = 8 << 20;
    let name = source.to_string();
    let size = source.size();
    let shown = std::sync::Mutex::new(None::<ProgressBar>);
    source.on_progress(move |read| {
        let Ok(mut shown) = shown.lock() else { return };
        if read < WORTH_A_BAR || size.is_some_and(|size| read >= size) {
            *shown = None;
            return;
        }
        let bar = shown.get_or_insert_with(|| match size {
            Some(size) => add_bar(ProgressBar::new(size), "{msg} {wide_bar} {bytes}/{total_bytes} {eta}")
                .with_message(name.clone()),
            None => {
                add_bar(ProgressBar::no_length(), "{msg} {bytes} {bytes_per_sec}").with_message(name.clone())
            }
        });
        bar.set_position(read);
    })
}

/// A progress hook that shows a bar for each stage that counts keys, and for a snapshot. Files have
/// bars of their own, but a job that does not open them as such needs `byte_bars`.
///
/// Without a terminal it prints a line at each `interval`.
pub fn key_progress(interval: Duration, byte_bars: bool) -> impl FnMut(&Progress) -> ControlFlow<()> + Send {
    let mut shown: Option<(Progress, ProgressBar)> = None;
    let mut printed_at = (!io::stderr().is_terminal()).then(Instant::now);
    move |progress| {
        shown.take_if(|(last, _)| {
            (last.stage, last.unit) != (progress.stage, progress.unit) || last.done > progress.done
        });
        if progress.unit == Unit::Bytes && (byte_bars || progress.stage == Stage::Receiving) {
            if let Some(printed_at) = printed_at.as_mut().filter(|at| at.elapsed() >= interval) {
                *printed_at = Instant::now();
                let total = progress.total.map(|total| format!(" of {total}")).unwrap_or_default();
                say(format_args!("progress: {}, {}{total} bytes", progress.stage, progress.done));
            }
            // A snapshot's size is told late, or never.
            shown.take_if(|(last, _)| last.total.is_some() != progress.total.is_some());
            let template = match progress.total {
                Some(_) => "{msg} {wide_bar} {bytes}/{total_bytes} {eta}",
                None => "{msg} {bytes} {elapsed}",
            };
            let (last, bar) = shown.get_or_insert_with(|| {
                (
                    *progress,
                    add_bar(ProgressBar::no_length(), template).with_message(progress.stage.to_string()),
                )
            });
            *last = *progress;
            bar.set_length(progress.total.unwrap_or(0));
            bar.set_position(progress.done);
        }
        // Following has a display of its own.
        if progress.unit == Unit::Keys && progress.stage != Stage::Following {
            let doing = match progress.stage {
                Stage::Checking => "checking",
                Stage::Comparing => "verifying",
                _ => "copying",
            };
            if let Some(printed_at) = printed_at.as_mut().filter(|at| at.elapsed() >= interval) {
                *printed_at = Instant::now();
                let total = progress.total.map(|total| format!(" of {}", total.max(progress.done)));
                say(format_args!("progress: {doing}, {}{} keys", progress.done, total.unwrap_or_default()));
            }
            let (last, bar) = shown.get_or_insert_with(|| {
                let template = match progress.total {
                    Some(_) => "{msg} {wide_bar} {human_pos}/{human_len} keys {eta}",
                    None => "{msg} {human_pos} keys",
                };
                (*progress, add_bar(ProgressBar::no_length(), template).with_message(doing))
            });
            *last = *progress;
            bar.set_length(progress.done.max(progress.total.unwrap_or(0)));
            bar.set_position(progress.done);
        }
        ControlFlow::Continue(())
    }
}
