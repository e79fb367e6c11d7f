//! The memory model against `used_memory`, on data of many shapes.

use crate::harness::{Release, Server, call};
use crate::support::snapdict;

/// A name, a number of keys, and Lua that fills the key `k`, which is number `i`.
const SHAPES: [(&str, u32, &str); 22] = [
    ("tiny strings", 70_000, "call('SET', k, 'v')"),
    ("integers", 60_000, "call('SET', k, i % 2 == 0 and i % 5000 or i * 1000)"),
    ("strings that expire", 40_000, "call('SET', k, text(i % 90), 'PXAT', FAR + i)"),
    ("long names", 20_000, "call('SET', k .. text(40 + i % 200), text(20))"),
    ("large strings", 1000, "call('SET', k, text(i * 17))"),
    (
        "small hashes",
        10_000,
        "for j = 1, 1 + i % 12 do call('HSET', k, 'f' .. j, j % 2 == 0 and i or text(15)) end",
    ),
    (
        "small hashes of long values",
        4000,
        "for j = 1, 1 + i % 9 do call('HSET', k, 'f' .. j, text(60 + 20 * j)) end",
    ),
    ("large hashes", 20, "for j = 1, 300 * i do call('HSET', k, 'field:' .. j, text(j % 40)) end"),
    ("small lists", 10_000, "for j = 1, 1 + i % 12 do call('RPUSH', k, text(20)) end"),
    ("large lists", 10, "for j = 1, 1500 * i do call('RPUSH', k, j % 4 == 0 and j or text(j % 150)) end"),
    ("sets of integers", 3000, "for j = 1, 1 + i % 70 do call('SADD', k, j * i * i) end"),
    ("small sets", 10_000, "for j = 1, 1 + i % 12 do call('SADD', k, 'member:' .. j) end"),
    ("middling sets", 300, "for j = 1, 100 + i do call('SADD', k, 'member:' .. j) end"),
    ("large sets", 4, "for j = 1, 9000 * i do call('SADD', k, i % 2 == 0 and j or 'member:' .. j) end"),
    ("small sorted sets", 8000, "for j = 1, 1 + i % 16 do call('ZADD', k, i / j, 'member:' .. j) end"),
    ("large sorted sets", 30, "for j = 1, 100 * i do call('ZADD', k, j, 'member:' .. j) end"),
    (
        "small streams",
        8000,
        "for j = 1, 1 + i % 8 do call('XADD', k, j .. '-1', 'kind', text(9), 'n', j) end",
    ),
    (
        "large streams",
        4,
        "for j = 1, 8000 * i do call('XADD', k, FAR + 37 * j, 'f' .. j % i, text(12 * i)) end",
    ),
    (
        "pending entries",
        60,
        "for j = 1, 10 * i do call('XADD', k, FAR + 37 * j, 'n', j) end call('XGROUP', 'CREATE', k, 'g', 0)
         for c = 1, 5 do call('XREADGROUP', 'GROUP', 'g', 'c' .. c, 'COUNT', 2 * i, 'STREAMS', k, '>') end",
    ),
    ("many databases", 40_000, "call('SELECT', i % 16) call('SET', k, text(30))"),
    (
        "field expiry in small hashes",
        8000,
        "for j = 1, 6 do call('HSET', k, 'f' .. j, text(10)) end call('HPEXPIREAT', k, FAR + i, 'FIELDS', 2, 'f1', 'f2')",
    ),
    (
        "field expiry in large hashes",
        8,
        "for j = 1, 1000 * i do call('HSET', k, 'f' .. j, text(10)) call('HPEXPIREAT', k, FAR + 999 * j, 'FIELDS', 1, 'f' .. j) end",
    ),
];

fn used_memory(server: &Server) -> f64 {
    let info: String = server.query("INFO memory");
    assert!(info.contains("mem_allocator:jemalloc"), "the model is of jemalloc");
    info.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap().parse().unwrap()
}

fn is_within_a_tenth_on_every_shape(release: Release) {
    let mut misses = Vec::new();
    let shapes =
        SHAPES.iter().filter(|(_, _, fill)| release.has_field_expiry() || !fill.contains("HPEXPIREAT"));
    for (shape, keys, fill) in shapes {
        let writer = Server::start(release);
        let script = format!(
            "local call, FAR = redis.call, 4102444800000
             local function text(n) return string.rep('x', n) end
             for i = 1, {keys} do local k = 'key:' .. i; {fill} end"
        );
        call!(writer.connection(), "EVAL", script, 0);
        let dump = writer.save();
        let report = snapdict!("report", dump, "--json", "--target", release.name()).success().json();
        let estimate = report["memory_bytes"].as_f64().unwrap();
        let used = used_memory(&Server::load(release, &dump));
        let line = format!("{release}, {shape}: {:+.1}% of {used}", 100.0 * (estimate / used - 1.0));
        eprintln!("{line}");
        misses.extend(((estimate - used).abs() > used / 10.0).then_some(line));
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

#[test]
fn redis_7_4() {
    is_within_a_tenth_on_every_shape(Release::Redis74);
}

#[test]
fn valkey_8_1() {
    is_within_a_tenth_on_every_shape(Release::Valkey81);
}
