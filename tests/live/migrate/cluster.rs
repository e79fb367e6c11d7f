//! Clusters as sources and destinations, while their slots move.

use std::ops::Range;

use super::*;
use crate::harness::{Builder, Dataset, Release, call, populate};

const SLOTS: [Range<u16>; 3] = [0..5461, 5461..10923, 10923..16384];

pub struct Cluster(pub [Server; 3]);

impl Cluster {
    pub fn start(release: Release) -> Self {
        Self::of(|| Server::builder(release))
    }

    pub fn of(builder: impl Fn() -> Builder) -> Self {
        let nodes = [(); 3].map(|()| builder().cluster_node().start());
        for (epoch, (node, slots)) in (1..).zip(nodes.iter().zip(SLOTS)) {
            call!(node.connection(), "CLUSTER", "ADDSLOTS", slots.collect::<Vec<_>>());
            node.run(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
        }
        for (node, peer) in [(0, 1), (1, 2), (2, 0)] {
            nodes[node].run(&format!("CLUSTER MEET 127.0.0.1 {}", nodes[peer].port()));
        }
        let is_up = |node: &Server| node.query::<String>("CLUSTER INFO").contains("cluster_state:ok");
        wait_until("the cluster is up", || nodes.iter().all(is_up));
        Self(nodes)
    }

    pub fn id(&self, node: usize) -> String {
        self.0[node].query("CLUSTER MYID")
    }

    pub fn open_slot(&self, slot: u16, from: usize, to: usize) {
        self.0[to].run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.id(from)));
        self.0[from].run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.id(to)));
    }

    pub fn finish_move(&self, slot: u16, from: usize, to: usize) {
        let names: Vec<Vec<u8>> = self.0[from].query(&format!("CLUSTER GETKEYSINSLOT {slot} 100000"));
        if !names.is_empty() {
            call!(
                self.0[from].connection(),
                "MIGRATE",
                "127.0.0.1",
                self.0[to].port(),
                "",
                0,
                60_000,
                "KEYS",
                names
            );
        }
        for node in [to, from, 3 - from - to] {
            self.0[node].run(&format!("CLUSTER SETSLOT {slot} NODE {}", self.id(to)));
        }
    }

    fn keys_in(&self, node: usize, slot: u16) -> u64 {
        self.0[node].query(&format!("CLUSTER COUNTKEYSINSLOT {slot}"))
    }

    fn errors(&self, code: &str) -> bool {
        self.0
            .iter()
            .any(|node| node.query::<String>("INFO errorstats").contains(&format!("errorstat_{code}:")))
    }
}

/// A hash tag for each node, with its slot.
pub fn tags() -> [(String, u16); 3] {
    SLOTS.map(|slots| {
        let mut tags = (0..).map(|n| (format!("{{{n}}}"), snapdict::key_slot(n.to_string())));
        tags.find(|(_, slot)| slots.contains(slot)).unwrap()
    })
}

/// The lists have no deadlines, which a server's own `MIGRATE` would shift.
pub fn add_tagged(server: &Server, tag: &str, count: i64) {
    let mut pipe = redis::pipe();
    for n in 0..count {
        pipe.rpush(format!("{tag}{n}"), n);
    }
    pipe.exec(&mut server.connection()).unwrap();
}

#[test]
fn a_file_loads_while_a_slot_moves_and_comes_back_as_one_file() {
    let source = Server::start(Release::Redis74);
    let cluster = Cluster::start(Release::Valkey91);
    let [(tag, slot), ..] = tags();
    populate(&source, Dataset::full().database_0_only());
    add_tagged(&source, &tag, 1500);
    let mut running = Running::start(&[&saved(&source), &cluster.0[2].url(), "--rate-limit", "500"]);
    running.wait_until("the old owner has keys", || cluster.keys_in(0, slot) > 50);
    cluster.open_slot(slot, 0, 1);
    running.wait_until("keys follow ASK", || cluster.keys_in(1, slot) > 50);
    cluster.finish_move(slot, 0, 1);
    assert_eq!(running.status(), Some(0));
    assert!(cluster.errors("ASK") && cluster.errors("MOVED"));
    assert_same(&Contents::read(&source), &Contents::read_all(&cluster.0));
    assert!(cluster.0.iter().all(|node| node.query::<String>("FCALL first 0") == "first"));

    let file = scratch(&source, "back.rdb");
    migrate(&[&cluster.0[0].url(), &file, "--verify", "--target", "redis-7.4"]).success();
    assert_equal(&source, &Server::load(Release::Redis74, &file));
}

