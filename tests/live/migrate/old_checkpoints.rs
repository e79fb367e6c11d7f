//! Checkpoints as release 0.1.0 wrote them. Only the run IDs are filled in.

use std::fs;

use super::*;
use crate::support::fixture;

fn checkpoint(server: &Server, state: &str, log: &[u8]) -> String {
    let path = scratch(server, "checkpoint");
    fs::write(&path, format!("{state}\n")).unwrap();
    fs::write(format!("{path}.snapdict-log"), log).unwrap();
    path
}

fn run_id(server: &Server) -> String {
    info(server, "run_id")
}

#[test]
fn the_load_of_a_file_goes_on_from_its_offset() {
    const STATE: &str = r#"{"snapdict_checkpoint":1,"source":"file of 3458 bytes, checksum e0e3ed424fbcc231","selection":"","to_file":false,"destination":["DESTINATION"],"position":{"at":"file","offset":444},"counts":{"copied":5,"split":0,"skipped":{}},"temporary":null,"spooled_bytes":0}"#;
    let file = fixture("redis-6.2.rdb");
    let destination = Server::start(Release::Redis74);
    // Five keys lie before the offset, and the sixth was in flight.
    for name in ["hash:small", "session:4f2a", "set:int64", "queue:emails", "zset:small", "string:int64"] {
        migrate(&[&file, &destination.url(), "--match", name]).success();
    }
    let checkpoint = checkpoint(&destination, &STATE.replace("DESTINATION", &run_id(&destination)), b"");
    let outcome = migrate(&[&file, &destination.url(), "--checkpoint", &checkpoint, "--verify"]).success();
    outcome.stderr_has("keys copied before: 5").stdout_has("Copied 38 keys");
    assert_equal(&Server::load(Release::Redis62, &file), &destination);
}

#[test]
fn a_copy_between_servers_still_knows_its_own_keys() {
    const STATE: &str = r#"{"snapdict_checkpoint":1,"source":"server","selection":"","to_file":false,"destination":["DESTINATION"],"position":{"at":"scan","layout":"SOURCE@/0","shard":0,"db":0,"cursor":0},"counts":{"copied":0,"split":0,"skipped":{}},"temporary":null,"spooled_bytes":0}"#;
    /// The mark that says `changed` was written as `before`.
    const LOG: &[u8] = b"\xa1\xb8\x43\x9f\x73\x6d\x53\x77";
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    source.run("SET changed after");
    destination.run("SET changed before");
    let resume = |source_id: &str| {
        let state = STATE.replace("SOURCE", source_id).replace("DESTINATION", &run_id(&destination));
        migrate(&[&source.url(), &destination.url(), "--checkpoint", &checkpoint(&source, &state, LOG)])
    };
    resume("another").exits_with(1).stderr_has("already exists");
    resume(&run_id(&source)).success().stderr_has("resumed from");
    assert_equal(&source, &destination);
}

#[test]
fn a_save_to_a_file_keeps_the_keys_in_its_log() {
    const STATE: &str = r#"{"snapdict_checkpoint":1,"source":"server","selection":"","to_file":true,"destination":[],"position":{"at":"scan","layout":"SOURCE@/0","shard":0,"db":1,"cursor":0},"counts":{"copied":0,"split":0,"skipped":{}},"temporary":null,"spooled_bytes":47}"#;
    /// Key `k` of database 0, with no deadline and the value `hi`.
    const LOG: &[u8] =
        b"\0\0\0\0\0\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff\x01\0\0\0\0\0\0\0\x0e\0\0\0\0\0\0\0\
        k\x00\x02hi\x50\x00\x60\x41\x56\x79\x10\x63\x7c\xe0";
    let source = Server::start(Release::Valkey91);
    for line in ["SET later 1", "MOVE later 1", "SET k changed"] {
        source.run(line);
    }
    let file = scratch(&source, "out.rdb");
    let checkpoint = checkpoint(&source, &STATE.replace("SOURCE", &run_id(&source)), LOG);
    migrate(&[&source.url(), &file, "--checkpoint", &checkpoint])
        .success()
        .stderr_has("keys copied before: 1");
    source.run("SET k hi");
    assert_equal(&source, &Server::load(Release::Valkey91, &file));
}
