use crate::support::snapdict;
use crate::{REFUSED, readable_files, root};

#[test]
fn every_file_survives_export_and_import() {
    let directory = tempfile::tempdir().unwrap();
    let [json, imported] = ["keys.jsonl", "imported.rdb"].map(|name| directory.path().join(name));
    for file in readable_files() {
        snapdict!("check", file).success();
        snapdict!("export", file, "-o", json).success();
        snapdict!("import", json, "-o", imported).success();
        snapdict!("diff", file, imported).success();
    }
}

#[test]
fn check_refuses_the_unsound_files() {
    for name in REFUSED {
        snapdict!("check", root().join(name)).exits_with(1);
    }
}
