//! A signal ends a command as usual, and leaves no unfinished output.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use crate::support::command;

/// Gives the job the start of a dump and no more, and ends it once it has made something in `directory`.
fn terminate(directory: &Path, arguments: &str) -> String {
    let count = || fs::read_dir(directory).unwrap().count();
    let before = count();
    let mut job = command();
    job.args(arguments.split(' ')).current_dir(directory).env("TMPDIR", directory);
    let mut child = job.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all(b"REDIS0009").unwrap();
    // A migration copies its input to a file with no name. It is under way once it has drained the pipe.
    let shows_nothing = arguments.starts_with("migrate");
    if shows_nothing {
        input.write_all(&vec![0; 1 << 20]).unwrap();
    }
    while count() == before && !shows_nothing {
        assert!(child.try_wait().unwrap().is_none(), "{arguments} ended early");
        thread::sleep(Duration::from_millis(5));
    }
    let kill = format!("kill -TERM {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    let outcome = child.wait_with_output().unwrap();
    assert_eq!((outcome.status.signal(), count()), (Some(15), before), "{arguments}");
    String::from_utf8(outcome.stderr).unwrap()
}

#[test]
fn unfinished_output_is_removed() {
    let directory = tempfile::tempdir().unwrap();
    for job in [
        "convert - -o out",
        "salvage - -o out",
        "import - -o out",
        "export - -o out",
        "report - --html out",
        "split - --by slots --shards 2 -o a/b",
        "migrate - out",
    ] {
        assert_eq!(terminate(directory.path(), job), "");
    }
}

#[test]
fn a_migration_says_how_to_resume() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("move.json"), "").unwrap();
    let said = terminate(directory.path(), "migrate - out --checkpoint move.json");
    assert!(said.contains("to resume from move.json"), "{said}");
}
