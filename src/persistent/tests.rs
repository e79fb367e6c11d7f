//! A store on a simulated disk, which is crashed, failed and damaged at every step.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

use super::directory::{LogDirectory, open_in};
use super::shared::{Form, Shared};
use super::{Fsync, PersistentOptions};
use crate::disk::{Image, SimulatedDisk, SyncSite, Trouble};
use crate::store::{Error, LoadOptions, Result, SaveOptions, Store};
use crate::{Threads, Timestamp};

/// An open store whose commits are numbered, and what it has told its disk of them.
struct Run {
    shared: Shared,
    disk: SimulatedDisk,
    fsync: Fsync,
}

/// How many commits the store has, if it has each of them whole.
fn whole_commits(store: &Store) -> Option<u64> {
    let done: Vec<_> = store.db(0).list("done").ok()?.iter().collect();
    let count = done.len() as u64;
    let is_in_order = done.into_iter().eq((1..=count).map(|number| number.to_string().into_bytes()));
    let last_even = store.db(1).get_integer("last even").ok()?.unwrap_or(0);
    (is_in_order && last_even as u64 == count / 2 * 2).then_some(count)
}

impl Run {
    fn open(disk: &SimulatedDisk, fsync: Fsync) -> Result<Self> {
        let options = PersistentOptions::new()
            .fsync(fsync)
            .load(LoadOptions::new().threads(Threads::ONE).clock(Timestamp::from_millis(1_700_000_000_000)))
            .save(SaveOptions::new().threads(Threads::ONE).compress(false));
        Ok(Self { shared: open_in(Arc::new(disk.clone()), None, None, &options)?, disk: disk.clone(), fsync })
    }

    fn commits(&self) -> Option<u64> {
        whole_commits(&self.shared.read_lock().store)
    }

    fn directory(&self) -> &LogDirectory {
        let Form::Directory(directory) = &self.shared.form else { unreachable!() };
        directory
    }

    /// Odd commits are one command, and even ones span two databases.
    fn commit(&self) -> Result<()> {
        let number = self.commits().unwrap() + 1;
        self.shared.write(|store| {
            store.db_mut(0).list_mut("done")?.push_back(number.to_string());
            if number.is_multiple_of(2) {
                store.db_mut(1).insert("last even", number.to_string());
            }
            Ok::<_, Error>(())
        })?;
        self.disk.promise(number, self.fsync == Fsync::Always);
        Ok(())
    }

    fn note_all_synced(&self) {
        self.disk.promise(self.commits().unwrap(), true);
    }

    /// Some of everything. It goes on after a failed rewrite, and stops at a failed write.
    fn live_long(&self) -> Result<()> {
        self.commit()?;
        self.commit()?;
        self.shared.sync()?;
        self.note_all_synced();
        self.commit()?;
        self.directory().rewrite_around(&self.shared, || _ = self.commit()).ok();
        self.commit()?;
        self.commit()?;
        self.directory().close(&self.shared)?;
        self.note_all_synced();
        Ok(())
    }
}

/// Opens an image, which must have all that it was promised, and adds a commit.
fn recover(image: Image, skipped: Option<SyncSite>) -> Result<SimulatedDisk, String> {
    let promised = image.acknowledged;
    let disk = SimulatedDisk::new(image, skipped);
    let run = Run::open(&disk, Fsync::Always).map_err(|error| error.to_string())?;
    match run.commits() {
        Some(commits) if commits >= promised => run.note_all_synced(),
        commits => return Err(format!("{commits:?} commits are left of {promised}")),
    }
    run.commit().map_err(|error| error.to_string())?;
    Ok(disk)
}

fn torn_tails(image: &Image) -> BTreeSet<Vec<u8>> {
    image.files().into_iter().filter(|(name, _)| name.contains(".torn-")).map(|(_, bytes)| bytes).collect()
}

/// Kills the process and cuts the power at every step of a life, and cuts it again at every step of the recovery.
///
/// Returns the syncs that it came across.
fn crash_everywhere(
    fsync: Fsync,
    seed: u64,
    skipped: Option<SyncSite>,
) -> Result<BTreeSet<SyncSite>, String> {
    let mut random = Rng::with_seed(seed);
    let disk = SimulatedDisk::new(Image::default(), skipped);
    let run = Run::open(&disk, fsync).unwrap();
    run.live_long().unwrap();
    let mut sites = disk.sync_sites();
    for (step, killed) in disk.history().into_iter().enumerate() {
        let cuts = [(); 2].map(|()| killed.after_power_cut(&mut random));
        for crashed in cuts.into_iter().chain([killed]) {
            let recovery = recover(crashed, skipped).map_err(|error| format!("step {step}: {error}"))?;
            sites.extend(recovery.sync_sites());
            let kept = torn_tails(&recovery.image());
            for (inner_step, image) in recovery.history().into_iter().enumerate() {
                let at = |error| format!("step {step}, and {inner_step} of the recovery: {error}");
                let again = recover(image.after_power_cut(&mut random), skipped).map_err(at)?;
                if !kept.is_subset(&torn_tails(&again.image())) {
                    return Err(at("the bytes of a torn tail are gone".to_owned()));
                }
            }
        }
    }
    Ok(sites)
}

#[test]
fn a_crash_at_any_step_leaves_every_commit_that_was_synced() {
    for (seed, fsync) in [(1, Fsync::Always), (2, Fsync::Never)] {
        crash_everywhere(fsync, seed, None).unwrap();
    }
}

