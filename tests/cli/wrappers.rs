//! What people's tools put around a file or a payload, and versions that do not fit.

use std::fs;
use std::io::Write;

use crate::crafted::{by_hand, file, names_in};
use crate::support::{run_with_stdin, snapdict};

const SYNC_MARK: &str = "0123456789abcdef0123456789abcdef01234567";

fn one_key() -> Vec<u8> {
    by_hand("REDIS0009", &[b"\x00\x01k\x01v"])
}

fn lz4(blocks: &[&[u8]]) -> Vec<u8> {
    let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
    for block in blocks {
        encoder.write_all(block).unwrap();
        encoder.flush().unwrap();
    }
    encoder.finish().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn padding_and_a_syncs_end_mark_are_as_nothing() {
    for tail in [vec![0; 489], SYNC_MARK.into(), format!("{SYNC_MARK}\n\n").into()] {
        let bytes = [one_key(), tail].concat();
        run_with_stdin(["check", "-"], &bytes).success().no_stderr();
        let salvaged = run_with_stdin(["salvage", "-", "-o", "-"], &bytes).stderr_has("checksum is right");
        assert!(!salvaged.stderr.contains("lost"), "{salvaged}");
        let edited = file(&bytes);
        snapdict!("convert", edited.path(), "-o", edited.path()).success();
        fs::write(&edited, &bytes).unwrap();
        snapdict!("exec", edited.path(), "SET", "l", "w").success().no_stderr();
        assert_eq!(names_in(fs::read(&edited).unwrap()), "k l");
    }
    for tail in [&SYNC_MARK[1..], &format!("{SYNC_MARK}0"), "\0\0\0*1\r\n$4\r\nPING\r\n"] {
        run_with_stdin(["check", "-"], [one_key(), tail.into()].concat()).stderr_has("follow the snapshot");
    }
}

#[test]
fn a_compressed_stream_that_is_cut_anywhere_is_an_error() {
    let lines = [r#"{"key":"a","value":"1"}"#, r#"{"key":"b","value":"2"}"#].map(|line| format!("{line}\n"));
    let whole = lines.concat();
    for packed in [
        lz4(&[lines[0].as_bytes(), lines[1].as_bytes()]),
        gzip(whole.as_bytes()),
        zstd::encode_all(whole.as_bytes(), 1).unwrap(),
    ] {
        let read = |bytes: &[u8]| {
            std::io::read_to_string(snapdict::tools::Source::bytes(bytes).open_bytes().unwrap().0)
        };
        assert_eq!(read(&packed.repeat(2)).unwrap(), whole.repeat(2));
        for cut in (4..2 * packed.len()).filter(|cut| *cut != packed.len()) {
            assert_eq!(
                read(&packed.repeat(2)[..cut]).unwrap_err().kind(),
                std::io::ErrorKind::InvalidData,
                "cut at {cut}"
            );
        }
        run_with_stdin(["import", "-", "-o", "-"], &packed[..packed.len() - 4])
            .exits_with(1)
            .stderr_has("cut short");
    }
}

#[test]
fn skippable_frames_and_padding_around_compressed_data_are_passed_over() {
    let bytes = one_key();
    let (start, end) = bytes.split_at(10);
    let skippable = b"\x50\x2a\x4d\x18\x03\0\0\0abc".to_vec();
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    for (name, packed) in [
        (
            "LZ4",
            [skippable.clone(), lz4(&[start]), skippable.clone(), lz4(&[end]), skippable.clone()].concat(),
        ),
        ("zstd", [skippable.clone(), zstd(start), skippable, zstd(end)].concat()),
        ("gzip", [gzip(start), gzip(end)].concat()),
    ] {
        let padded = [packed, vec![0; 300_000]].concat();
        snapdict!("info", file(&padded).path()).success().stdout_has(name).no_stderr();
        run_with_stdin(["check", "-"], [padded, vec![1]].concat()).exits_with(1).stderr_has(name);
    }
}

#[test]
fn a_newer_version_is_read_on_request() {
    for (header, rewritten) in [("VALKEY081", "VALKEY080"), ("REDIS0016", "REDIS0015")] {
        let newer = file(by_hand(header, &[b"\x00\x01k\x01v"]));
        snapdict!("check", newer.path()).exits_with(1).stderr_has("--allow-newer");
        snapdict!("exec", "--allow-newer", newer.path(), "GET", "k").stdout_is("v\n").stderr_has("is newer");
        let output = snapdict!("convert", newer.path(), "-o", "-", "--allow-newer").success().stdout;
        assert!(output.starts_with(rewritten.as_bytes()));
        let salvaged =
            snapdict!("salvage", newer.path(), "-o", "-").success().stderr_has("checksum is right");
        assert!(!salvaged.stderr.contains("damaged") && salvaged.stdout.starts_with(rewritten.as_bytes()));

        let unknown_type = by_hand(header, &[b"\x3f\x01k\x01v"]);
        run_with_stdin(["check", "-", "--allow-newer"], unknown_type)
            .exits_with(1)
            .stderr_has("type or opcode 63");
    }
}

#[test]
fn a_payload_may_have_too_low_a_stamp() {
    let deadline = 4_102_444_800_000_i64.to_le_bytes();
    let stamped = |body: &[&[u8]], version: u16| {
        let mut payload = [&body.concat()[..], &version.to_le_bytes()].concat();
        payload.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload).to_le_bytes());
        payload
    };
    let of_redis: &[&[u8]] = &[b"\x18", &deadline, b"\x01\x01\x01f\x01v"];
    let of_valkey: &[&[u8]] = &[b"\x16\x01\x01f\x01v", &deadline];
    for body in [of_redis, of_valkey] {
        let payload = stamped(body, 6);
        run_with_stdin(["decode"], &payload)
            .success()
            .stdout_has(r#"{"f":"v"},"field_expires_at_ms":{"f":4102444800000}"#);
        let store = file(one_key());
        run_with_stdin(["exec", "-x", store.path().to_str().unwrap(), "RESTORE", "h", "0"], payload)
            .success();
        snapdict!("exec", store.path(), "HPEXPIRETIME", "h", "FIELDS", "1", "f").stdout_is("4102444800000\n");
    }
    run_with_stdin(["decode"], stamped(of_redis, 80)).exits_with(1).stderr_has("type or opcode 24");
}

#[test]
fn cluster_nodes_may_be_utf16() {
    let nodes = "\u{feff}bb 10.0.0.2:7000@17000 slave aa 0 0 1 connected\raa 10.0.0.1:7000@17000 myself,master - 0 0 1 connected 0-16383\r\n";
    let nodes = file(nodes.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let directory = tempfile::tempdir().unwrap();
    snapdict!(
        "split",
        file(one_key()).path(),
        "--by",
        "slots",
        "--nodes",
        nodes.path(),
        "-o",
        directory.path()
    )
    .success()
    .stdout_has("10.0.0.1-7000.rdb: 1 key");
}
