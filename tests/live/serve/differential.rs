//! The same random commands to `serve` and to Valkey 9.1. `SNAPDICT_SEEDS=100..900` runs other seeds.

use snapdict::command::Command;

use super::compare::Both;
use super::workload::{TEMPLATES, Workload};
use super::{client_of, reloaded, valkey};
use crate::harness::{Contents, Release, Server, assert_same};
use crate::support::fixture;
use crate::support::seeds;
use crate::support::served::Served;

const COMMANDS_PER_SEED: usize = 4000;

/// Lifetimes start a moment apart on the two servers, so deadlines are compared and then made equal.
fn align_deadlines(both: &mut Both) -> Result<(), String> {
    let mut call = |words: &[&[u8]]| both.call(&words.iter().map(|word| word.to_vec()).collect());
    for db in 0..16 {
        call(&[b"select", db.to_string().as_bytes()])?;
        for key in call(&[b"keys", b"*"])?.items.into_iter().filter_map(|key| key.text) {
            call(&[b"pexpiretime", &key])?;
            if key.starts_with(b"hll") {
                // Only Valkey caches counts.
                call(&[b"setrange", &key, b"8", &[0xff; 8]])?;
            }
            call(&[b"expireat", &key, b"4102444800", b"xx"])?;
            for field in call(&[b"hkeys", &key])?.items.into_iter().filter_map(|field| field.text) {
                if call(&[b"hpexpiretime", &key, b"fields", b"1", &field])?.items[0].string() != "-1" {
                    call(&[b"hexpireat", &key, b"4102444800", b"fields", b"1", &field])?;
                }
            }
        }
    }
    Ok(())
}

/// The two servers stamp deliveries and consumers a moment apart. What is left is the age, coarsely.
fn with_coarse_times(mut contents: Contents, now: i64) -> Contents {
    let coarse = |word: &str| match word.trim_end_matches(',').parse::<i64>() {
        Ok(time @ 1_000_000_000_000..) => format!("{} spans ago", (now - time) / 1_000_000),
        _ => word.to_owned(),
    };
    for key in contents.keys.values_mut().filter(|key| key.kind == "stream") {
        for fact in key.data.values_mut().chain(key.bookkeeping.values_mut()) {
            *fact = fact.split(' ').map(coarse).collect::<Vec<_>>().join(" ");
        }
    }
    contents
}

fn run_seed(seed: u64, mut workload: Workload) -> Result<(), String> {
    let (mut served, valkey) = (Served::empty(&["--target", "valkey-9.1"]), valkey());
    let mut both = Both::new(served.client(), client_of(&valkey));
    for client in [&mut both.ours, &mut both.theirs] {
        client.expect(&format!("HELLO {}", 2 + seed % 2), if seed.is_multiple_of(2) { "*" } else { "%" });
    }
    for step in 0..COMMANDS_PER_SEED {
        both.call(&workload.next()).map_err(|found| format!("step {step}: {found}"))?;
    }
    both.call(&vec![b"exec".to_vec()])?;
    align_deadlines(&mut both)?;
    let now = snapdict::Timestamp::now().as_millis();
    let [ours, theirs] = [&reloaded(&mut served), &valkey]
        .map(|server| with_coarse_times(Contents::read(server).without_overread_groups(), now));
    ours.difference(&theirs).map_or(Ok(()), Err)
}

fn assert_no_seed_differs(workload: impl Fn(u64) -> Workload) {
    let failures: Vec<_> = seeds(0..6)
        .filter_map(|seed| Some(format!("seed {seed}, {}", run_seed(seed, workload(seed)).err()?)))
        .collect();
    assert!(failures.is_empty(), "{} seeds differ:\n{}", failures.len(), failures.join("\n"));
}

#[test]
fn random_commands_give_the_same_replies_and_data() {
    assert_no_seed_differs(Workload::new);
}

/// Among all commands, a group seldom lives long enough to have pending entries.
#[test]
fn stream_commands_alone_do_too() {
    assert_no_seed_differs(|seed| Workload::of(TEMPLATES, "x", seed));
}

#[test]
fn so_do_those_on_places() {
    assert_no_seed_differs(|seed| Workload::of(TEMPLATES, "geo zrange", seed));
}

#[test]
fn so_do_those_on_bits_counts_and_functions() {
    assert_no_seed_differs(|seed| Workload::of(TEMPLATES, "bit pf getrange del append lcs function", seed));
}

#[test]
fn the_workload_has_every_command_on_data() {
    let elsewhere = "bgrewriteaof bgsave command flushall flushdb hello info lastsave migrate object quit reset save shutdown watch";
    let used: Vec<_> =
        TEMPLATES.split([';', '\n']).filter_map(|template| template.split_whitespace().next()).collect();
    for name in Command::all().map(Command::name).filter(|name| !name.contains('|')) {
        assert!(used.contains(&name) || elsewhere.split(' ').any(|other| other == name), "{name}");
    }
}

