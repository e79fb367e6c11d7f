//! The sessions with which Redis' manuals teach the key commands and the scans.

use std::collections::BTreeSet;

use super::compare::Both;
use super::{client_of, valkey};
use crate::support::served::Served;
use crate::support::wire::Client;

/// One session a paragraph, each starting with no keys.
const SESSIONS: &str = r#"
SET name huangz; DEL name; EXISTS phone; DEL phone
SET name "redis"; SET type "key-value store"; SET website "redis.com"; DEL name type website

SET db "redis"; EXISTS db; DEL db; EXISTS db

SET cache_page "www.google.com"; EXPIRE cache_page 30; TTL cache_page; EXPIRE cache_page 30000; TTL cache_page

MULTI; RPUSH xinbingliang 'http://www.baidu.com'; EXPIRE xinbingliang 60; EXEC

SET cache www.google.com; EXPIREAT cache 1355292000; TTL cache

MSET one 1 two 2 three 3 four 4; KEYS *o*; KEYS t??; KEYS t[w]*; KEYS *
MSET hello 1 hallo 1 hxllo 1 hllo 1 heeeeello 1 hillo 1; KEYS h?llo; KEYS h*llo; KEYS h[ae]llo

SELECT 0; SET song "secret base - Zone"; MOVE song 1; EXISTS song; SELECT 1; EXISTS song; SELECT 0

SET game "COD"; OBJECT REFCOUNT game; OBJECT IDLETIME game; GET game; OBJECT IDLETIME game; OBJECT ENCODING game
SET big-number 23102930128301091820391092019203810281029831092; OBJECT ENCODING big-number
SET small-number 12345; OBJECT ENCODING small-number

SET mykey "Hello"; EXPIRE mykey 10; TTL mykey; PERSIST mykey; TTL mykey
PEXPIRE mykey 1500; TTL mykey; PTTL mykey; SET mykey "Hello"; PEXPIREAT mykey 1555555555005; TTL mykey; PTTL mykey

RANDOMKEY; RENAME a b; SET a 1; RANDOMKEY; RENAME a a; RENAMENX a b; RENAMENX a b; TYPE a; TYPE b

SET greeting "hello, dumping world!"; DUMP greeting
RESTORE greeting-again 0 "\x00\x15hello, dumping world!\x06\x00E\xa0Z\x82\xd8r\xc1\xde"; GET greeting-again
RESTORE greeting-again 0 "\x00\x15hello, dumping world!\x06\x00E\xa0Z\x82\xd8r\xc1\xde"
RESTORE greeting-again 0 "\x00\x15hello, dumping world!\x06\x00E\xa0Z\x82\xd8r\xc1\xde" REPLACE
RESTORE fake-message 0 "hello moto moto blah blah"

LPUSH today_cost 30 1.5 10 8; SORT today_cost; SORT today_cost DESC
LPUSH website "www.reddit.com"; LPUSH website "www.slashdot.com"; LPUSH website "www.infoq.com"
SORT website; SORT website ALPHA
RPUSH rank 1 3 5 7 9; RPUSH rank 2 4 6 8 10; SORT rank LIMIT 0 5; SORT rank LIMIT 0 5 DESC

LPUSH uid 1; SET user_name_1 admin; SET user_level_1 9999; LPUSH uid 2; SET user_name_2 jack; SET user_level_2 10
LPUSH uid 3; SET user_name_3 peter; SET user_level_3 25; LPUSH uid 4; SET user_name_4 mary; SET user_level_4 70
SORT uid; SORT uid BY user_level_*; SORT uid GET user_name_*; SORT uid BY user_level_* GET user_name_*
SORT uid GET user_level_* GET user_name_*; SORT uid GET # GET user_level_* GET user_name_*
SORT uid BY not-exists-key; SORT uid BY not-exists-key GET # GET user_level_* GET user_name_*
HMSET user_info_1 name admin level 9999; HMSET user_info_2 name jack level 10
HMSET user_info_3 name peter level 25; HMSET user_info_4 name mary level 70
SORT uid BY user_info_*->level; SORT uid BY user_info_*->level GET user_info_*->name; SORT uid BY user_name_* ALPHA DESC

RPUSH numbers 1 3 5 7 9; RPUSH numbers 2 4 6 8 10; LRANGE numbers 0 -1
SORT numbers STORE sorted-numbers; LRANGE sorted-numbers 0 -1

sadd myset 1 2 3 foo foobar feelsgood; sscan myset 0 match f*

GEOADD geokey 0 0 value; ZADD zkey 1000 value; TYPE geokey; TYPE zkey; SCAN 0 TYPE zset

HSET myhash a 1 b 2; HSCAN myhash 0; HSCAN myhash 0 NOVALUES; ZADD myzset 1 a 2 b; ZSCAN myzset 0; ZSCAN myzset 0 NOSCORES
hmset hash name Jack age 33; hscan hash 0"#;

#[test]
fn each_example_gives_the_reply_of_valkey() {
    let (served, valkey) = (Served::empty(&["--target", "valkey-9.1"]), valkey());
    let mut both = Both::new(served.client(), client_of(&valkey));
    for session in SESSIONS.trim().split("\n\n") {
        both.run("FLUSHALL");
        for line in session.split([';', '\n']) {
            both.run(line);
        }
    }
    both.run(r#"SET greeting "hello, dumping world!""#);
    assert_eq!(both.ours.run("DUMP greeting"), both.theirs.run("DUMP greeting"));
}

/// Scans to the end, with a large count from the fifth page on.
fn scan_all(client: &mut Client, options: &str) -> BTreeSet<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), BTreeSet::new());
    for page in 0.. {
        let reply =
            client.run(&format!("scan {cursor} {options} {}", if page < 4 { "" } else { "COUNT 1000" }));
        keys.extend(reply.items[1].strings());
        cursor = reply.items[0].string();
        if cursor == "0" {
            break;
        }
    }
    keys
}

#[test]
fn scans_of_many_pages_find_the_same_keys() {
    let (served, valkey) = (Served::empty(&[]), valkey());
    let mut both = Both::new(served.client(), client_of(&valkey));
    for (count, options, found) in [(20, "", 20), (1000, "MATCH *11*", 19)] {
        for index in 0..count {
            both.run(&format!("SET key:{index} x"));
        }
        let keys = scan_all(&mut both.ours, options);
        assert_eq!((keys.len(), keys), (found, scan_all(&mut both.theirs, options)));
    }
}
