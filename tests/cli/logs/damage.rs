//! Checking and salvaging logs.

use super::*;

const WRITES: &str = "SELECT 0; SET a 1; SET b 2; MULTI; SET c 3; SET d 4; EXEC; SET e 5; DEL gone";
const WITH_GAPS: &str = "no key can be vouched for";

/// What salvage says, and the strings that it recovers.
#[track_caller]
fn salvaged(scratch: &Scratch, source: &Path) -> (Outcome, String) {
    let out = scratch.path("out.rdb");
    (snapdict!("salvage", source, "-o", out).success(), strings_in(out))
}

fn overwrite(path: &Path, marker: &str, with: &[u8]) {
    let mut bytes = fs::read(path).unwrap();
    let at = find(&bytes, marker);
    bytes[at..at + with.len()].copy_from_slice(with);
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_torn_tail_is_a_warning_and_takes_its_transaction_with_it() {
    let whole = commands("SET a 1; MULTI; SET c 3; SET d 4; EXEC");
    let start = commands("SET a 1").len();
    for len in (start + 1..whole.len()).step_by(9) {
        let scratch = Scratch::with_log(&whole[..len]);
        let warning = format!("{INCREMENT}: byte {start}: the log ends in {} bytes", len - start);
        assert_eq!(exported(snapdict!("export", scratch.log()).stderr_has(&warning)), "a=1 gone=1 k=old");
    }
    let scratch = Scratch::with_log(&whole[..whole.len() - 1]);
    snapdict!("check", scratch.log()).success().stderr_has("unfinished write");
    let (said, strings) = salvaged(&scratch, &scratch.log());
    assert_eq!(strings, "a=1 gone=1 k=old");
    said.stdout_has("ends inside a write").stdout_has("no checksums");
}

#[test]
fn a_long_transaction_is_all_or_nothing() {
    let bulk = command(&[b"APPEND", b"long", &[b'x'; 1000]]).repeat(3000);
    let whole = [commands("MULTI"), bulk, commands("EXEC")].concat();
    snapdict!("exec", Scratch::with_log(&whole).log(), "STRLEN", "long").success().stdout_is("3000000\n");
    let torn = Scratch::with_log(&whole[..whole.len() - 3]);
    snapdict!("exec", torn.log(), "STRLEN", "long").success().stdout_is("0\n").stderr_has("byte 0");
    let inside = format!("{INCREMENT}:2500000");
    snapdict!("exec", "--until", inside, Scratch::with_log(&whole).log(), "STRLEN", "long").stdout_is("0\n");
}

#[test]
fn salvage_goes_on_after_damage_in_a_servers_increment() {
    for (marker, with, expected) in [
        ("$1\r\nb", &b"\0\0\0\0\0\0"[..], "a=1 c=3 d=4 e=5 k=old"),
        ("$1\r\nb", b"$9", "a=1 c=3 d=4 e=5 k=old"),
        ("$1\r\nb", b"$999\r\n", "a=1 c=3 d=4 e=5 k=old"),
        // A transaction is not recovered in part.
        ("$1\r\nc", b"??", "a=1 b=2 e=5 k=old"),
        ("$1\r\nd", b"??", "a=1 b=2 e=5 k=old"),
        ("$5\r\nMULTI", b"??", "a=1 b=2 e=5 k=old"),
        ("*2\r\n$6\r\nSELECT", b"??", "a=1 b=2 c=3 d=4 e=5 k=old"),
    ] {
        let scratch = Scratch::with_log(commands(WRITES));
        overwrite(&scratch.part(INCREMENT), marker, with);
        snapdict!("check", scratch.log()).exits_with(1).stderr_has(INCREMENT).stderr_has("snapdict salvage");
        let (said, strings) = salvaged(&scratch, &scratch.log());
        assert_eq!(strings, expected, "{marker:?}");
        said.stdout_has(&format!("{INCREMENT}, bytes ")).stdout_has(WITH_GAPS);
    }
}

#[test]
fn salvage_goes_on_after_damage_in_a_snapshot() {
    let scratch = Scratch::with_log(commands("SET a 1"));
    let single = scratch.file("appendonly.aof", [snapshot(), commands("SELECT 0; SET a 1")].concat());
    for (source, damaged) in [(scratch.log(), scratch.part(BASE)), (single.clone(), single)] {
        overwrite(&damaged, "\0\x04gone", b"\x63\x63");
        snapdict!("check", source).exits_with(1);
        let (said, strings) = salvaged(&scratch, &source);
        assert!(strings.starts_with("a=1") && !strings.contains("gone"), "{strings}");
        said.stdout_has(&format!("lost {}, bytes ", damaged.display())).stdout_has(WITH_GAPS);
    }
    fs::write(scratch.part(BASE), [0; 100]).unwrap();
    assert_eq!(salvaged(&scratch, &scratch.log()).1, "a=1");
}

#[test]
fn salvage_does_without_a_manifest_or_a_file() {
    let whole = "a=1 gone=1 k=old";
    for (name, content, reason, expected) in [
        (MANIFEST, None, "manifest is missing", whole),
        (MANIFEST, Some("file appendonly.aof.1.base.rdb seq 1 ty\0\0"), "inside a line", whole),
        (MANIFEST, Some(""), "lists no file", whole),
        (BASE, None, "it is missing", "a=1"),
        (INCREMENT, None, "it is missing", "gone=1 k=old"),
    ] {
        let scratch = Scratch::with_log(commands("SET a 1"));
        match content {
            Some(content) => fs::write(scratch.part(name), content).unwrap(),
            None => fs::remove_file(scratch.part(name)).unwrap(),
        }
        snapdict!("check", scratch.log()).exits_with(1).stderr_has(reason).stderr_has("snapdict salvage");
        let (said, strings) = salvaged(&scratch, &scratch.log());
        assert_eq!(strings, expected);
        said.stdout_has(reason).stdout_has(WITH_GAPS);
    }
}

#[test]
fn a_store_loses_only_its_damaged_commits() {
    let (scratch, increment) = Scratch::with_store();
    snapdict!("check", scratch.log()).success().stdout_has("checksum verified");
    salvaged(&scratch, &scratch.log()).0.stdout_has("checksum is right");
    overwrite(&increment, "value:3", b"VALUE");
    overwrite(&increment, "key:6", &[0; 30]);
    for command in [&["GET", "a"][..], &["SET", "a", "b"]] {
        let log = scratch.log();
        let refused = crate::support::run([&["exec", log.to_str().unwrap()], command].concat());
        refused.exits_with(1).stderr_has("checksum").stderr_has("snapdict salvage");
    }
    let (said, strings) = salvaged(&scratch, &scratch.log());
    let kept = [0, 1, 2, 4, 5, 8, 9].map(|number| format!("key:{number}=value:{number}"));
    assert_eq!(strings, kept.join(" "));
    said.stdout_has("check key `key:3`").stdout_has(WITH_GAPS);
}

#[test]
fn salvage_reads_a_compressed_log_as_far_as_it_goes() {
    let scratch = Scratch::new();
    let frames =
        ["SET a 1", "SET b 2"].map(|line| zstd::encode_all(&commands(line)[..], 1).unwrap()).concat();
    let cut = scratch.file("cut.zst", &frames[..frames.len() - 4]);
    snapdict!("check", cut).exits_with(1).stderr_has("zstd");
    let (said, strings) = salvaged(&scratch, &cut);
    assert_eq!(strings, "a=1");
    said.stdout_has("zstd data is damaged");
}
