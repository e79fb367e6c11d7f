//! What each fuzz target asserts. `scripts/fuzz` runs them, and `cargo test` replays past findings.

#[path = "../../tests/library/files.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod files;
#[path = "../../tests/library/store/model.rs"]
mod model;

mod logs;
mod patterns;
mod round_trip;
mod steps;
mod values;
mod whole_files;

pub use logs::log;
pub use patterns::glob;
pub use steps::store;
pub use values::{intset, listpack, lzf, payload, ziplist, zipmap};
pub use whole_files::{file, import, salvage};

#[test]
fn past_findings_stay_fixed() {
    let mut replayed = 0;
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/regressions")).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_name().unwrap().to_str().unwrap();
        let target = match name.split('-').next().unwrap() {
            "file" => file,
            "payload" => payload,
            "listpack" => listpack,
            "ziplist" => ziplist,
            "zipmap" => zipmap,
            "intset" => intset,
            "lzf" => lzf,
            "glob" => glob,
            "import" => import,
            "salvage" => salvage,
            "log" => log,
            "store" => store,
            _ => panic!("{name} does not start with the name of a target"),
        };
        println!("{name}");
        target(&std::fs::read(&path).unwrap());
        replayed += 1;
    }
    assert!(replayed > 0);
}
