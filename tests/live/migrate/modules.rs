//! What modules keep outside `DUMP`, and values whose bytes are not stable.

use super::*;
use crate::harness::Module;
use crate::support::snapdict;

fn with_modules(modules: &[Module], lines: &[&str]) -> Server {
    let server = Server::builder(Release::Redis74).modules(modules.iter().copied()).start();
    for line in lines {
        server.run(line);
    }
    server
}

#[test]
fn compaction_rules_are_a_loss() {
    let lines = [
        "TS.CREATE raw LABELS a b",
        "TS.CREATE hourly",
        "TS.CREATERULE raw hourly AGGREGATION avg 100",
        "TS.ADD raw 1 2",
    ];
    let source = with_modules(&[Module::TimeSeries], &lines);
    let loss = "time series compaction rules in 1 key (`raw`)";
    for from in [source.url(), saved(&source)] {
        let destination = with_modules(&[Module::TimeSeries], &[]);
        migrate(&[&from, &destination.url(), "--dry-run"]).exits_with(1).stderr_has(loss);
        migrate(&[&from, &destination.url()]).exits_with(1).stderr_has(loss);
        destination.run("FLUSHALL");
        migrate(&[&from, &destination.url(), "--allow-loss", "--verify"]).success().stderr_has(loss);
    }
    let file = scratch(&source, "out.rdb");
    migrate(&[&source.url(), &file]).exits_with(1).stderr_has(loss);
    migrate(&[&source.url(), &file, "--match", "hourly"]).success();
    migrate(&[&saved(&source), &file]).success().no_stderr();
}

#[test]
fn a_search_index_is_a_loss_and_the_module_alone_is_none() {
    let source = with_modules(&[Module::Search], &["HSET doc title hello"]);
    for from in [source.url(), saved(&source)] {
        migrate(&[&from, &Server::start(Release::Valkey91).url(), "--verify"]).success().no_stderr();
    }
    snapdict!("export", source.save(), "--format", "resp").success();

    let create = "FT.CREATE titles SCHEMA title TEXT";
    source.run(create);
    let destination = with_modules(&[Module::Search], &[]);
    migrate(&[&saved(&source), &destination.url()]).exits_with(1).stderr_has("module state in 1 record");
    for to in [destination.url(), scratch(&source, "out.rdb")] {
        migrate(&[&source.url(), &to]).exits_with(1).stderr_has("search definitions in 1 index (`titles`)");
    }
    assert_eq!(size(&destination), 0);
    destination.run(create);
    migrate(&[&source.url(), &destination.url()]).success().no_stderr();
    snapdict!("diff", source.save(), destination.url()).success().stderr_has("was not compared");
}

#[test]
fn equal_values_with_unstable_bytes_are_not_comparable_and_unequal_ones_differ() {
    let modules = [Module::Bloom, Module::TimeSeries, Module::Json];
    let lines =
        ["TOPK.RESERVE a:top 3", "TOPK.ADD a:top x y", "TS.ADD a:series 1 2", "JSON.SET a:json $ [1]"];
    let source = with_modules(&modules, &lines);
    let destination = with_modules(&modules, &[]);
    let outcome = migrate(&[&source.url(), &destination.url(), "--verify"]).success();
    outcome.stdout_has("Verified 3 keys; 0 different, 1 not comparable").stdout_has("(`a:top`)");
    let compared = snapdict!("diff", source.url(), destination.url())
        .success()
        .stdout_has("? db 0  a:top  (not comparable");
    compared.stdout_has("No differences in 2 keys; 1 not comparable");

    for line in ["TOPK.ADD a:top x", "TS.ADD a:series 2 2", "JSON.ARRAPPEND a:json $ 2"] {
        destination.run(line);
    }
    snapdict!("diff", source.url(), destination.url()).exits_with(1).stdout_has("3 changed, 0 the same\n");

    // A time series holds its own name.
    let renamed = migrate(&[&source.url(), &destination.url(), "--verify", "--rename-prefix", "a:", "b:"]);
    renamed.success().stdout_has("0 different, 2 not comparable");
}

#[test]
fn a_vector_set_is_compared_by_its_size() {
    let [source, destination] = [Release::Redis86; 2].map(Server::start);
    for n in 1..30 {
        source.run(&format!("VADD vectors VALUES 2 {n} {} element:{n}", n * 7 % 11));
    }
    migrate(&[&source.url(), &destination.url(), "--verify"])
        .success()
        .stdout_has("0 different, 1 not comparable");
    destination.run("VREM vectors element:1");
    snapdict!("diff", source.url(), destination.url()).exits_with(1).stdout_has("~ db 0  vectors  (value)");
}

#[test]
fn a_dry_run_finds_a_missing_module_and_writes_nothing() {
    let source =
        with_modules(&[Module::Json, Module::Bloom], &["JSON.SET json $ 1", "BF.ADD bloom x", "SET plain 1"]);
    let destination = with_modules(&[Module::Bloom], &[]);
    let outcome = migrate(&[&source.url(), &destination.url(), "--dry-run"]).exits_with(1);
    outcome.stdout_has("Would copy 2 keys").stdout_has("1 of module type ReJSON-RL, whose module is missing");
    assert_eq!(info::<u64>(&destination, "rdb_changes_since_last_save"), 0);
}
