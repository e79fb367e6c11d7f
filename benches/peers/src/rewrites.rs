//! What a log's rewrites cost its writers, and how large they let it grow. These have no peer.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use snapdict::{Fsync, PersistentOptions, PersistentStore, Store};

use crate::commits::time_commits;
use crate::{Result, note};

fn set(store: &PersistentStore, key: &[u8]) -> Result<()> {
    Ok(store.write(|store| {
        store.db_mut(0).insert(key, [b'v'; 100]);
        Ok(())
    })?)
}

/// Runs `work`, and on another thread `watch` again and again meanwhile. Returns the results of both.
fn beside<T, W: Send>(
    work: impl FnOnce() -> Result<T>,
    mut watch: impl FnMut() -> Result<W> + Send,
) -> Result<(T, Vec<W>)> {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            std::iter::repeat_with(&mut watch)
                .take_while(|_| !is_done.load(Ordering::Relaxed))
                .collect::<Result<_>>()
        });
        let outcome = work();
        is_done.store(true, Ordering::Relaxed);
        Ok((outcome?, watcher.join().map_err(|_| "the watcher panicked")??))
    })
}

fn describe(mut waits: Vec<Duration>) -> String {
    waits.sort_unstable();
    let at = |share: f64| waits[((waits.len() - 1) as f64 * share) as usize].as_secs_f64() * 1e3;
    format!(
        "{} commits, median {:.2} ms, 99.9% within {:.2} ms, slowest {:.2} ms",
        waits.len(),
        at(0.5),
        at(0.999),
        at(1.0)
    )
}

fn stalls(scratch: &Path, dump: &Path) -> Result<()> {
    let directory = tempfile::tempdir_in(scratch)?;
    let store = PersistentStore::create(&directory, Store::open(dump)?)?;
    let timed_commit = || {
        let start = Instant::now();
        set(&store, format!("key:{}", fastrand::u32(..)).as_bytes()).map(|()| start.elapsed())
    };
    let start = Instant::now();
    let rewrite_and_free = || {
        store.rewrite()?;
        // The old base is freed in the background.
        std::thread::sleep(Duration::from_secs(1));
        Ok(())
    };
    let ((), during) = beside(rewrite_and_free, timed_commit)?;
    let rewrite = start.elapsed();
    let idle = || {
        std::thread::sleep(rewrite);
        Ok(())
    };
    let ((), without) = beside(idle, timed_commit)?;
    note(&format!(
        "a synced writer beside a rewrite and for a second after, {:.1} s in all: {}",
        rewrite.as_secs_f64(),
        describe(during)
    ));
    note(&format!("the same writer for as long with no rewrite: {}", describe(without)));
    Ok(())
}

fn growth(scratch: &Path, commits: usize) -> Result<()> {
    let directory = tempfile::tempdir_in(scratch)?;
    let store = PersistentOptions::new().fsync(Fsync::Never).open(&directory)?;
    let size = || {
        std::thread::sleep(Duration::from_millis(5));
        Ok(directory
            .path()
            .read_dir()?
            .filter_map(|file| Some(file.ok()?.metadata().ok()?.len()))
            .sum::<u64>())
    };
    let (each, sizes) = beside(|| time_commits(&|key| set(&store, key), 1, commits), size)?;
    let data =
        store.snapshot().write_to(std::io::sink(), snapdict::SaveOptions::new().compress(false))?.bytes;
    let largest = sizes.into_iter().max().unwrap_or(0);
    note(&format!(
        "{commits} unsynced commits take {:.2} s, and the directory peaks at {} MB for {} MB of data",
        each * commits as f64,
        largest / 1_000_000,
        data / 1_000_000
    ));
    Ok(())
}

pub fn run(scratch: &Path, dump: &Path) -> Result<()> {
    stalls(scratch, dump)?;
    growth(scratch, 500_000)?;
    growth(scratch, 5_000_000)
}
