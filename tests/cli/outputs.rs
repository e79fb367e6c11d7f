//! No command puts less in the place of a good file, or writes what its name denies.

use std::fs;

use crate::crafted::{file, key, rdb, string};
use crate::support::{command, fixture, run_with_stdin, snapdict};

#[test]
fn a_salvage_of_nothing_replaces_nothing() {
    let out = file("precious");
    snapdict!("salvage", file("").path(), "-o", out.path()).exits_with(1).stderr_has("it is empty");
    for keyless in ["RED", "REDIS0009\x00\x05ab"] {
        snapdict!("salvage", file(keyless).path(), "-o", out.path())
            .exits_with(1)
            .stderr_has("no key was recovered");
    }
    assert_eq!(fs::read(&out).unwrap(), b"precious");
}

#[test]
fn a_file_with_changed_line_endings_is_restored_only_if_the_checksum_proves_it() {
    let own = rdb("rdb-9", [(key("0123456789"), string("two\nlines"))]);
    for whole in
        [fs::read(fixture("redis-7.4.rdb")).unwrap(), fs::read(fixture("valkey-9.1.rdb")).unwrap(), own]
    {
        for ending in [&b""[..], b"\r"] {
            let lines: Vec<_> = whole.split(|byte| *byte == b'\n').collect();
            let mangled = [&lines.join(&b"\r\n"[..]), ending].concat();
            let restored = run_with_stdin(["salvage", "-", "-o", "-"], &mangled)
                .success()
                .stderr_has("repaired the file: a text-mode");
            run_with_stdin(["diff", "-", file(&whole).path().to_str().unwrap()], restored.stdout).success();

            let mut also_damaged = mangled;
            let middle = also_damaged.len() - 14;
            also_damaged[middle] ^= 3;
            run_with_stdin(["salvage", "-", "-o", "-"], also_damaged)
                .exits_with(1)
                .stderr_has("text-mode transfer")
                .stdout_is("");
        }
    }
    let mut one_byte = fs::read(fixture("redis-7.4.rdb")).unwrap();
    one_byte[9] = b'?';
    run_with_stdin(["salvage", "-", "-o", "-"], one_byte).success().stderr_has("40 keys");
}

#[test]
fn an_empty_pipe_is_not_imported_over_a_file() {
    let out = file("precious");
    for nothing in ["", "\n"] {
        run_with_stdin(["import", "-", "-o", out.path().to_str().unwrap()], nothing)
            .exits_with(1)
            .stderr_has("standard input is empty");
    }
    assert_eq!(fs::read(&out).unwrap(), b"precious");
    snapdict!("import", file("").path(), "-o", out.path()).success().stdout_has(": 0 keys, ");
}

#[test]
fn commands_after_a_snapshot_are_not_overwritten() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("db-0.rdb");
    let bytes = [&rdb("rdb-9", [(key("k"), string("v"))])[..], b"*1\r\n$4\r\nPING\r\n"].concat();
    fs::write(&path, &bytes).unwrap();
    snapdict!("convert", path, "-o", path).exits_with(1).stderr_has("14 bytes follow");
    snapdict!("split", path, "--by", "db", "-o", directory.path())
        .exits_with(1)
        .stderr_has("14 bytes follow");
    if cfg!(unix) {
        let redirected =
            command().args(["convert", "-", "-o"]).arg(&path).stdin(fs::File::open(&path).unwrap()).output();
        assert_eq!(redirected.unwrap().status.code(), Some(1));
    }
    assert_eq!(fs::read(&path).unwrap(), bytes);
    snapdict!("convert", path, "-o", file("").path()).success();
}

#[test]
fn a_name_that_promises_compression_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let dump = fixture("redis-7.4.rdb");
    for (name, program) in [("a.gz", "gzip"), ("a.ZST", "zstd"), ("a.lz4", "lz4")] {
        let out = directory.path().join(name);
        for job in ["convert", "salvage", "export", "import"] {
            snapdict!(job, dump, "-o", out).exits_with(2).stderr_has(&format!("-o - | {program}"));
        }
        snapdict!("report", dump, "--html", out).exits_with(2).stderr_has(&format!("--html - | {program}"));
        snapdict!("migrate", dump, out).exits_with(2).stderr_has(program);
    }
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[cfg(unix)]
#[test]
fn a_read_only_file_is_not_replaced() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    use std::os::unix::process::CommandExt;
    use std::process::Command;

    let directory = tempfile::tempdir().unwrap();
    let out = directory.path().join("out.rdb");
    fs::write(&out, "precious").unwrap();
    fs::set_permissions(&out, fs::Permissions::from_mode(0o444)).unwrap();
    let mut convert = command();
    // Root may write any file, so another user runs a copy of the command that it can reach.
    if out.metadata().unwrap().uid() == 0 {
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o777)).unwrap();
        let copy = directory.path().join("snapdict");
        assert!(Command::new("cp").arg(convert.get_program()).arg(&copy).status().unwrap().success());
        convert = Command::new(copy);
        convert.uid(65534).gid(65534);
    }
    let dump = fs::File::open(fixture("redis-7.4.rdb")).unwrap();
    let outcome = convert.args(["convert", "-", "-o"]).arg(&out).stdin(dump).output().unwrap();
    assert!(String::from_utf8_lossy(&outcome.stderr).contains("out.rdb: Permission denied"), "{outcome:?}");
    assert_eq!(fs::read(&out).unwrap(), b"precious");
}

#[test]
#[cfg(target_os = "linux")]
fn dev_stdout_is_written_to_and_not_replaced() {
    let input = file(rdb("rdb-9", [(key("k"), string("v"))]));
    let log = file("precious\n");
    let appending = fs::File::options().append(true).open(&log).unwrap();
    let status = command()
        .arg("export")
        .arg(input.path())
        .args(["--format", "keys", "-o", "/dev/stdout"])
        .stdout(appending)
        .status();
    assert!(status.unwrap().success());
    assert_eq!(fs::read_to_string(&log).unwrap(), "precious\nk\n");
}
