//! Every long job reports to its hook, and stops when the hook says so.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use snapdict::progress::{Stage, Unit};
use snapdict::rdb::{self, ErrorKind, Reader};
use snapdict::tools::*;
use snapdict::{Progress, Store};

type Hook = Box<dyn FnMut(&Progress) -> ControlFlow<()> + Send>;

/// A job on an RDB file and on its export, which writes to the `Vec` if it has an output.
type Job = fn(&Source, &Source, &mut Vec<u8>, Hook) -> Result<(), rdb::Error>;

fn of_convert(error: ConvertError) -> rdb::Error {
    let ConvertError::Rdb(error) = error else { panic!("{error}") };
    error
}

const JOBS: [(&str, &[Stage], Job); 11] = [
    ("check", &[Stage::Checking], |file, _, _, hook| {
        check(file, &CheckOptions::default().monitor(hook)).map(drop)
    }),
    ("info", &[Stage::Reading], |file, _, _, hook| {
        info(file, &InfoOptions::default().monitor(hook)).map(drop)
    }),
    ("dump", &[Stage::Reading], |file, _, _, hook| {
        dump(file, b"7", &DumpOptions::default().monitor(hook)).map(drop)
    }),
    ("report", &[Stage::Reading], |file, _, _, hook| {
        report(&[file.clone(), file.clone()], &ReportOptions::default().monitor(hook)).map(drop)
    }),
    ("diff", &[Stage::Comparing], |file, _, _, hook| {
        diff(file, file, &DiffOptions::default().monitor(hook)).map(drop)
    }),
    ("export", &[Stage::Writing], |file, _, out, hook| {
        export(file, out, &ExportOptions::default().monitor(hook)).map(drop)
    }),
    ("export commands", &[Stage::Checking, Stage::Writing], |file, _, out, hook| {
        export(file, out, &ExportOptions::default().format(ExportFormat::Resp).monitor(hook)).map(drop)
    }),
    ("convert", &[Stage::Writing], |file, _, out, hook| {
        let options = ConvertOptions::default().monitor(hook);
        convert(std::slice::from_ref(file), out, &options).map(drop).map_err(of_convert)
    }),
    ("merge", &[Stage::Checking, Stage::Writing], |file, _, out, hook| {
        let options = ConvertOptions::default().on_conflict(OnConflict::Skip).monitor(hook);
        convert(&[file.clone(), file.clone()], out, &options).map(drop).map_err(of_convert)
    }),
    ("salvage", &[Stage::Checking, Stage::Writing], |file, _, out, hook| {
        salvage(file, out, &SalvageOptions::default().monitor(hook)).map(drop)
    }),
    ("import", &[Stage::Checking, Stage::Writing], |_, json, out, hook| {
        match import(json, out, &ImportOptions::default().monitor(hook)) {
            Err(ImportError::Rdb(error)) => Err(error),
            other => other.map(drop).map_err(|error| panic!("{error}")),
        }
    }),
];

/// Several batches' worth of keys, and their export.
fn sample() -> [Vec<u8>; 2] {
    let mut store = Store::new();
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..700 {
        let value: String = std::iter::repeat_with(|| random.alphanumeric()).take(1000).collect();
        store.db_mut(0).insert(number.to_string(), value);
    }
    let mut file = Vec::new();
    store.write_to(&mut file, Default::default()).unwrap();
    let mut json = Vec::new();
    export(&Source::bytes(file.clone()), &mut json, &ExportOptions::default()).unwrap();
    [file, json]
}

/// A hook that keeps what it is told, and cancels at call number `last`.
fn recording(last: usize) -> (Hook, Arc<Mutex<Vec<Progress>>>) {
    let seen = Arc::<Mutex<Vec<Progress>>>::default();
    let shared = Arc::clone(&seen);
    let hook = move |progress: &Progress| {
        let mut seen = shared.lock().unwrap();
        seen.push(*progress);
        if seen.len() == last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    (Box::new(hook), seen)
}

#[test]
fn each_stage_counts_up_to_its_total_and_any_call_can_cancel() {
    let directory = tempfile::tempdir().unwrap();
    let [file, json] = sample();
    let stored = |name: &str, bytes: &[u8]| {
        std::fs::write(directory.path().join(name), bytes).unwrap();
        Source::file(directory.path().join(name))
    };
    let packed = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let mapped = [stored("plain.rdb", &file), stored("plain.jsonl", &json)];
    let compressed = [stored("rdb.zst", &packed(&file)), stored("jsonl.zst", &packed(&json))];
    for (name, stages, job) in JOBS {
        let (hook, seen) = recording(0);
        job(&mapped[0], &mapped[1], &mut Vec::new(), hook).unwrap();
        let seen = seen.lock().unwrap();
        let by_stage: Vec<_> = seen.chunk_by(|a, b| a.stage == b.stage).collect();
        assert_eq!(by_stage.iter().map(|calls| calls[0].stage).collect::<Vec<_>>(), stages, "{name}");
        for calls in by_stage {
            let last = calls.last().unwrap();
            assert!(calls.is_sorted_by_key(|call| call.done), "{name}");
            assert_eq!((Some(last.done), last.unit), (last.total, Unit::Bytes), "{name}");
        }

        let cancellations =
            [(&mapped, 1), (&mapped, 2), (&mapped, seen.len()), (&compressed, 1), (&compressed, 3)];
        for ([file, json], last) in cancellations {
            let (hook, seen) = recording(last);
            let mut out = Vec::new();
            let error = job(file, json, &mut out, hook).expect_err(name);
            assert!(
                matches!(error.kind(), ErrorKind::Cancelled) && !error.is_about_data(),
                "{name}: {error}"
            );
            assert_eq!(seen.lock().unwrap().len(), last, "{name} went on");
            assert!(
                Reader::from_bytes(&out).and_then(|out| snapdict::LoadOptions::new().load(out)).is_err(),
                "{name}"
            );
        }
    }
}

#[test]
fn a_cancelled_split_leaves_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let [file, _] = sample();
    let options = ConvertOptions::default().monitor(recording(3).0);
    let error = split(&[Source::bytes(file)], &SplitBy::Database, directory.path().join("parts"), &options);
    assert!(matches!(of_convert(error.unwrap_err()).kind(), ErrorKind::Cancelled));
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn options_with_a_hook_keep_their_auto_traits() {
    fn has_them<T: Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    has_them::<(CheckOptions, ConvertOptions, DiffOptions, DumpOptions, ExportOptions)>();
    has_them::<(Filter, ImportOptions, InfoOptions, ReportOptions, SalvageOptions)>();
}

#[test]
fn an_io_error_is_the_source_of_a_jobs_error() {
    let missing = Source::file("no/such/file.rdb");
    let error = convert(&[missing], Vec::new(), &ConvertOptions::default()).unwrap_err();
    let cause = std::error::Error::source(&error).unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert_eq!(cause.kind(), std::io::ErrorKind::NotFound);
}
