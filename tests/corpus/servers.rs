//! The right content of a file is what a real server holds after loading it.

use std::path::Path;

use snapdict::rdb::{Kind, Metadata};
use snapdict::{SaveOptions, Store};

use crate::harness::{Contents, Release, Server};
use crate::readable_files;

/// Files that no server here loads, since they need test modules or break a rule that servers check.
const NO_SERVER_LOADS: [&str; 7] = [
    "zipmap_big_len.rdb",
    "module.rdb",
    "misc_with_stream.rdb",
    "module_aux.rdb",
    "module_aux_empty.rdb",
    "module_aux_v12.rdb",
    "redis_ent_opcode_ram_lru.rdb",
];

fn contents(release: Release, file: &Path) -> Result<Contents, String> {
    Server::builder(release).file(file).try_start().map(|server| Contents::read(&server))
}

#[test]
fn a_server_holds_the_same_after_a_load_and_a_save() {
    let directory = tempfile::tempdir().unwrap();
    let resaved = directory.path().join("resaved.rdb");
    let mut compared = 0;
    for file in readable_files() {
        let store = Store::open(&file).unwrap();
        let release =
            if store.default_target().format().is_valkey() { Release::Valkey91 } else { Release::Redis86 };
        store.save_with(&resaved, SaveOptions::new()).unwrap();
        let original = contents(release, &file);
        let ours = contents(release, &resaved);
        if NO_SERVER_LOADS.iter().any(|name| file.ends_with(name)) {
            let has_module_state =
                store.metadata().iter().any(|record| matches!(record, Metadata::ModuleAux { .. }));
            let needs_module = has_module_state || store.db(0).iter().any(|key| key.kind() == Kind::Module);
            assert!(original.is_err() && ours.is_err() == needs_module, "{}", file.display());
            continue;
        }
        let [mut original, ours] =
            [original, ours].map(|loaded| loaded.unwrap_or_else(|log| panic!("{}: {log}", file.display())));
        if file.ends_with("stream_listpacks_1.rdb") {
            // The server believes the wrong length that this file declares, and we recount.
            let difference = original.difference(&ours).unwrap();
            assert!(difference.contains("120") && difference.contains("118"), "{difference}");
            original = original.filter(|_, name, _| name != b"trim");
            assert_eq!(original.difference(&ours.filter(|_, name, _| name != b"trim")), None);
        } else {
            assert_eq!(original.difference(&ours), None, "{}", file.display());
        }
        compared += 1;
    }
    assert_eq!(compared, 80 - NO_SERVER_LOADS.len());
}
