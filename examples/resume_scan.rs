//! A batch job that survives restarts: each run handles one page of keys, saves, and exits.
//!
//! Run `cargo run --example resume_scan [FILE]` until it says that it is done. The cursor is saved
//! in the same file as the work, so a crash can neither skip a key nor handle one twice, although
//! the table grows in between.

use std::error::Error;
use std::path::PathBuf;

use snapdict::{Cursor, Scan, Store};

const ACCOUNTS: u32 = 1000;

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os()
        .nth(1)
        .map_or_else(|| std::env::temp_dir().join("snapdict-job.rdb"), PathBuf::from);
    let mut store = Store::open_or_new(&path)?;
    let db = store.db_mut(0);

    let cursor = match db.get("job:cursor")? {
        Some(text) => str::from_utf8(text)?.parse()?,
        None => {
            db.clear();
            for id in 0..ACCOUNTS {
                db.insert(format!("account:{id}"), "100");
            }
            Cursor::START
        }
    };

    let page = db.scan(cursor, &Scan::new().matching("account:*").count(600))?;
    let (accounts, next): (Vec<_>, _) =
        (page.items.iter().map(|key| key.name().to_vec()).collect(), page.next);
    for account in &accounts {
        db.increment(account, 5)?;
        db.insert([b"receipt:", &account[..]].concat(), "bonus paid");
    }

    if let Some(next) = next {
        db.insert("job:cursor", next.to_string());
        println!("paid {} accounts; run again to go on from cursor {next}", accounts.len());
    } else {
        db.remove("job:cursor");
        let paid_once = db.keys("account:*").filter(|key| matches!(db.get(key), Ok(Some(b"105")))).count();
        println!("done: {paid_once} of {ACCOUNTS} accounts were paid exactly once");
    }
    store.save(&path)?;
    Ok(())
}
