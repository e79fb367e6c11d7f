//! The table's basic operations, beside the standard map where it has them: `cargo bench`.
#![allow(missing_docs, reason = "criterion's macros make undocumented functions")]

use std::collections::HashMap;
use std::hint::black_box;

use criterion::{BatchSize, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use snapdict::{Cursor, Scan, Store};

const SIZES: [usize; 2] = [10_000, 1_000_000];
const VALUE: &[u8] = &[b'v'; 48];

fn keys(count: usize) -> Vec<Vec<u8>> {
    let mut keys: Vec<_> = (0..count).map(|id| format!("user:{id}:cart").into_bytes()).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    keys
}

fn store_of(keys: &[Vec<u8>]) -> Store {
    let mut store = Store::new();
    let db = store.db_mut(0);
    for key in keys.iter() {
        db.insert(key, VALUE);
    }
    store
}

fn map_of(keys: &[Vec<u8>]) -> HashMap<Vec<u8>, Vec<u8>> {
    let mut map = HashMap::new();
    for key in keys.iter() {
        map.insert(key.clone(), VALUE.to_vec());
    }
    map
}

fn inserts(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("insert from empty");
    for keys in SIZES.map(keys) {
        group.sample_size(10).throughput(Throughput::Elements(keys.len() as u64));
        group.bench_function(BenchmarkId::new("snapdict", keys.len()), |bench| {
            bench.iter_batched(|| (), |()| store_of(&keys), BatchSize::PerIteration)
        });
        group.bench_function(BenchmarkId::new("HashMap", keys.len()), |bench| {
            bench.iter_batched(|| (), |()| map_of(&keys), BatchSize::PerIteration)
        });
    }
}

fn lookups(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("get");
    for mut keys in SIZES.map(keys) {
        let store = store_of(&keys);
        let map = map_of(&keys);
        fastrand::Rng::with_seed(2).shuffle(&mut keys);
        let db = store.db(0);
        let mut wanted = keys.iter().cycle();
        group.bench_function(BenchmarkId::new("snapdict", keys.len()), |bench| {
            bench.iter(|| wanted.next().and_then(|key| Some(db.get(key).ok()??[0])))
        });
        group.bench_function(BenchmarkId::new("HashMap", keys.len()), |bench| {
            bench.iter(|| wanted.next().and_then(|key| Some(map.get(key)?[0])))
        });
    }
}

fn scans_and_snapshots(criterion: &mut Criterion) {
    let keys = keys(1_000_000);
    let mut store = store_of(&keys);
    let mut written = keys.iter().cycle();
    let scan = Scan::new().count(100);
    let mut cursor = Cursor::START;
    criterion.bench_function("scan a page of 100", |bench| {
        bench.iter(|| {
            store.db(0).scan(cursor, &scan).map(|page| cursor = black_box(page).next.unwrap_or(Cursor::START))
        });
    });
    criterion.bench_function("snapshot", |bench| bench.iter(|| store.snapshot()));
    criterion.bench_function("snapshot and the first write after it", |bench| {
        bench.iter(|| (store.snapshot(), written.next().map(|key| store.db_mut(0).insert(key, VALUE))));
    });
    criterion.bench_function("remove and insert again", |bench| {
        bench.iter(|| {
            written.next().map(|key| (store.db_mut(0).remove(key), store.db_mut(0).insert(key, VALUE)))
        });
    });
}

fn collections(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("write to a collection");
    for members in [20, 1_000_000].map(keys) {
        let mut store = Store::new();
        let mut random = fastrand::Rng::with_seed(3);
        let db = store.db_mut(0);
        let mut set_score =
            |db: &mut snapdict::Db, member| db.sorted_set_mut("ranks")?.insert(member, random.f64());
        for member in members.iter() {
            set_score(db, member).expect("it is a sorted set");
        }
        db.hash_mut("fields").expect("it is a hash").extend(members.iter().map(|name| (name, VALUE)));
        let mut written = members.iter().cycle();
        group.bench_function(BenchmarkId::new("sorted set", members.len()), |bench| {
            bench.iter(|| written.next().map(|member| set_score(db, member)))
        });
        group.bench_function(BenchmarkId::new("hash", members.len()), |bench| {
            bench.iter(|| {
                written.next().map(|name| db.hash_mut("fields").map(|mut hash| hash.insert(name, VALUE)))
            });
        });
    }
}

criterion_group!(benches, inserts, lookups, scans_and_snapshots, collections);
criterion_main!(benches);
