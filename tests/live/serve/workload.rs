//! Random commands: mostly sensible, often on the wrong type, and sometimes malformed.

use fastrand::Rng;

pub type Words = Vec<Vec<u8>>;

pub fn name(words: &Words, at: usize) -> String {
    words.get(at).map(|word| String::from_utf8_lossy(word).to_lowercase()).unwrap_or_default()
}

/// `[a b]` is optional, `a|b` is a choice, and `<x>` is a word of the kind that [`word`] makes.
pub const TEMPLATES: &str = "
del <key> [<key>]; unlink <key>; exists <key> <key>; touch <key> <key>; type <key>; keys <glob>; randomkey; dbsize
rename <key> <key>; renamenx <key> <key>; copy <key> <key> [db <db>] [replace]; move <key> <db>
expire <key> <s> [<if>] [<if>]; pexpire <key> <ms> [<if>]; expireat <key> <at> [<if>]; pexpireat <key> <atms> [<if>] [<if>]
ttl <key>; pttl <key>; expiretime <key>; pexpiretime <key>; persist <key>; dump <key>; memory usage <key> [samples <int>]
restore <key> 0|0|-1|5000000000 <payload> [replace] [idletime <int>] [freq <int>]; restore <key> <atms> <payload> absttl [replace]
scan 0 [match <glob>] [type string|list|set|ZSET|hash|stream|foo] count 100000
sscan <set> 0 [match <glob>] count 100000; hscan <hash> 0 [match <glob>] [novalues] count 100000
zscan <zset> 0 [match <glob>] [noscores] count 100000
sort <list> [by <pattern>] [limit <int> <int>] [get <pattern>] [get #] [asc|desc] [store <key>]
sort <set> [limit <int> <int>] [get <pattern>] [desc] [alpha] [store <key>]; sort <set> by nosort [desc] store <key>
sort_ro <zset> [limit <int> <int>] [desc] [alpha]; sort_ro <list> alpha [desc] [limit <int> <int>]
rpush queue <val>; sort_ro lex|queue by nosort [desc] [limit <int> <int>] [get <pattern>]
get <str>; set <str> <val>; set <str> <val> [nx|xx] [get] [<expiry>] [keepttl]; set <str> <val> ifeq <val> [get]
setnx <str> <val>; setex <str> <s> <val>; psetex <str> <ms> <val>; getset <str> <val>; getdel <str>; delifeq <str> <val>
getex <str> [<expiry>] [persist]; mget <str> <key> <str>; mset <str> <val> [<str> <val>]; msetnx <str> <val> [<str> <val>]
incr <str>; decr <str>; incrby <str> <int>; decrby <str> <int>; incrbyfloat <str> <float>; append <str> <val>; strlen <str>
getrange <str> <int> <int>; setrange <str> <small> <val>; getbit <str> <small>; setbit <str> <small> 0|1
bitcount <str> [<int> <int>] [bit|byte]
lpush <list> <val> [<val>]; rpush <list> <vals>; rpush <list> <int> <small> <float>; lpushx <list> <val>; rpushx <list> <val> <val>
lpop <list> [<int>]; rpop <list> [<int>]; llen <list>; lrange <list> <int> <int>; lindex <list> <int>; lset <list> <int> <val>
lpos <list> <val> [rank <int>] [count <int>] [maxlen <int>]; linsert <list> before|after <val> <val>; lrem <list> <int> <val>
ltrim <list> <int> <int>; lmove <list> <list> left|right left|right; rpoplpush <list> <list>
sadd <set> <val> [<val>]; sadd <set> <vals>; srem <set> <vals>; scard <set>; sismember <set> <val>; smismember <set> <val> <val>
smembers <set>; spop <set> 0|-1|100000; srandmember <set> [<small>]; smove <set> <set> <val>
sinter <set> [<set>]; sunion <set> [<set>]; sdiff <set> [<set>] [<set>]; sintercard 2 <set> <set> [limit <int>]
sinterstore <key> <set> <set>; sunionstore <set> <set> <set>; sdiffstore <set> <set> <set>
hset <hash> <val> <val>; hset <hash> <fields>; hmset <hash> <val> <val> <val> <val>; hsetnx <hash> <val> <val>; hget <hash> <val>
hmget <hash> <val> <val>; hgetall <hash>; hkeys <hash>; hvals <hash>; hlen <hash>; hexists <hash> <val>; hstrlen <hash> <val>
hdel <hash> <vals>; hincrby <hash> <val> <int>; hincrbyfloat <hash> <val> <float>; hrandfield <hash> [<small>] [withvalues]
hexpire <hash> <s> [<if>] <named>; hpexpire <hash> <ms> [<if>] <named>; hexpireat <hash> <at> [<if>] [<if>] <named>
hpexpireat <hash> <atms> [<if>] <named>; httl <hash> <named>; hpttl <hash> <named>; hexpiretime <hash> <named>
hpexpiretime <hash> <named>; hpersist <hash> <named>; hgetex <hash> [<expiry>] [persist] <named>; hgetdel <hash> <named>
hsetex <hash> [nx|xx] [fnx|fxx] [<expiry>] [keepttl] fields 2 <val> <val> <val> <val>; hsetex <hash> <expiry> fields 1 <val> <val>
zadd <zset> [nx|xx] [gt|lt] [ch] [incr] <float> <val> [<float> <val>]; zadd <zset> <scored>; zadd lex 0 <val> 0 <val>
zincrby <zset> <float> <val>; zrem <zset> <vals>; zcard <zset>; zscore <zset> <val>; zmscore <zset> <val> <val>
zrank <zset> <val> [withscore]; zrevrank <zset> <val> [withscore]; zpopmin <zset> [<int>]; zpopmax <zset> [<int>]
zrandmember <zset> [<small>] [withscores]; zrange <zset> <int> <int> [rev] [withscores]; zrevrange <zset> <int> <int> [withscores]
zrange <zset> <score> <score> byscore [rev] [limit <int> <int>] [withscores]; zrange lex <lex> <lex> bylex [rev] [limit <int> <int>]
zrangebyscore <zset> <score> <score> [withscores] [limit <int> <int>]; zrevrangebyscore <zset> <score> <score> [limit <int> <int>]
zrangebylex lex <lex> <lex> [limit <int> <int>]; zrevrangebylex lex <lex> <lex> [limit <int> <int>]; zlexcount lex <lex> <lex>
zrangestore <key> <zset> <int> <int> [rev]; zrangestore <zset> <zset> <score> <score> byscore [limit <int> <int>]
zcount <zset> <score> <score>; zremrangebyrank <zset> <int> <int>; zremrangebyscore <zset> <score> <score>; zremrangebylex lex <lex> <lex>
zunion 2 <zset> <set> [weights <float> <float>] [aggregate sum|min|max] [withscores]; zdiff 2 <zset> <zset> [withscores]
zinter 2 <zset> <zset> [weights <float> <float>] [aggregate sum|min|max] [withscores]; zdiffstore <zset> 2 <zset> <set>
zunionstore <zset> 2 <zset> <zset> [aggregate min|max]; zinterstore <key> 2 <zset> <set> [weights <float> <float>]
geoadd <zset> [nx|xx] [ch] <float> <float> <val> [180|-180|13.361389 85.05112878|-85.05112878|86 <val>]
xadd <stream> <next> <val> <val> [<val> <val>]; xadd <stream> [nomkstream] [maxlen <int>] [minid = <id>] <next> <val> <val>
xadd <stream> <id> <val> <val>; xlen <stream>; xrange <stream> <bound> <bound> [count <int>]; xdel <stream> <id> [<id>]
xrevrange <stream> <bound> <bound> [count <int>]; xtrim <stream> maxlen [=] <int> [limit <int>]; xtrim <stream> minid <id>
xinfo stream <stream> [full] [count <int>]; xinfo groups <stream>; xinfo consumers <stream> <val>
xgroup create <stream> <group> $|0|<id> [mkstream] [entriesread <int>]; xgroup create <stream> <group> 0|<id>; xgroup destroy <key> <group>
xgroup setid <stream> <group> $|0|<id> [entriesread <int>]; xgroup createconsumer|delconsumer <stream> <group> <consumer>
xreadgroup group <group> <consumer> [count <int>] [noack] streams <stream> >; xack <stream> <group> <id> [<id>]
xreadgroup group <group> <consumer> [count <int>] streams <stream> <stream> >|0|<id> >|0|<id>|$|+
xreadgroup group <group> <consumer> count 1|2|3 streams <stream> >|>|0; xread [count <int>] streams <stream> 0|<id>|$|+|>
xread streams <stream> <stream> <id> 0|+; xpending <stream> <group>; xpending <stream> <group> [idle <idle>] <bound> <bound> <int> [<consumer>]
xclaim <stream> <group> <consumer> <idle> <id> [<id>] [idle <age>] [time -1|1000|4102444800000] [retrycount <int>] [force] [justid] [lastid <id>]
xautoclaim <stream> <group> <consumer> <idle> 0|<bound> [count <int>] [justid]; xinfo consumers <stream> <group>
xsetid <stream> <id> [entriesadded <int>|<wide>] [maxdeletedid <id>]
substr <str> <int> <int>; msetex 2 <str> <val> <str> <val> [nx|xx] [<expiry>] [keepttl]; append text0|text1 <val>
lcs <str>|text0 <str>|text1 [len] [idx] [minmatchlen <int>] [withmatchlen]; bitpos <str> 0|1|1|2 [<int>] [<int>] [bit|byte]
bitop and|or|xor <key> <str> [<str>] [<str>]; bitop not <str> <str> [<str>]; bitfield_ro <str> [get <field>] [get <field>] [set u8 0 1]
bitfield <str> [overflow wrap|sat|fail] set|incrby <field> <int>|<wide> [get <field>] [overflow sat|fail] [incrby <field> <int>]
lmpop 2 <list> <list> left|right [count <int>]; zmpop 2 <zset> <zset> min|max [count <int>]; zintercard 2 <zset> <zset>|<set> [limit <int>]
pfadd <hll> [<elements>]; pfadd <hll> <elements>; pfcount <hll> [<hll>]; pfcount <key> <hll>; pfmerge <hll> [<hll>] [<hll>]
pfmerge <hll> <key>; getrange <hll> 16 -1; getrange <hll> 0 7; del <hll>
geoadd <geo> <places>; geoadd <geo> <place> <val>; geopos <geo> [<val>] [<val>]; geohash <geo> [<val>] [<val>]; geodist <geo> <val> <val> [<unit>]
georadius <geo> <place> <length> <unit> <finding> [store|storedist <found>]; georadius_ro <geo> <place> <length> <unit> <finding> <details>
georadiusbymember <geo> <val> <length> <unit> <finding> [store|storedist <found>] [withdist]
georadiusbymember_ro <geo> <val> <length> <unit> <finding> <details>; geosearch <geo> <area> <finding> <details>
geosearchstore <found> <geo> <area> <finding> [storedist]; geosearch <list> <area>; zrange <found> 0 -1 withscores
function load [replace] <library>; function list [withcode] [libraryname l*|L1|?]; function delete l0|l1|l2; function dump
function load replace <library>; function restore <libraries> [append|replace|flush]; function flush [sync|async]
select <db>; swapdb <db> <db>; ping [<val>]; echo <val>; client setname <val>; client getname; client setinfo lib-name|lib-ver <val>
client no-evict|no-touch on|off; config get databases|*-max-listpack-*; auth <val> [<val>]; nonsense [<val>] [<val>]; time
multi; exec; exec; exec; exec; discard; unwatch";

/// From Valkey 9, from Redis 2.6, and with a wrong checksum.
const PAYLOADS: [&[u8]; 3] = [
    b"\x00\x02hi\x50\x00\x60\x41\x56\x79\x10\x63\x7c\xe0",
    b"\x00\x15hello, dumping world!\x06\x00E\xa0Z\x82\xd8r\xc1\xde",
    b"\x00\x02ho\x50\x00\x60\x41\x56\x79\x10\x63\x7c\xe0",
];

/// From Valkey 9: the library `l0` with the function `f`, and none at all.
const LIBRARIES: &[u8] =
    b"\xf5:#!lua name=l0\x0aredis.register_function('f', function() end)P\x00\xf1\xc6\xe3\x81l\x13\xef\xac";
const NO_LIBRARIES: &[u8] = b"P\x00\x92\xb1\x95\xd1\x91-\xc5.";

const REGISTRATIONS: [&str; 3] = [
    "-- redis.register_function('no', f)\nredis.register_function('NAME', function() return \"register_function('no',\" end)",
    "server.register_function{function_name = [[NAME]], flags = {'allow-oom', 'no-writes'}, description = 'a\\tb\\33', callback = function() if 1 then end local description = 'no'; end}",
    "--[=[ ]] register_function('no', f) ]=] redis.register_function({callback = function() return {flags = {'no-writes'}} end; function_name = \"NAME\"}) redis.register_function('NAME2', function() end)",
];

const KINDS: [&str; 6] = ["str", "list", "set", "hash", "zset", "stream"];

pub struct Workload {
    random: Rng,
    templates: Vec<&'static str>,
    /// Rises with each stream entry.
    sequence: u64,
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self::of(TEMPLATES, "", seed)
    }

    /// Only those `templates` whose commands start with one of the `prefixes`, which blanks separate.
    pub fn of(templates: &'static str, prefixes: &str, seed: u64) -> Self {
        let is_wanted =
            |text: &&str| !text.is_empty() && prefixes.split(' ').any(|prefix| text.starts_with(prefix));
        let templates = templates.split([';', '\n']).map(str::trim).filter(is_wanted).collect();
        Self { random: Rng::with_seed(seed), templates, sequence: 0 }
    }

    pub fn next(&mut self) -> Words {
        loop {
            let template = match self.random.u32(..2000) {
                0 => "flushdb|flushall [sync|async]",
                _ => *self.random.choice(&self.templates).unwrap(),
            };
            let mut words = self.expand(template);
            if self.random.u8(..8) == 0 {
                self.damage(&mut words);
            }
            if has_one_answer(&words) {
                return words;
            }
        }
    }

    /// A command that is never malformed.
    pub fn next_whole(&mut self) -> Words {
        let template = *self.random.choice(&self.templates).unwrap();
        self.expand(template)
    }

    fn expand(&mut self, template: &str) -> Words {
        let (mut words, mut skipping) = (Vec::new(), false);
        for token in template.split(' ') {
            skipping |= token.starts_with('[') && self.random.u8(..5) < 3;
            let chosen = self.pick(&token.trim_matches(['[', ']']).replace('|', " "));
            match chosen.strip_prefix('<').and_then(|kind| kind.strip_suffix('>')) {
                _ if skipping => {}
                Some(kind) => words.extend(self.word(kind)),
                None if self.random.u8(..4) == 0 && !["lex", "queue"].contains(&&*chosen) => {
                    words.push(chosen.to_uppercase().into())
                }
                None => words.push(chosen.into()),
            }
            skipping &= !token.ends_with(']');
        }
        words
    }

    fn pick(&mut self, choices: &str) -> String {
        self.random.choice(choices.split(' ').collect::<Vec<_>>()).unwrap().to_owned()
    }

    /// Few, or enough to outgrow every packed encoding.
    fn many(&mut self, template: &str) -> Words {
        let count =
            if self.random.u8(..6) == 0 { self.random.usize(100..700) } else { self.random.usize(1..8) };
        let template = template.replace("<val>", if count < 100 { "<val>" } else { "<wide>" });
        (0..count).flat_map(|_| self.expand(&template)).collect()
    }

    /// Lifetimes are over at once, or hours long and different from any earlier one by minutes.
    fn word(&mut self, kind: &str) -> Words {
        let far = self.random.u64(1..1_000_000) * 1000 + 10_000;
        let rare = self.random.u8(..12) == 0;
        let text = match kind {
            "key" => format!("{}{}", self.pick(&KINDS.join(" ")), self.random.u8(..3)),
            _ if KINDS.contains(&kind) && rare => return self.word("key"),
            _ if KINDS.contains(&kind) => format!("{kind}{}", self.random.u8(..3)),
            "val" if rare => {
                let odd: [&[u8]; 6] =
                    [b"", b"\xff\xfe", b"a b\r\n", &[b'x'; 70], &[b'y'; 9000], b"9223372036854775807"];
                return vec![self.random.choice(odd).unwrap().to_vec()];
            }
            "val" => self.pick("a b c d e 0 1 2 -3 10 1.5"),
            "wide" => self.random.i32(-50..900).to_string(),
            "vals" => return self.many("<val>"),
            "fields" => return self.many("<val> <val>"),
            "scored" => return self.many("<small> <val>"),
            "named" if self.random.bool() => return self.expand("fields 1 <val>"),
            "named" => return self.expand("fields 3 <val> <val> <val>"),
            "expiry" => {
                let template = self.pick("ex,<s> px,<ms> exat,<at> pxat,<atms>");
                return self.expand(&template.replace(',', " "));
            }
            "payload" => return vec![self.random.choice(PAYLOADS).unwrap().to_vec()],
            "int" if rare => {
                self.pick("9223372036854775807 -9223372036854775808 -9223372036854775807 200 -200 4294967296")
            }
            "int" => self.random.i32(-4..7).to_string(),
            "small" => self.random.i32(-3..20).to_string(),
            "float" if rare => {
                self.pick("inf -inf +inf 1e308 -1e308 1e-320 1e400 nan 1e17 .5 5. 1E2 +7 Infinity")
            }
            "float" if self.random.bool() => format!("{:.3}", self.random.f64() * 100.0 - 50.0),
            "float" => self.pick("0 1 2 -1 0.1 2.5 3 10"),
            "score" => self.pick("-inf +inf -inf inf 0 1 (1 2.5 (2.5 (0 -1 10 (10 (inf"),
            "lex" => self.pick("- + - + [a (a [c (d [1 (10 [ ("),
            "s" | "ms" | "at" | "atms" if rare => {
                self.pick("0 -1 -5000 9223372036854775807 -9223372036854775808")
            }
            "s" => far.to_string(),
            "ms" => (far * 1000).to_string(),
            "at" => self.pick("1000 4102444800 4102444900 4102445000"),
            "atms" => self.pick("1000 4102444800000 4102444800499 4102444900500"),
            "field" => return self.expand("i1|u1|i5|u8|i16|u31|u63|i63|i64|u64|i0 <small>|#0|#2|77"),
            "hll" | "geo" | "found" => format!("{kind}{}", self.random.u8(..3)),
            "elements" => return self.many("<element>"),
            "element" => self.random.u32(..50_000).to_string(),
            "places" => return self.many("<place> <val>"),
            // No two places are the same, since the order of those at one distance is open.
            "place" if rare => {
                let (axis, edges) = if self.random.bool() {
                    (0, "180 -180 179.99 181")
                } else {
                    (1, "85.05112878 -85.05112878 84")
                };
                let mut place = self.word("corner");
                place[axis] = self.pick(edges).into();
                return place;
            }
            "place" | "corner" => {
                // Over the whole map, a country, or a street. A polygon keeps its centre away from the poles.
                let widest = if kind == "place" { 1.0 } else { 0.4 };
                let spread = *self.random.choice(&[widest, 0.02, 0.000_02]).unwrap();
                let mut degrees = |middle: f64, reach: f64| {
                    middle * (1.0 - spread) + reach * spread * (2.0 * self.random.f64() - 1.0)
                };
                return vec![degrees(13.0, 180.0).to_string().into(), degrees(52.0, 85.0).to_string().into()];
            }
            "length" if rare => self.pick("0 -1 inf 1e-9"),
            "length" => format!("{:.2}", 10f64.powf(self.random.f64() * 4.5)),
            "unit" => self.pick("m km KM mi ft"),
            "area" => {
                let centre = self.pick("frommember,<val> fromlonlat,<place>");
                let area = self.pick("byradius,<length>,<unit> bybox,<length>,<length>,<unit>");
                let polygon = "bypolygon 4 <corner> <corner> <corner> <corner>".to_owned();
                let template = if self.random.u8(..4) == 0 {
                    polygon
                } else {
                    format!("{centre} {area}").replace(',', " ")
                };
                return self.expand(&template);
            }
            "finding" => return self.expand("[asc|desc] [count <int>] [count 3 any]"),
            "details" => return self.expand("[withdist] [withcoord] [withhash]"),
            "library" if rare => {
                let first_line = self.pick(
                    "#!lua #!js,name=l0 #!lua,name=a-b #!lua,name=l0,x=y #!lua,name='l0 lua #!lua,name=l0",
                );
                format!("{}\nlocal nothing", first_line.replace(',', " "))
            }
            "library" => {
                let name = self.pick("l0 l1 l2 'l1'");
                let function = self.pick("f g F h");
                format!(
                    "#!lua name={name}\n{}",
                    self.random.choice(REGISTRATIONS).unwrap().replace("NAME", &function)
                )
            }
            "libraries" => {
                return vec![
                    self.random.choice([LIBRARIES, NO_LIBRARIES, PAYLOADS[0], PAYLOADS[2]]).unwrap().to_vec(),
                ];
            }
            "group" => self.pick("g g g h"),
            "consumer" => self.pick("ada bob eve"),
            // No age is near a threshold, so the time that the test takes decides nothing.
            "age" => self.pick("0 -5 10000000 30000000"),
            "idle" => self.pick("0 0 0 -1 5000000 20000000"),
            "if" => self.pick("nx xx gt lt"),
            "db" => self.pick("0 0 0 0 0 0 1 15 16 -1"),
            "glob" => self.pick("* *1 s* [a-c] ? [^s]* \\a 1*"),
            "pattern" => self.pick("# str* nosort hash*->a hash*->1 list* str*->"),
            "next" => {
                self.sequence += self.random.u64(..2);
                self.sequence.to_string() + &self.pick("-* -* -* -1 -5")
            }
            "id" if rare => self.pick("0 0-0 - + 1- -1 1-2-3 18446744073709551616"),
            "id" => format!("{}-{}", self.sequence.saturating_sub(self.random.u64(..6)), self.random.u8(..2)),
            "bound" if self.random.bool() => {
                self.pick("- + - + (- (0-0 3 (3 (18446744073709551615-18446744073709551615")
            }
            "bound" => self.pick(" (") + &name(&self.word("id"), 0),
            _ => panic!("no word of the kind {kind}"),
        };
        vec![text.into()]
    }

    fn damage(&mut self, words: &mut Words) {
        let junk = self
            .pick("junk  1.5 007 +1 -0 99999999999999999999 0 -1 nx get count limit fields withscores")
            .into();
        let at = self.random.usize(1..=words.len());
        match self.random.u8(..4) {
            0 if at < words.len() => words[at] = junk,
            1 if at < words.len() => _ = words.remove(at),
            2 => words.truncate(at),
            _ => words.insert(at, junk),
        }
    }
}

