//! Opens a file that a server wrote, scans part of it, changes it, saves it, and has a new process
//! finish the scan: `cargo run --example edit_dump [FILE]`. The file itself is left as it is.

use std::collections::BTreeSet;
use std::error::Error;
use std::io::Write;
use std::process::Command;
use std::{env, io};

use snapdict::text::Escaped;
use snapdict::{Cursor, Scan, Store};

const BUNDLED: &[u8] = include_bytes!("../fixtures/redis-7.4.rdb");

fn main() -> Result<(), Box<dyn Error>> {
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [flag, path, cursor] if flag == "--resume" => finish_scan(&Store::open(path)?, cursor.parse()?),
        [path] => start(Store::open(path)?),
        [] => start(Store::from_bytes(BUNDLED)?),
        _ => Err("usage: edit_dump [FILE]".into()),
    }
}

fn start(mut store: Store) -> Result<(), Box<dyn Error>> {
    let name = |key: snapdict::KeyRef<'_>| Escaped(key.name()).to_string();
    let original: BTreeSet<_> = store.db(0).iter().map(name).collect();
    println!("opened a file for {} with {} keys in database 0", store.default_target(), original.len());

    let page = store.db(0).scan(Cursor::START, &Scan::new().count(original.len() / 3))?;
    let cursor = page.next.ok_or("there are too few keys to scan in parts")?;
    let mut seen: Vec<_> = page.items.into_iter().map(name).collect();
    println!("scanned {} of them, up to cursor {cursor}", seen.len());

    for id in 0..5000 {
        store.db_mut(0).insert(format!("added:{id}"), "new");
    }
    let path = env::temp_dir().join("snapdict-edited.rdb");
    let saved = store.save(&path)?;
    println!("added 5000 keys and saved {}, which {} loads", path.display(), saved.target);

    let resumed =
        Command::new(env::current_exe()?).arg("--resume").arg(&path).arg(cursor.to_string()).output()?;
    seen.extend(String::from_utf8(resumed.stdout)?.lines().map(str::to_owned));
    seen.retain(|name| original.contains(name));
    seen.sort();
    if !resumed.status.success() || !seen.iter().eq(&original) {
        return Err("the scan missed or repeated a key".into());
    }
    println!("a new process finished the scan: each of the {} keys came exactly once", seen.len());
    Ok(())
}

fn finish_scan(store: &Store, cursor: Cursor) -> Result<(), Box<dyn Error>> {
    let mut next = Some(cursor);
    let mut out = io::stdout().lock();
    while let Some(cursor) = next {
        let page = store.db(0).scan(cursor, &Scan::new().count(100))?;
        for key in &page.items {
            writeln!(out, "{}", Escaped(key.name()))?;
        }
        next = page.next;
    }
    Ok(())
}
