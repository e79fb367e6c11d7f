use std::fs;

use crate::crafted::{file, with_flipped_byte};
use crate::support::{fixture, run_with_stdin, snapdict};

#[test]
fn a_cut_file_is_recovered_with_an_account_of_what_is_lost() {
    let whole = fs::read(fixture("redis-7.4.rdb")).unwrap();
    let out = file("");
    run_with_stdin(["salvage", "-", "-o", out.path().to_str().unwrap()], &whole[..whole.len() / 2])
        .success()
        .stdout_has("lost bytes ")
        .stdout_has("database 0: found ")
        .stdout_has("The checksum is missing");
    snapdict!("check", out.path()).success();
}

#[test]
fn damage_that_only_the_checksum_shows_is_named_plainly() {
    let mut bytes = with_flipped_byte();
    let at = bytes.windows(5).position(|window| window == b"eedle").unwrap();
    bytes[at] ^= 1;
    let damaged = file(bytes);
    let out = file("");
    snapdict!("salvage", damaged.path(), "-o", out.path())
        .success()
        .stdout_has("2 keys")
        .stdout_has("The checksum is wrong, so the recovered values cannot be vouched for");
}

#[test]
fn neither_the_damaged_file_nor_an_earlier_output_is_harmed() {
    let bytes = with_flipped_byte();
    let damaged = file(&bytes);
    let out = file("precious");
    snapdict!("salvage", damaged.path(), "-o", damaged.path()).exits_with(2);
    assert_eq!(fs::read(&damaged).unwrap(), bytes);
    snapdict!("salvage", fixture("redis-7.4.json"), "-o", out.path())
        .exits_with(1)
        .stderr_has("not an RDB file");
    assert_eq!(fs::read(&out).unwrap(), b"precious");
}

#[test]
fn one_flipped_bit_is_put_back() {
    let repaired = run_with_stdin(["salvage", "-", "-o", "-"], with_flipped_byte())
        .success()
        .stderr_has("repaired the file: bit 0 of byte ")
        .stderr_has("The checksum is right");
    run_with_stdin(["exec", "-", "GET", "second"], repaired.stdout).stdout_is("needle\n");
}