#[test]
fn no_sync_can_be_left_out() {
    let sites = crash_everywhere(Fsync::Never, 3, None).unwrap();
    let sources = [
        include_str!("directory/end.rs"),
        include_str!("directory/listing.rs"),
        include_str!("directory/mod.rs"),
        include_str!("directory/opening.rs"),
        include_str!("directory/rewrite.rs"),
        include_str!("directory/syncer.rs"),
    ];
    let in_code: usize = sources
        .iter()
        .map(|source| source.matches(".sync()").count() + source.matches(".sync_parents()").count())
        .sum();
    assert_eq!(sites.len(), in_code, "every sync must be among {sites:?}");
    for site in sites {
        let is_missed = (0..12).any(|seed| crash_everywhere(Fsync::Never, seed, Some(site)).is_err());
        assert!(is_missed, "nothing is lost without the sync at {site:?}");
    }
}

#[test]
fn a_failure_at_any_step_refuses_further_writes_and_loses_no_commit() {
    let mut random = Rng::with_seed(4);
    let healthy = SimulatedDisk::default();
    Run::open(&healthy, Fsync::Always).unwrap().live_long().unwrap();
    let steps = 0..healthy.history().len();
    let mut failed_writes = 0;
    for trouble in steps.flat_map(|step| [Trouble::FailsOnce(step), Trouble::FillsUp(step)]) {
        for fsync in [Fsync::Always, Fsync::Never] {
            let disk = SimulatedDisk::default();
            disk.set_trouble(Some(trouble));
            if let Ok(run) = Run::open(&disk, fsync)
                && let Err(error) = run.live_long()
            {
                failed_writes += 1;
                disk.set_trouble(None);
                assert!(matches!(run.commit(), Err(Error::NotWritable { .. })), "{trouble:?}");
                // Only a write whose sync has failed may still be seen.
                let unknown = u64::from(run.directory().syncer.failure().unwrap().contains("syncing"));
                assert!(
                    run.commits().unwrap() <= disk.image().acknowledged + unknown,
                    "{trouble:?}: {error}"
                );
            }
            let recovery = recover(disk.image(), None).unwrap_or_else(|error| panic!("{trouble:?}: {error}"));
            for image in [disk.image(), recovery.image()] {
                recover(image.after_power_cut(&mut random), None)
                    .unwrap_or_else(|error| panic!("{trouble:?}, then a power cut: {error}"));
            }
        }
    }
    assert!(failed_writes > 50, "{failed_writes}");
}

#[test]
fn a_failure_at_any_step_of_a_recovery_loses_nothing() {
    let disk = SimulatedDisk::default();
    let run = Run::open(&disk, Fsync::Never).unwrap();
    run.commit().unwrap();
    let mut torn = disk.image();
    let (name, bytes) = torn.files().into_iter().rfind(|(name, _)| name.ends_with("incr.aof")).unwrap();
    torn.set_file(&name, &[&bytes[..], b"*2\r\n$4\r\nPI"].concat());
    for step in 0..recover(torn.clone(), None).unwrap().history().len() {
        let disk = SimulatedDisk::new(torn.clone(), None);
        disk.set_trouble(Some(Trouble::FailsOnce(step)));
        Run::open(&disk, Fsync::Always).ok();
        assert!(torn_tails(&recover(disk.image(), None).unwrap().image()).contains(&b"*2\r\n$4\r\nPI"[..]));
    }
}

#[test]
fn any_wrong_byte_in_a_closed_store_is_refused_with_its_file_and_offset() {
    let disk = SimulatedDisk::default();
    Run::open(&disk, Fsync::Never).unwrap().live_long().unwrap();
    let closed = disk.image();
    for (name, bytes) in closed.files() {
        let last_seal = memchr::memmem::rfind(&bytes, b"*2\r\n$4\r\nPING").unwrap_or(usize::MAX);
        for (offset, flipped) in
            (0..bytes.len()).flat_map(|offset| [0x01, 0x02, 0x20, 0x80].map(|bits| (offset, bits)))
        {
            let mut image = closed.clone();
            let mut damaged = bytes.clone();
            damaged[offset] ^= flipped;
            image.set_file(&name, &damaged);
            let disk = SimulatedDisk::new(image.clone(), None);
            match Run::open(&disk, Fsync::Always) {
                // The seal holds no data, and nothing after it says that it was synced.
                Ok(run) => assert!(
                    offset >= last_seal && run.commits() == Some(closed.synced),
                    "{name}, byte {offset} ^ {flipped}"
                ),
                Err(Error::Rdb(error)) => {
                    assert!(
                        error.path().is_some_and(|path| path.ends_with(&name)),
                        "{name}, byte {offset}: {error}"
                    );
                    let is_near = error.offset().is_some_and(|found| found.abs_diff(offset as u64) < 250);
                    assert!(is_near || !name.ends_with(".aof"), "{name}, byte {offset}: {error}");
                    assert_eq!(disk.image().files(), image.files());
                }
                Err(other) => panic!("{other}"),
            }
        }
    }
}

#[test]
fn a_wrong_byte_before_the_last_synced_commit_is_refused_after_a_kill() {
    let disk = SimulatedDisk::default();
    let run = Run::open(&disk, Fsync::Always).unwrap();
    for _ in 0..3 {
        run.commit().unwrap();
    }
    let (name, bytes) =
        disk.image().files().into_iter().rfind(|(name, _)| name.ends_with("incr.aof")).unwrap();
    let last_commit = memchr::memmem::rfind(&bytes, b"*2\r\n$4\r\nPING").unwrap();
    for offset in 0..bytes.len() {
        let mut image = disk.image();
        let mut damaged = bytes.clone();
        damaged[offset] ^= 0x10;
        image.set_file(&name, &damaged);
        let opened = Run::open(&SimulatedDisk::new(image, None), Fsync::Always).ok().map(|run| run.commits());
        // The last commit may have been torn, for all that anyone can tell.
        assert!(opened.is_none() || (offset >= last_commit && opened == Some(Some(2))), "byte {offset}");
    }
}
