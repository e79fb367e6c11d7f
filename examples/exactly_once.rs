//! A job that handles each of a million keys exactly once, though it is killed again and again.
//!
//! `cargo run --release --example exactly_once [KEYS]`
//!
//! The job commits its cursor together with its work. Each kill can come at any moment, and the table
//! doubles in size under the scan, as every account gets a receipt.

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use snapdict::{Cursor, PersistentStore, Scan, Store};

const PAGES: usize = 1000;

/// The job. It prints a line for each commit.
fn pay_bonuses(directory: &Path, page_size: usize) -> snapdict::Result<()> {
    let store = PersistentStore::open(directory)?;
    let scan = Scan::new().matching("account:*").count(page_size);
    while store.write(|store| pay_one_page(store, &scan))? {
        println!("committed");
    }
    store.close()
}

/// Returns whether there is more to do.
fn pay_one_page(store: &mut Store, scan: &Scan) -> snapdict::Result<bool> {
    let db = store.db_mut(0);
    let Some(cursor) = db.get_integer("cursor")? else { return Ok(false) };
    let page = db.scan(Cursor::from(cursor as u64), scan)?;
    let next = page.next;
    let accounts: Vec<_> = page.items.iter().map(|key| key.name().to_vec()).collect();
    for account in accounts {
        db.increment(&account, 5)?;
        db.insert([b"receipt:", &account[..]].concat(), "bonus paid");
    }
    match next {
        Some(next) => db.insert("cursor", next.to_string()),
        None => _ = db.remove("cursor"),
    }
    Ok(next.is_some())
}

/// Runs the job in a process of its own, and kills that before long. Returns whether it finished first.
fn run_and_kill(directory: &Path, accounts: usize) -> Result<bool, Box<dyn Error>> {
    let mut job = Command::new(std::env::current_exe()?)
        .arg(accounts.to_string())
        .arg(directory)
        .stdout(Stdio::piped())
        .spawn()?;
    let mut commits = BufReader::new(job.stdout.take().ok_or("no output")?).lines();
    if commits.nth(fastrand::usize(..PAGES / 8)).is_none() {
        return if job.wait()?.success() { Ok(true) } else { Err("the job failed".into()) };
    }
    std::thread::sleep(Duration::from_micros(fastrand::u64(..2000)));
    job.kill()?;
    job.wait()?;
    Ok(false)
}

fn main() -> Result<(), Box<dyn Error>> {
    let accounts: usize = std::env::args().nth(1).map_or(Ok(1_000_000), |count| count.parse())?;
    if let Some(directory) = std::env::args_os().nth(2) {
        return Ok(pay_bonuses(directory.as_ref(), accounts / PAGES)?);
    }

    let directory = tempfile::tempdir()?;
    let mut store = Store::new();
    for id in 0..accounts {
        store.db_mut(0).insert(format!("account:{id}"), "100");
    }
    store.db_mut(0).insert("cursor", Cursor::START.to_string());
    PersistentStore::create(&directory, store)?.close()?;

    let mut kills = 0;
    while !run_and_kill(directory.path(), accounts)? {
        kills += 1;
    }

    let store = Store::open(&directory)?;
    let db = store.db(0);
    let paid_once =
        db.keys("account:*").filter(|account| matches!(db.get(account), Ok(Some(b"105")))).count();
    println!("killed {kills} times; {paid_once} of {accounts} accounts were paid exactly once");
    if paid_once == accounts { Ok(()) } else { Err("an account was missed, or paid twice".into()) }
}