/// Leaves out what chance or a table's order decides, and the differences that docs/commands.md lists.
fn has_one_answer(words: &Words) -> bool {
    let after = |option: &str| -> Vec<_> {
        (1..words.len()).filter(|at| name(words, *at) == option).map(|at| name(words, at + 1)).collect()
    };
    let (key, number) = (name(words, 1), |at| name(words, at).parse::<i64>().unwrap_or(0));
    match name(words, 0).as_str() {
        "spop" => words.len() != 2 && !(1..100_000).contains(&number(2)),
        "scan" => number(1) == 0 && after("count") == ["100000"],
        "sscan" | "hscan" | "zscan" => number(2) == 0 && after("count") == ["100000"],
        // Any other key may hold a set.
        "sort" | "sort_ro" if key != "lex" && key != "queue" && after("store").is_empty() => {
            after("by").iter().all(|pattern| pattern.contains('*'))
        }
        // Ranges by member mean something only while all scores are equal.
        "zadd" if key == "lex" => words.iter().skip(2).step_by(2).all(|score| score == b"0"),
        // A threshold of a few milliseconds is a race.
        "xclaim" | "xautoclaim" if (1..1_000_000).contains(&number(4)) => false,
        "xautoclaim" => after("count") != ["4294967296"],
        // Valkey's counters turn negative past this.
        "xgroup" | "xsetid" => !words.contains(&i64::MAX.to_string().into_bytes()),
        "xclaim" => after("retrycount") != [i64::MAX.to_string()],
        "xpending" => name(words, 3) != "idle" || !(1..1_000_000).contains(&number(4)),
        // Valkey caches the count of one key in its string, which other commands can read.
        "pfcount" => words.len() != 2 || key.starts_with("hll"),
        "getrange" if key.starts_with("hll") => [[16, -1], [0, 7]].contains(&[number(2), number(3)]),
        "lset" => i32::try_from(number(2)).is_ok(),
        "hgetex" | "hsetex" => key != "fields",
        command if command.starts_with("zr") => !after("limit").iter().any(|offset| offset.starts_with('-')),
        _ => true,
    }
}