#[test]
fn the_table_has_the_arities_and_key_positions_of_valkey() {
    let (served, valkey) = (Served::empty(&[]), valkey());
    let (mut ours, mut theirs) = (served.client(), client_of(&valkey));
    // It takes no filter here.
    for name in Command::all().map(Command::name).filter(|name| *name != "command|list") {
        let [ours, theirs] = [&mut ours, &mut theirs].map(|client| {
            let facts = client.call(&["COMMAND", "INFO", name]).items.remove(0).items;
            let writes = facts[2].strings().iter().any(|flag| flag == "write");
            (writes, [0, 1, 3, 4, 5].map(|at| facts[at].clone()))
        });
        assert_eq!(ours, theirs);
    }
}

#[test]
fn key_names_are_those_of_valkey() {
    let served = Served::empty(&[]);
    let valkey = valkey();
    let mut both = Both::new(served.client(), client_of(&valkey));
    let mut workload = Workload::new(0);
    for _ in 0..COMMANDS_PER_SEED {
        let words = [vec![b"command".to_vec(), b"getkeys".to_vec()], workload.next_whole()].concat();
        // Valkey finds no key in this, though it runs it.
        if words.len() == 4 && words[2].eq_ignore_ascii_case(b"pfmerge") {
            continue;
        }
        both.call(&words).unwrap_or_else(|found| panic!("{found}"));
    }
    for line in [
        "sort a store b store c by store",
        "migrate host 1 k 0 0 copy",
        "migrate host 1 '' 0 0 auth keys keys a b",
        "migrate host 1 k 0 0 keys a",
        "xreadgroup group streams streams streams a 0",
        "object encoding a",
        "watch a b",
        "get",
        "zunion 3 a",
        "zunionstore d 0 a",
        "xread count 1 a",
        "object foo a",
    ] {
        both.run(&format!("command getkeys {line}"));
    }
}

#[test]
fn a_loaded_file_is_described_as_valkey_describes_it() {
    let file = fixture("valkey-9.1.rdb");
    let (served, valkey) =
        (Served::copy_of(&file, &[]), Server::builder(Release::Valkey91).tcp().file(&file).start());
    let mut both = Both::new(served.client(), client_of(&valkey));
    for len in 100..120 {
        both.run(&format!("RPUSH l{len} {}", format!("{len:0100} ").repeat((len - 99) * 30)));
        both.run(&format!("SET k{len} {}", "x".repeat(len)));
        both.run(&format!("SET {len:032} {}", "x".repeat(len - 30)));
    }
    for key in both.run("KEYS *").items.into_iter().filter_map(|key| key.text) {
        let mut ask = |before: &str, after: &[&[u8]]| {
            let words = before.split(' ').map(str::as_bytes).chain([&key[..]]).chain(after.iter().copied());
            both.call(&words.map(<[u8]>::to_vec).collect()).unwrap_or_else(|found| panic!("{found}"))
        };
        // The fixture was written under lower limits, and a server keeps a list's nodes as they come.
        if key != b"list:large" {
            ask("OBJECT ENCODING", &[]);
        }
        ask("XINFO STREAM", &[b"FULL"]);
        for group in ask("XINFO GROUPS", &[]).items {
            ask("XINFO CONSUMERS", &[group.items[1].text.as_ref().unwrap()]);
        }
    }
    served.client().run("SAVE");
    assert_same(&Contents::read(&Server::load(Release::Valkey91, &served.file)), &Contents::read(&valkey));
}

#[test]
fn a_watched_key_that_changes_stops_the_transaction() {
    let (served, valkey) = (Served::empty(&[]), valkey());
    let [mut watcher, mut other] = [(); 2].map(|()| Both::new(served.client(), client_of(&valkey)));
    for interference in ["GET a", "SET a 1", "EXPIRE a 9999", "SET c 1", "SADD b x", "FLUSHALL"] {
        watcher.run("WATCH a b");
        other.run(interference);
        for line in ["MULTI", "INCR n", "EXEC", "MULTI", "WATCH a", "EXEC", "MULTI", "SAVE", "RESET", "EXEC"]
        {
            watcher.run(line);
        }
    }
}

#[test]
fn a_group_of_an_old_stream_has_read_what_valkey_estimates() {
    let old = Server::start(Release::Redis62);
    for id in 3..8 {
        old.run(&format!("XADD s {id} a b"));
    }
    old.run("XDEL s 4");
    old.run("XADD empty MAXLEN 0 5 a b");
    for position in 0..10 {
        for key in ["s", "empty"] {
            old.run(&format!("XGROUP CREATE {key} g{position} {position}"));
        }
    }
    let file = old.save();
    let served = Served::copy_of(&file, &[]);
    let valkey = Server::builder(Release::Valkey91).tcp().file(&file).start();
    let mut both = Both::new(served.client(), client_of(&valkey));
    assert_eq!(both.run("XINFO GROUPS s").items[7].items[9].string(), "4");
    both.run("XINFO GROUPS empty");
}

#[test]
fn block_is_an_error_only_where_it_would_wait() {
    let served = Served::empty(&[]);
    let mut client = served.client();
    client.run("XGROUP CREATE s g $ MKSTREAM");
    for line in ["XREAD BLOCK 0 STREAMS s 0", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >"] {
        client.expect(line, "-ERR there is nothing to read");
    }
    client.expect("XINFO CONSUMERS s g", "*[]");
    client.run("XADD s 1 a b");
    for line in ["XREAD BLOCK 0 STREAMS s 0", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >"] {
        client.expect(line, "*[*[$s, *[*[$1-0");
    }
}