#[test]
fn a_split_key_waits_for_its_slot_and_other_databases_need_a_map() {
    let source = Server::start(Release::Redis74);
    let cluster = Cluster::start(Release::Redis86);
    call!(source.connection(), "RPUSH", "big", (0..500).map(|n| noise(n, 100)).collect::<Vec<_>>());
    source.run("MOVE big 3");
    source.run("SET small 1");
    let to = cluster.0[0].url();
    for from in [source.url(), saved(&source)] {
        migrate(&[&from, &to])
            .exits_with(1)
            .stderr_has("this cluster has no place")
            .stderr_has("--map-db 3:0");
    }
    assert!(Contents::read_all(&cluster.0).keys.is_empty());

    let slot = snapdict::key_slot("big");
    let owner = SLOTS.iter().position(|slots| slots.contains(&slot)).unwrap();
    cluster.open_slot(slot, owner, (owner + 1) % 3);
    let mut running =
        Running::start(&[&source.url(), &to, "--map-db", "3:0", "--max-bulk-len", "4kb", "--verify"]);
    running.wait_until("the rename is put off", || cluster.errors("TRYAGAIN"));
    cluster.finish_move(slot, owner, (owner + 1) % 3);
    assert_eq!(running.status(), Some(0));
    assert_eq!(Contents::read_all(&cluster.0).get(0, "big"), Contents::read(&source).get(3, "big"));
}

#[test]
fn keys_that_move_behind_the_scan_are_not_missed() {
    let cluster = Cluster::start(Release::Redis62);
    let destination = Server::start(Release::Redis86);
    let tags = tags();
    for (node, (tag, _)) in cluster.0.iter().zip(&tags) {
        add_tagged(node, tag, 300);
    }
    let expected = Contents::read_all(&cluster.0);
    // Nodes are scanned in the order of their IDs.
    let mut order = [0, 1, 2];
    order.sort_by_key(|node| cluster.id(*node));
    let first = order[0];
    let last = order[2];
    let mut running = Running::start(&[&cluster.0[1].url(), &destination.url(), "--rate-limit", "200"]);
    running.wait_until("the first node is done", || size(&destination) > 300);
    cluster.open_slot(tags[last].1, last, first);
    cluster.finish_move(tags[last].1, last, first);
    assert_eq!(running.status(), Some(0));
    assert_same(&expected, &Contents::read(&destination));

    // A slot that stays half moved has keys on two nodes.
    let (tag, slot) = &tags[first];
    cluster.open_slot(*slot, first, last);
    cluster.0[first].run(&format!("MIGRATE 127.0.0.1 {} {tag}7 0 60000", cluster.0[last].port()));
    destination.run("FLUSHALL");
    migrate(&[&cluster.0[0].url(), &destination.url()]).success().stdout_has("Copied 900 keys");
    assert_same(&expected, &Contents::read(&destination));
}

#[test]
fn primaries_that_disagree_on_a_function_library_are_no_success() {
    let cluster = Cluster::start(Release::Redis74);
    call!(cluster.0[0].connection(), "FUNCTION", "LOAD", LIBRARY);
    call!(cluster.0[1].connection(), "FUNCTION", "LOAD", LIBRARY.replace("return 1", "return 2"));
    let args = [&cluster.0[0].url(), &scratch(&cluster.0[0], "out.rdb"), "--allow-loss"];
    migrate(&args[..2]).exits_with(1).stderr_has("different code for function library `lib`");
    migrate(&args).success().stderr_has("different code for function library `lib`");
}
